"""Hard simulated plants, with no tuning key."""

import ctypes
from dataclasses import replace

import numpy as np
import pytest
from hybridloop.controller import ServiceFile
from hybridloop.controller.planning.goals import Goals
from hybridloop.simulator import Scenario
from hybridloop.workflows.trial import ClosedLoop

from benchmarks.random_plants import NOISE, RandomPlant, run_for_shed

from ...support import ROOT, hybridloop, manipulated, measured, scenario_in, service_in, service_text, write

PROBLEMS = ROOT / "benchmarks" / "problems"


def in_control(service, scenario, duration=None):
    loop = ClosedLoop(service, scenario)
    assert run_for_shed(loop, duration or scenario.duration) == ""
    return loop


def problem(name):
    return ServiceFile.load(PROBLEMS / name / "service.toml"), Scenario.load(PROBLEMS / name / "scenario.toml")


@pytest.mark.parametrize(("seed", "limits"), [(0, "near"), (1, "far"), (2, "near"), (3, "far")])
def test_a_random_plant_has_no_shed_no_offset_and_no_change_from_an_idle_limit(tmp_path, seed, limits):
    free, limited = (RandomPlant.draw(seed).run(tmp_path, one) for one in ("absent", limits))
    assert free.shed == limited.shed == ""
    assert free.offset < NOISE
    assert free.swing < 2 * NOISE
    assert limited.change_from(free) < NOISE


def test_understated_noise_is_not_passed_on_whole(tmp_path):
    assert replace(RandomPlant.draw(0), more_noise=5).run(tmp_path).swing < 0.7 * 5 * NOISE


def test_a_distant_limit_on_an_inventory_does_not_shut_the_steam():
    assert in_control(*problem("phantom_limit")).trace.figures()["integrated_error"]["TI"] < 20


def test_a_far_setpoint_buys_no_violation_of_a_zone(lag):
    tables = measured("y") + manipulated("u") + "[controlled]\ny = { setpoint = 29 }\na = { max = 6 }\n"
    write(lag / "service.toml", service_text(tables))
    run = in_control(service_in(lag), scenario_in(lag, "request = 2"), 80).trace.series()
    assert run["true.a"].max() < 6.05
    assert run["true.a"][-1] > 5.95


def test_a_setpoint_is_found_again_after_the_gain_has_changed_sign():
    assert in_control(*problem("van_de_vusse")).trace.series()["true.yB"][-1] == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(("later", "target", "distant"), [(0.84, 1.4, False), (0.36, 0.2, True)])
def test_the_target_knows_when_the_plant_has_crossed_a_turn_without_it(tmp_path, later, target, distant):
    """y = u (2 - u) is 0.84 at 0.6 and at 1.4. Beyond the turn it cannot fall below 0.75."""
    model = """inputs.u = { min = 0, max = 1.5 }
    states.x = { rate = "(u * (2 - u) - x) / 5", initial = 0.84 }
    outputs.y = { equals = "x", noise = 1e-3 }"""
    write(tmp_path / "plant.toml", model)
    write(tmp_path / "service.toml", service_text(measured("y") + manipulated("u") + "[controlled.y]\nsetpoint = 0.84"))
    loop = in_control(service_in(tmp_path), scenario_in(tmp_path, "request = 2\nloops.u.initial = 0.6"), 30)
    planner, one = loop.engine.planner, np.ones(1)
    goals = Goals(
        later * one, one, -np.inf * one, np.inf * one, one, 0 * one, 1.5 * one, one > 0, one > 0, np.nan * one
    )
    found = planner._targets.solve(0.84 * one, np.array([1.4, 0]), 0 * one, goals, goals.low, goals.high)
    assert (found.inputs[0], found.distant) == (pytest.approx(target, abs=0.01), distant)


def test_a_tank_that_fills_toward_a_far_zone_costs_no_setpoint(tmp_path):
    model = """inputs.u = { min = 0, max = 10 }
    states.T = { rate = "(u - T) / 8", initial = 5 }
    states.h = { rate = "0.01 * u", initial = 10 }
    outputs.y = { equals = "T", noise = 0.01 }
    outputs.level = { equals = "h", noise = 0.01 }"""
    write(tmp_path / "plant.toml", model)
    goals = "[controlled]\ny = { setpoint = 6 }\nlevel = { max = 100 }\n"
    write(tmp_path / "service.toml", service_text(measured("y") + measured("level") + manipulated("u") + goals))
    run = in_control(service_in(tmp_path), scenario_in(tmp_path, "request = 2"), 80).trace.series()
    assert run["true.T"][-20:] == pytest.approx(6, abs=0.03)


def test_a_vessel_in_moles_and_pascals_is_filled_from_empty(tmp_path):
    model = """inputs.u = { min = 0, max = 2e-6 }
    states.n = { rate = "u - 2e-9 * sqrt(p)", initial = 0, min = 0 }
    algebraics.p = { equals = "n * 8.314 * 300 / 1e-7" }
    outputs.y = { equals = "p", noise = 200 }"""
    write(tmp_path / "plant.toml", model)
    tables = measured("y") + manipulated("u") + "[controlled.y]\nsetpoint = 4e5\n"
    write(tmp_path / "service.toml", service_text(tables, sample_time=2, horizon=100))
    loop = in_control(service_in(tmp_path), scenario_in(tmp_path, "request = 2\nloops.u.initial = 0"), 400)
    assert loop.trace.series()["true.y"][-20:] == pytest.approx(4e5, abs=600)


def test_a_disturbance_on_an_input_finds_the_load(lag):
    scenario = scenario_in(lag, "request = 2\nevents = [{ at = 20, set = { load = 0.7 } }]")
    loop = in_control(service_in(lag, '[estimator]\ndisturbances = ["u"]\n'), scenario, 150)
    found = [loop.step() and loop.engine.sensor.belief.mean[-1] for _ in range(100)]
    assert np.mean(found) == pytest.approx(0.7, abs=0.03)
    assert loop.trace.series()["true.y"][-20:] == pytest.approx(12, abs=0.03)


def test_acados_prints_nothing_when_a_qp_fails(lag, capfd):
    solver = in_control(service_in(lag), scenario_in(lag, "request = 2"), 8).engine.planner.nmpc.solver
    solver.x_low[:], solver.x_high[:] = 5, 6  # out of any move's reach
    capfd.readouterr()
    assert solver.solve(3, 1e-6) == "qp failed"
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("example", "name", "setpoint", "tolerance"), [("unstable-reactor", "TI", 345, 0.3), ("wood-berry", "xB", 1, 0.02)]
)
def test_trial_runs_the_example(tmp_path, example, name, setpoint, tolerance):
    assert hybridloop("init", tmp_path, "--example", example) == 0
    flags = "--duration", 600, "--plot", tmp_path / "trial.html"
    assert hybridloop("trial", tmp_path / "service.toml", tmp_path / "rig.toml", *flags) == 0
    loop = in_control(ServiceFile.load(tmp_path / "service.toml"), Scenario.load(tmp_path / "rig.toml"))
    assert np.mean(loop.trace.series()[f"true.{name}"][-30:]) == pytest.approx(setpoint, abs=tolerance)
