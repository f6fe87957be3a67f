"""Lab results, spikes and published estimates, in a closed loop with no sockets."""

import numpy as np
from hybridloop.identification.closures.network import Link, Network
from hybridloop.models import Model, ModelFile, save_bundle
from hybridloop.models.model import Closure

from ...scenarios import closed_loop
from ...support import LAG, edit, manipulated, measured, write


def test_lab_results_are_applied_at_their_sampling_time_or_refused(lag):
    write(lag / "model.toml", LAG + 'assay = { equals = "a", noise = 0.1 }')
    edit(lag / "service.toml", "plant.toml", "model.toml")
    lab = '[lab.assay]\nnode = "ns=2;s=assay.result"\ntime_node = "ns=2;s=assay.time"\nmax = 9\nmax_age = 30'
    results = [(40, 6.05, 25), (50, 60, 45), (60, 6, 5), (70, 2, 65), (80, 6, 200)]
    events = ",".join(
        f'{{ at = {at}, set = {{ "assay.result" = {value}, "assay.time" = {when} }} }}' for at, value, when in results
    )
    _, cycles = closed_loop(lag, extra=lab, events=events, duration=85)
    notices = [" ".join(cycles[at].notices) for at, _, _ in results]
    for notice, expected in zip(
        notices, ("applied 15 s back", "must lie within", "55 s old", "standard deviations", "-120 s old")
    ):
        assert expected in notice


def test_a_soft_sensor_publishes_value_spread_and_quality(tmp_path):
    model = LAG.replace("[constants]\nload = 0.0", "") + "[closures]\nload = {}"
    network = Network.fresh(("u",), np.array([[4.0], [6.0]]), Link(0, 1e-6), 1, 0, 0)
    save_bundle(
        Model(ModelFile.parse(model), closures={"load": Closure("load", ("u",), network.to_onnx(), (4.0,), (6.0,))}),
        tmp_path / "bundle",
    )
    nodes = 'node = "ns=2;s=b.estimate"\nsd_node = "ns=2;s=b.sd"\nquality_node = "ns=2;s=b.quality"'
    text = 'model = "bundle"\nsample_time = 1\n[opcua]\nurl = "opc.tcp://127.0.0.1:4840"\nsecurity = "none"\n'
    write(tmp_path / "service.toml", text + measured("y", "noise = 0.01") + measured("u") + f"[publish.b]\n{nodes}")
    events = '{ at = 20, set = { u = 8 } }, { at = 40, set = { u = 5.5 } }, { at = 60, fault = "bad", target = "y" }'
    run, cycles = closed_loop(tmp_path, plant=LAG, events=events, duration=100)
    value, sd, quality = (
        np.array([cycle.writes[f"publish.b.{key}"] for cycle in cycles]) for key in ("node", "sd_node", "quality_node")
    )
    np.testing.assert_allclose(value[10:], run["true.b"][10:], atol=0.3)
    assert quality[[10, 30, 50, 70]].tolist() == [0, 1, 0, 1]
    assert sd[99] > 1.3 * sd[59]


def test_a_lone_spike_in_a_measured_input_moves_nothing(tmp_path):
    plant = LAG.replace("[states]", "d = { min = -5, max = 5 }\n[states]").replace("+ load", "+ d")
    tables = measured("y") + measured("d") + manipulated("u") + "[controlled.y]\nsetpoint = 10"
    run, _ = closed_loop(
        tmp_path, tables, plant, '{ at = 30, until = 31, fault = "offset", target = "d", size = 4 }', 50
    )
    assert np.ptp(run["u"][25:]) < 0.1
