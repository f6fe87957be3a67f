"""Readings that stand still with Good quality: a dead sensor sheds, and a steady or empty plant does not."""

import re

import numpy as np
import pytest
from hybridloop.controller.decisions.standstill import Standstill
from hybridloop.workflows.trial import ClosedLoop

from ...scenarios import change, fault, request
from ...support import LAG, Run, edit, manipulated, measured, scenario_in, service_in, service_text, write

TANK = """
[constants]
drain = 1.0
[inputs]
u = { min = 0, max = 4 }
[states]
h = { rate = "(u - drain) / 40", min = 0, max = 2, initial = START }
[outputs]
y = { equals = "h", noise = 0.002, min = 0, max = 2 }
"""


def played(folder, events, cycles, header="request = 2", each=None):
    """The statuses, a digit a cycle, and the trace. No sockets."""
    loop = ClosedLoop(service_in(folder), scenario_in(folder, f"events = [{events}]\n{header}"))
    if each:
        each(loop)
    series = loop.run(cycles).series()
    return "".join(str(int(mode)) for mode in series["mode"]), series


def tank_in(folder, start):
    write(folder / "plant.toml", TANK.replace("START", str(start)))
    tables = measured("y") + manipulated("u", "max_move = 0.2") + "[controlled.y]\nsetpoint = 1\n"
    write(folder / "service.toml", service_text(tables))


def rounding_to(step):
    def install(loop):
        measure = loop.rig.plant.measure
        loop.rig.plant.measure = lambda: {name: round(value / step) * step for name, value in measure().items()}

    return install


@pytest.mark.parametrize("value", [0, -5, 30, 7.5])
def test_a_noisy_sensor_that_sticks_anywhere_moves_nothing_and_sheds(lag, value):
    statuses, run = played(lag, fault("stuck-at", 60, target="y", size=value), 120)
    assert re.fullmatch("2{66,70}3+", statuses[3:])
    assert np.abs(run["true.b"][60:] - 12).max() < 0.1


@pytest.mark.parametrize("value", [0, -5, 30, 10])
def test_a_sensor_that_was_dead_before_the_start_sheds_before_the_input_reaches_its_limit(lag, value):
    statuses, run = played(lag, fault("stuck-at", 0, target="y", size=value), 80)
    assert re.fullmatch("2{8,30}3+", statuses[3:])
    assert 0.5 < run["u"].min() <= run["u"].max() < 9.5


def test_a_quantised_sensor_that_sticks_at_zero_sheds(lag):
    statuses, run = played(lag, fault("stuck-at", 80, target="y"), 130, each=rounding_to(0.1))
    assert re.fullmatch("2{80,105}3+", statuses[3:])
    assert np.ptp(run["u"][78:]) < 0.1


@pytest.mark.parametrize("step", [0.05, 0.5])
def test_a_quantised_sensor_on_a_steady_plant_does_not_shed(lag, step):
    events = change(0, '"y.setpoint" = 10') + change(100, '"y.setpoint" = 12') + change(300, "load = 0.4")
    statuses, run = played(lag, events, 600, each=rounding_to(step))
    assert set(statuses[3:]) == {"2"}
    assert run["true.b"][-100:].mean() == pytest.approx(12, abs=step)


def test_a_dead_time_that_the_model_lacks_is_no_dead_sensor(lag):
    write(lag / "model.toml", LAG.replace("noise = 0.01, ", ""))
    write(lag / "plant.toml", LAG.replace("noise = 0.01, ", "").replace("max = 10 }", "max = 10, dead_time = 5 }"))
    edit(lag / "service.toml", "plant.toml", "model.toml")
    statuses, _ = played(lag, change(0, '"y.setpoint" = 10') + change(40, '"y.setpoint" = 12'), 100)
    assert set(statuses[3:]) == {"2"}


def test_a_tank_that_is_truly_empty_does_not_shed_and_is_filled(tmp_path):
    tank_in(tmp_path, 0)
    statuses, run = played(tmp_path, request(1, 0) + request(2, 40), 200, "loops.u = { initial = 0 }")
    assert not run["true.h"][:40].any()
    assert set(statuses[41:]) == {"2"}
    assert run["true.h"][-1] == pytest.approx(1, abs=0.02)


def test_a_tank_that_a_drain_keeps_empty_does_not_shed(tmp_path):
    tank_in(tmp_path, 1)
    statuses, run = played(
        tmp_path, change(30, "drain = 7") + change(120, "drain = 1"), 300, "request = 2\nloops.u.initial = 1"
    )
    assert not run["true.h"][60:120].any()
    assert set(statuses[3:]) == {"2"}
    assert run["true.h"][-1] == pytest.approx(1, abs=0.02)


def test_a_sensor_that_died_in_an_empty_tank_sheds_before_it_overflows(tmp_path):
    tank_in(tmp_path, 0)
    statuses, run = played(tmp_path, fault("stuck-at", 0, target="y"), 100, "request = 2\nloops.u.initial = 0")
    assert "3" in statuses
    assert run["true.h"][: statuses.index("3")].max() < 1


def test_an_overridden_measurement_is_bad(lag):
    run = Run(lag, fault("overridden", 10, target="y", size=12), 20)
    assert re.fullmatch("2{10}3+", run.statuses[3:])


def test_a_saturated_reading_is_a_bound_and_not_a_value(lag):
    run = Run(lag, fault("saturated", 0, target="y", size=11), 80)
    assert set(run.statuses[3:]) == {"2"}
    assert run.cycles[-1].qualities["y"] == "saturated"
    assert "y is saturated" in run.events
    assert run["true.b"][-1] == pytest.approx(12, abs=0.4)


def test_a_saturated_reading_that_should_have_come_back_is_frozen(lag):
    events = fault("saturated", 0, target="y", size=11) + change(40, 'load = 9, "y.setpoint" = 6')
    assert re.fullmatch("2{40,80}3+", played(lag, events, 100)[0][3:])


def test_a_trend_does_not_make_a_sensor_forget_that_it_is_noisy():
    readings = 20 + np.random.default_rng(0).normal(0, 0.01, 80) + np.append(np.zeros(40), np.arange(40) * 0.2)
    watch = Standstill(8, set(), 100)
    for value in [*readings, *[readings[-1]] * 8]:
        assert not watch.frozen
        watch.observe(value, False)
    assert watch.frozen
