"""The service file's optional keys, each in a closed loop with no sockets."""

import json

import numpy as np
import polars as pl
import pytest
from hybridloop.identification.network import Link, Network
from hybridloop.models import Model, ModelFile, save_bundle
from hybridloop.models.model import Closure
from hybridloop.plant_adapters.tags import Encoding
from hybridloop.workflows.trial import ClosedLoop

from .support import LAG, edit, hybridloop, manipulated, measured, scenario_in, service_in, service_text, write

TWO_BY_TWO = """
[inputs]
u = { min = 0, max = 10 }
v = { min = 0, max = 10 }
[states]
a = { rate = "(u + v - a) / 5", initial = 10 }
b = { rate = "(2 * u - b) / 8", initial = 10 }
[outputs]
ya = { equals = "a", noise = 0.001 }
yb = { equals = "b", noise = 0.001 }
"""


def closed_loop(folder, tables=None, plant=None, events="", duration=120, extra="", horizon=30):
    if plant:
        write(folder / "plant.toml", plant)
    if tables:
        write(folder / "service.toml", service_text(tables, horizon=horizon))
    loop = ClosedLoop(service_in(folder, extra), scenario_in(folder, f"request = 2\nevents = [{events}]"))
    cycles = [loop.step() for _ in range(duration)]
    run = loop.trace.series()
    assert (run["mode"][2:] == (2 if loop.controller.loops else 1)).all(), cycles[-1].reason
    return run, cycles


def both(controlled, u="", v=""):
    return measured("ya") + measured("yb") + manipulated("u", u) + manipulated("v", v) + f"[controlled]\n{controlled}\n"


def test_an_unreachable_setpoint_gives_the_nearest_and_names_the_limit(lag):
    edit(lag / "service.toml", "setpoint = 12", "setpoint = 25")
    run, cycles = closed_loop(lag)
    plan = cycles[-1].result.plan
    assert (plan.target[0], run["true.b"][-1]) == pytest.approx((20, 20), abs=0.1)
    assert (plan.binding, plan.given_up) == (["u max"], ["y setpoint"])


@pytest.mark.parametrize(
    ("controlled", "settled"),
    [
        ("ya = { setpoint = 4 }\nyb = { setpoint = 14, priority = 2 }", (4, 8)),
        ("ya = { setpoint = 4, priority = 2 }\nyb = { setpoint = 14 }", (7, 14)),
        ("ya = { max = 4, priority = 9 }\nyb = { setpoint = 14 }", (4, 8)),
        ("ya = { max = 4, limit_priority = 2 }\nyb = { setpoint = 14 }", (7, 14)),
        ("ya = { max = 4, priority = 2 }\nyb = { min = 14 }", (7, 14)),
    ],
)
def test_priorities_say_what_is_given_up(tmp_path, controlled, settled):
    run, _ = closed_loop(tmp_path, both(controlled), TWO_BY_TWO)
    assert (run["true.a"][-1], run["true.b"][-1]) == pytest.approx(settled, abs=0.03)


@pytest.mark.parametrize(
    ("u", "v", "settled"),
    [("preferred = 2", "", (2, 6)), ("cost = 1", "cost = 3", (8, 0)), ("cost = 3", "cost = 1", (0, 8))],
)
def test_a_spare_input_goes_to_its_preferred_value_or_the_lowest_cost(tmp_path, u, v, settled):
    run, _ = closed_loop(tmp_path, both("ya = { setpoint = 8 }", u, v), TWO_BY_TWO, duration=250)
    assert (run["u"][-1], run["v"][-1], run["true.a"][-1]) == pytest.approx((*settled, 8), abs=0.03)


def test_inside_its_zone_a_variable_causes_no_move(tmp_path):
    run, _ = closed_loop(tmp_path, both("ya = { min = 5, max = 15 }"), TWO_BY_TWO)
    assert np.ptp(run["u"]) < 1e-2


def test_a_ramp_starts_from_the_process_value(lag):
    run, _ = closed_loop(lag, extra="ramp = 0.02", duration=140)
    assert np.polyfit(np.arange(30, 80), run["true.b"][30:80], 1) == pytest.approx([0.02, 10], rel=0.02)
    assert run["true.b"][-1] == pytest.approx(12, abs=0.03)


def test_limits_and_weights_change_live_with_no_rebuild(lag):
    nodes = 'max_node = "ns=2;s=y.max"\nweight_node = "ns=2;s=y.weight"'
    events = (
        '{ at = 80, set = { "y.max" = 11 } }, { at = 160, set = { "y.weight" = 0, "y.max" = 20, "y.setpoint" = 15 } }'
    )
    run, _ = closed_loop(lag, extra=nodes, events=events, duration=220)
    assert run["true.b"][[79, 159, 219]] == pytest.approx([12, 11, 11], abs=0.1)


def test_back_off_keeps_a_distance_from_a_limit(lag):
    run, cycles = closed_loop(lag, extra="max = 11.5\nback_off = 30", duration=200)
    margin = 30 * cycles[-1].result.estimate.sd[cycles[-1].names.index("y")]
    assert margin > 0.1
    assert run["true.b"][-50:].mean() == pytest.approx(11.5 - margin, abs=0.02)


def test_feed_forward_beats_feedback(tmp_path):
    plant = LAG.replace("[states]", "d = { min = -5, max = 5 }\n[states]").replace("+ load", "+ load + d")
    tables = measured("y") + measured("d") + manipulated("u") + "[controlled.y]\nsetpoint = 10"
    seen, unseen = (
        closed_loop(tmp_path, tables, plant, f"{{ at = 30, set = {{ {name} = 1 }} }}")[0] for name in ("d", "load")
    )
    assert np.ptp(seen["true.b"]) < 0.5 * np.ptp(unseen["true.b"])


@pytest.mark.parametrize(("dead_time", "horizon"), [(0.4, 30), (7.5, 30), (20, 120)])
def test_dead_time_only_delays_the_response(tmp_path, dead_time, horizon):
    tables = measured("y") + manipulated("u") + "[controlled.y]\nsetpoint = 10\n[nmpc]\nresponse_time = 5"
    events = '{ at = 30, set = { "y.setpoint" = 11 } }'
    plain, late = (
        closed_loop(tmp_path, tables, LAG.replace("max = 10", f"max = 10, dead_time = {d}"), events, horizon=horizon)[0]
        for d in (0, dead_time)
    )
    np.testing.assert_allclose(
        np.interp(np.arange(90) + dead_time, np.arange(120), late["true.b"]), plain["true.b"][:90], atol=0.08
    )


def test_move_blocking_holds_the_input_within_each_block(lag):
    run, cycles = closed_loop(lag, extra="[nmpc]\nblocks = [1, 1, 2, 4, 22]")
    assert set(np.flatnonzero(np.abs(np.diff(cycles[2].result.plan.inputs[:, 0])) > 1e-6) + 1) == {1, 2, 4, 8}
    assert run["true.b"][-1] == pytest.approx(12, abs=0.03)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "mhe"])
@pytest.mark.parametrize("algorithm", ["rti", "sqp"])
def test_a_stiff_dae_is_controlled_offset_free(tmp_path, kind, algorithm):
    plant = """
    [constants]
    load = 0.0
    [inputs]
    u = { min = 0, max = 10 }
    [states]
    fast = { rate = "(u - fast) * 500", initial = 5 }
    slow = { rate = "(fast + load - 3 * z) / 5", initial = 6 }
    [algebraics]
    z = { residual = "z^3 + z - slow" }
    [outputs]
    y = { equals = "z", noise = 0.001 }"""
    tables = (
        measured("y")
        + manipulated("u")
        + f'[controlled.z]\nsetpoint = 2\n[nmpc]\nalgorithm = "{algorithm}"\n[estimator]\nkind = "{kind}"'
    )
    run, _ = closed_loop(tmp_path, tables, plant, "{ at = 50, set = { load = 1 } }", 150)
    assert run["true.z"][-20:].mean() == pytest.approx(2, abs=0.002)


def test_an_unstable_plant_is_held(tmp_path):
    plant = LAG.replace("(2 * a - b) / 10", "(b - 2 * a) / 25")
    run, _ = closed_loop(
        tmp_path,
        measured("y") + manipulated("u") + "[controlled.y]\nsetpoint = 11",
        plant,
        "{ at = 80, set = { load = 0.5 } }",
        220,
    )
    assert run["true.b"][-30:].mean() == pytest.approx(11, abs=0.02)


def test_a_static_plant_is_controlled(tmp_path):
    plant = '[constants]\nload = 0.0\n[inputs]\nu = { min = 0, max = 10 }\n[outputs]\ny = { equals = "u^1.5 + load", noise = 0.01 }'
    run, _ = closed_loop(
        tmp_path,
        measured("y") + manipulated("u") + "[controlled.y]\nsetpoint = 8",
        plant,
        "{ at = 40, set = { load = 1 } }",
    )
    assert run["true.y"][-20:].mean() == pytest.approx(8, abs=0.02)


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


def test_replay_shows_the_moves_that_a_trial_made(lag, capfd):
    arguments = ["--duration", 40, "--out", lag / "trial.csv", "--plot", lag / "trial.html", "--json"]
    assert hybridloop("trial", lag / "service.toml", *arguments) == 0
    assert json.loads(capfd.readouterr().out)["input_travel"]["u"] > 1
    trial = pl.read_csv(lag / "trial.csv")
    trial.select("time", pl.col("u").shift(-1).forward_fill(), y="y.measured").write_csv(lag / "log.csv")
    assert (
        hybridloop(
            "replay", lag / "service.toml", lag / "log.csv", "--out", lag / "replay.csv", "--plot", lag / "replay.html"
        )
        == 0
    )
    np.testing.assert_allclose(pl.read_csv(lag / "replay.csv")["u.move"][2:], trial["u.move"][2:], atol=2e-3)


def test_a_cold_start_on_a_wrong_model_does_not_bump_a_steady_plant(lag):
    write(
        lag / "model.toml", LAG.replace("2 * a", "2.6 * a").replace(", initial = 5", "").replace(", initial = 10", "")
    )
    edit(lag / "service.toml", "plant.toml", "model.toml")
    edit(lag / "service.toml", "setpoint = 12", "setpoint = 10")
    run, _ = closed_loop(lag, duration=60)
    assert np.abs(run["true.b"] - 10).max() < 0.1


def test_moves_smaller_than_an_integer_nodes_count_add_up(lag):
    edit(lag / "service.toml", "horizon = 30", "horizon = 300")
    loop = ClosedLoop(service_in(lag), scenario_in(lag, "request = 2"))
    loop.link.encodings |= dict.fromkeys(("manipulated.u.node", "manipulated.u.readback"), Encoding("int16", 0.1))
    run = loop.run(500).series()
    np.testing.assert_allclose(run["u"] * 10, np.round(run["u"] * 10), atol=1e-9)
    assert run["true.b"][-100:].mean() == pytest.approx(12, abs=0.03)


def test_a_lone_spike_in_a_measured_input_moves_nothing(tmp_path):
    plant = LAG.replace("[states]", "d = { min = -5, max = 5 }\n[states]").replace("+ load", "+ d")
    tables = measured("y") + measured("d") + manipulated("u") + "[controlled.y]\nsetpoint = 10"
    run, _ = closed_loop(
        tmp_path, tables, plant, '{ at = 30, until = 31, fault = "offset", target = "d", size = 4 }', 50
    )
    assert np.ptp(run["u"][25:]) < 0.1


def test_a_titration_curve_is_crossed(tmp_path):
    plant = """
    [inputs]
    base = { min = 0, max = 2 }
    [states]
    w = { rate = "(0.004 * base - 0.003 - w) / 10", initial = -0.0005 }
    [algebraics]
    p = { residual = "w + 10^(-p) - 10^(p - 14) - 0.001 / (1 + 10^(6.35 - p))", guess = 7 }
    [outputs]
    pH = { equals = "p", noise = 0.01 }"""
    run, _ = closed_loop(
        tmp_path, measured("pH") + manipulated("base", "max_move = 0.05") + "[controlled.pH]\nsetpoint = 6.5", plant
    )
    assert run["true.p"][0] < 3.5
    assert run["true.p"][-20:].mean() == pytest.approx(6.5, abs=0.01)
