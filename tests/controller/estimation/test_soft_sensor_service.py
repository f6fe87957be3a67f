"""The soft sensor in the service, against simulated plants."""

from dataclasses import replace

import numpy as np
import pytest
from hybridloop.controller.engine import Engine, Handover
from hybridloop.controller.runtime.check import check_service
from hybridloop.controller.runtime.checkpoint import Checkpoint, load_checkpoint
from hybridloop.models import save_bundle
from hybridloop.workflows.trial import ClosedLoop

from ...mixer import PLANT, trained
from ...scenarios import change, fault
from ...support import manipulated, measured, scenario_in, service_in, service_text, write
from .test_soft_sensor import FAINT, models

MOVED = measured("y") + manipulated("u", "max_move = 0.2")
ON_PURITY, ON_LEVEL = MOVED + "[controlled.purity]\nsetpoint = 2.0\n", MOVED + "[controlled.y]\nsetpoint = 1.6\n"


def publish(name):
    return f'[publish.{name}]\nnode = "ns=2;s={name}.estimate"\nquality_node = "ns=2;s={name}.quality"\n'


def loop_of(folder, tables, model=None, events="", plant=PLANT):
    write(folder / "plant.toml", plant)
    write(folder / "service.toml", service_text(tables))
    return ClosedLoop(
        service_in(folder), scenario_in(folder, f"request = 2\nloops.u = {{ initial = 1 }}\nevents = [{events}]"), model
    )


def steps(loop, count):
    return [loop.step() for _ in range(count)]


def test_a_guard_trip_alarms_and_makes_published_values_uncertain(tmp_path):
    tables = measured("y") + measured("u") + publish("hidden") + '[estimator]\ndisturbances = ["hidden"]\n'
    loop = loop_of(tmp_path, tables, events=fault("offset", 40, 45, "y", -0.5), plant=FAINT)
    cycles = steps(loop, 100)
    alarmed = ["estimate" in cycle.alarms for cycle in cycles]
    assert not any(alarmed[:40] + alarmed[80:])
    assert "hidden left what is physically possible" in cycles[50].alarms["estimate"]
    assert [cycle.writes["publish.hidden.quality_node"] for cycle in cycles[3:]] == alarmed[3:]
    assert cycles[-1].writes["publish.hidden.node"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("tables", "holds"), [(ON_PURITY, True), (ON_LEVEL, False)], ids=["hidden", "measured"])
def test_control_on_a_doubted_hidden_value_holds_and_is_shed_if_that_lasts(tmp_path, tables, holds):
    loop = loop_of(tmp_path, tables, trained().model)
    before, step = steps(loop, 4)[-1], loop.engine.step

    def doubted(request):
        result = step(request)
        return replace(result, estimate=replace(result.estimate, doubt="it went astray."))

    loop.engine.step = doubted
    cycles = steps(loop, 20)
    assert all(cycle.mode == 2 and "estimate" in cycle.alarms for cycle in cycles)
    assert all(cycle.moves["u"] == pytest.approx(before.moves["u"]) for cycle in cycles) == holds
    loop.engine.step = step
    assert not steps(loop, 3)[-1].alarms
    loop.engine.step = doubted
    assert steps(loop, 45)[-1].mode == (3 if holds else 2)


@pytest.mark.parametrize("bundle", ["trained", "released"])
def test_control_is_offset_free_while_a_hidden_state_ignores_a_span_error(tmp_path, bundle):
    """In the logs the sensor's span differed from run to run."""
    model = trained(spans=(0.95, 1.05, 1.0)).model
    model = model if bundle == "trained" else replace(model, estimator=None)
    loop = loop_of(tmp_path, ON_LEVEL + publish("a"), model, change(0, "span = 1.05"))
    steps(loop, 200)
    run = loop.trace.series()
    assert run["true.y"][-30:].mean() == pytest.approx(1.6, abs=0.005)
    assert np.abs(run["a"] - run["true.a"])[-30:].max() < 0.4 * 0.05 * 1.6


def test_the_nmpc_controls_the_corrected_value(tmp_path):
    loop = loop_of(tmp_path, ON_PURITY, trained().model)
    steps(loop, 150)
    run = loop.trace.series()
    assert run["purity"][-20:].mean() == pytest.approx(2.0, abs=0.005)
    assert run["true.purity"][-20:].mean() == pytest.approx(2.0, abs=0.02)
    assert abs(run["true.a"][-1] + 0.3 - 2.0) > 0.1, "the model's own equation would have done"


def test_a_correction_outside_its_training_range_alarms_holds_and_sheds(tmp_path):
    loop = loop_of(tmp_path, ON_PURITY.replace("2.0", "3.5") + publish("purity"), trained().model)
    cycles = steps(loop, 80)
    assert not cycles[3].alarms
    alarmed = [cycle for cycle in cycles if "range:purity" in cycle.alarms]
    assert len({cycle.moves["u"] for cycle in alarmed[:30]}) == 1
    assert cycles[-1].mode.name == "SHED"
    assert "outside its training range" in cycles[-1].reason
    assert cycles[-1].writes["publish.purity.quality_node"] == 1


def test_equations_far_outside_their_tested_inputs_alarm_and_go_on_controlling(tmp_path):
    model = trained().model
    plain = [
        replace(one, free=1.0, filtered=0.0, offset=0.0, weights=np.zeros(np.shape(one.weights)).tolist())
        for one in model.estimator.inferred["purity"]
    ]
    model = replace(model, estimator=replace(model.estimator, inferred={"purity": plain}))
    cycles = steps(loop_of(tmp_path, ON_PURITY.replace("2.0", "3.5") + publish("purity"), model), 80)
    assert not cycles[3].alarms
    assert "The input u is far outside" in cycles[-1].alarms["range:u"]
    assert (cycles[-1].mode.name, cycles[-1].writes["publish.purity.quality_node"]) == ("CONTROL", 1)
    assert cycles[-1].estimates["purity"][0] == pytest.approx(3.5, abs=0.05)


@pytest.mark.parametrize("successor", ["restart", "retrained", "released", "from released"])
def test_the_inferred_value_goes_on_without_a_bump(tmp_path, successor):
    model, other = trained().model, replace(models()["released"], noise={"y": 0.005, "purity": 0.01})
    # With lab values, a released bundle's controller has no term that could take over the correction.
    lab = "" if successor == "released" else "[lab.purity]\n"
    first = other if successor == "from released" else model
    loop = loop_of(tmp_path, ON_PURITY + lab, first, change(0, "shift = 0.05"))
    for _ in range(6):
        steps(loop, 20)
        if lab:
            loop.controller.laboratory.enter("purity", loop.rig.plant.truth()["purity"], 2)
    steps(loop, 10)
    handover = loop.engine.handover()
    if successor == "restart":
        (tmp_path / "checkpoint.json").write_bytes(Checkpoint(memory=handover.memory).to_json())
        handover = Handover(load_checkpoint(tmp_path).memory)
    following = {"retrained": trained(7).model, "released": other}.get(successor, model)
    loop.engine = Engine(following, service_in(tmp_path), tmp_path)
    loop.engine.take_over(handover)
    assert not any(cycle.alarms for cycle in steps(loop, 8))
    run = loop.trace.series()
    # The correction is about 0.16. A released bundle has none, and lets it fade within its errors' time of 5 s.
    step, drift = (0.04, 0.16) if successor == "released" else (0.02, 0.08)
    assert np.abs(np.diff(run["purity"][-9:-6])).max() < step
    assert np.ptp(run["purity"][-9:]) < drift
    assert np.abs(np.diff(run["u.move"][-9:-6])).max() < 2.5 * step


@pytest.mark.parametrize(
    ("bundle", "name", "said"),
    [
        ("released", "purity", "cautious defaults"),
        ("released", "b", ""),
        ("trained", "purity", ""),
        ("trained", "a", "for a."),
    ],
)
def test_check_says_when_a_hidden_value_is_untested(tmp_path, bundle, name, said):
    save_bundle(models()[bundle], tmp_path / "bundle")
    write(
        tmp_path / "service.toml",
        service_text(measured("y") + measured("u") + publish(name)).replace("plant.toml", "bundle"),
    )
    warnings = [one.text for one in check_service(service_in(tmp_path), offline=True) if one.level != "ok"]
    assert ["untested" in text and said in text for text in warnings] == [True] * bool(said)
