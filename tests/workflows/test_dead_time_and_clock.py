"""Dead times and the time, from the model file to the closed loop, against responses known in closed form."""

import numpy as np
import pytest
from hybridloop.controller import EstimatorSettings, estimate
from hybridloop.models import Experiment, InputError, ModelFile, predict
from hybridloop.operability import Study, optimize
from hybridloop.simulator import Rig
from hybridloop.workflows.trial import ClosedLoop

from ..support import manipulated, measured, model_of, scenario_in, service_in, service_text, write

PLANT = """
[constants]
far = 7.4
load = 0.0
[inputs]
u = { min = -2, max = 2, dead_time = 0.5 }
[states]
a = { rate = "(2 * delay(u, 1.5) + load - a) / 6", initial = 0, initial_sd = 0 }
b = { rate = "(-0.8 * delay(u, far) - b) / 10", initial = 0, initial_sd = 0 }
[algebraics]
x = { equals = "a + b" }
[outputs]
y = { equals = "x", dead_time = 3.3 }
"""
TIME = np.arange(60.0)


def response(time, moves):
    """x at these times, after moves of u given as (time, size)."""

    def lag(delay, constant):
        return sum(size * (1 - np.exp(-np.maximum(time - at - delay, 0) / constant)) for at, size in moves)

    return 2 * lag(2.0, 6) - 0.8 * lag(7.9, 10)


MOVES = [(5, 1.0), (30, -1.5)]
INPUT = sum(size * (at <= TIME) for at, size in MOVES)


def test_a_prediction_is_exact_for_dead_times_between_rows():
    model = model_of(PLANT)
    run = predict(model, Experiment.of(model.spec, TIME, {"u": INPUT}))
    assert run["x"] == pytest.approx(response(TIME, MOVES), abs=1e-6)
    assert run["y"] == pytest.approx(response(TIME - 3.3, MOVES), abs=1e-6)


def test_the_simulator_is_exact_for_dead_times_between_scans(tmp_path):
    write(tmp_path / "plant.toml", PLANT)
    log = Rig(scenario_in(tmp_path, "events = [{ at = 5, set = { u = 1 } }, { at = 30, set = { u = -0.5 } }]")).record(
        60
    )
    assert log["true.x"] == pytest.approx(response(TIME, MOVES), abs=1e-6)
    assert log["y"] == pytest.approx(response(TIME - 3.3, MOVES), abs=1e-6)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "mhe"])
def test_a_filter_places_a_late_reading_where_it_belongs(kind):
    model = model_of(PLANT.replace("dead_time = 3.3", "dead_time = 3.3, noise = 0.001"))
    log = Experiment.of(model.spec, TIME, {"u": INPUT, "y": response(TIME - 3.3, MOVES)})
    run = estimate(model, log, EstimatorSettings(kind=kind))
    assert run["x"] == pytest.approx(response(TIME, MOVES), abs=1e-4)
    assert run["y_now"] == pytest.approx(response(TIME, MOVES), abs=1e-4)
    assert run["y"] == pytest.approx(response(TIME - 3.3, MOVES), abs=1e-4)


def test_the_nmpc_predicts_the_true_response_and_removes_an_offset(tmp_path):
    write(tmp_path / "plant.toml", PLANT.replace("dead_time = 3.3", "dead_time = 3.3, noise = 1e-5"))
    tables = measured("y") + manipulated("u", "max_move = 0.5") + "[controlled.y]\nsetpoint = 1\n"
    write(tmp_path / "service.toml", service_text(tables, horizon=30))
    loop = ClosedLoop(
        service_in(tmp_path), scenario_in(tmp_path, "request = 2\nevents = [{ at = 80, set = { load = 0.4 } }]")
    )
    cycles = [loop.step() for _ in range(8)]
    plan = cycles[-1].result.plan
    applied = [cycle.writes.get("manipulated.u.node", 0.0) for cycle in cycles[:-1]] + plan.inputs[:, 0].tolist()
    moves = list(enumerate(np.diff(applied, prepend=0)))
    assert plan.controlled[:, 0] == pytest.approx(response(7 + np.arange(31.0), moves), abs=2e-3)
    run = loop.run(250).series()
    assert set(run["mode"][3:]) == {2}
    assert run["true.x"][[75, -1]] == pytest.approx(1, abs=0.01)


CLOCKED = """
time_unit = "min"
[inputs]
u = { min = -3, max = 3 }
[states]
x = { rate = "u + cos(time)", initial = 0, initial_sd = 0 }
[outputs]
y = { equals = "x", noise = 0.001 }
"""


def test_the_time_runs_on_within_a_step():
    model, time = model_of(CLOCKED), np.arange(0, 12, 2.0)
    log = Experiment.of(model.spec, 100 + time, {"u": 0, "y": np.sin(time)})
    assert predict(model, log)["x"] == pytest.approx(np.sin(time), abs=1e-5)
    assert estimate(model, log)["x"] == pytest.approx(np.sin(time), abs=1e-4)
    assert predict(model, log.take(slice(2, None)))["x"] == pytest.approx(np.sin(time[2:]), abs=1e-3)


def test_the_nmpc_sees_ahead_what_the_time_will_do(tmp_path):
    def worst_error(model):
        write(tmp_path / "model.toml", model)
        text = service_text(measured("y") + manipulated("u") + "[controlled.y]\nsetpoint = 0", 2, 60)
        write(tmp_path / "service.toml", text.replace("plant.toml", "model.toml"))
        run = ClosedLoop(service_in(tmp_path), scenario_in(tmp_path, "request = 2")).run(800).series()
        return np.abs(run["true.x"][100:]).max()

    write(tmp_path / "plant.toml", CLOCKED)
    assert worst_error(CLOCKED) < 0.5 * worst_error(CLOCKED.replace(" + cos(time)", ""))


def test_a_study_ignores_dead_times_and_needs_a_time(tmp_path):
    write(tmp_path / "plant.toml", PLANT.replace("+ load", "+ 0.1 * time"))
    study = 'model = "plant.toml"\n[optimize]\nminimize = "(y - 1)^2"\ndecide = ["u"]\n'
    with pytest.raises(InputError, match="time has no value"):
        optimize(Study.parse(study, tmp_path / "study.toml"))
    found = optimize(Study.parse(study + "fixed = { time = 4 }", tmp_path / "study.toml"))
    assert found.values["u"] == pytest.approx(0.6 / 1.2, abs=1e-4)


def test_a_known_start_is_not_refitted():
    text = (
        '[states]\nV = { rate = "-V / 10", initial = 2, initial_sd = 0 }\n[outputs]\ny = { equals = "V", noise = 0.1 }'
    )
    model = model_of(text)
    log = Experiment.of(model.spec, TIME, {"y": 2.2 * np.exp(-TIME / 10)})
    assert predict(model, log)["V"][0] == estimate(model, log)["V"][0] == 2
    assert predict(model_of(text.replace(", initial_sd = 0", "")), log)["V"][0] == pytest.approx(2.2, abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("delay(u, far)", "delay(a, far)", "takes an input, and 'a' is none"),
        ("delay(u, far)", "delay(u, x)", "'x' is no constant or parameter"),
        ("far = 7.4", "far = -1", "far is negative"),
        ("dead_time = 3.3", "dead_time = -1", "expected a number from 0 up"),
        ("dead_time = 3.3", 'dead_time = "fra"', "Did you mean 'far'"),
        ("initial = 0, initial_sd", "initial_sd", "Give that too"),
    ],
)
def test_a_wrong_dead_time_or_start_is_explained(old, new, message):
    with pytest.raises(InputError, match=message):
        ModelFile.parse(PLANT.replace(old, new))
