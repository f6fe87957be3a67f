"""Honest held-out errors, simple closures first, and what is found by search. All data are simulated."""

from dataclasses import replace

import numpy as np
import pytest
from hybridloop.identification.numerics.grid import lay_out
from hybridloop.identification.numerics.shooting import Fit
from hybridloop.identification.steps.validation import choose, decide, nested, unrefuted
from hybridloop.models import Experiment, ModelFile, load_model, predict

from ..support import LAG, model_of
from .test_identification import TANK, fitted, run_of, truth_of

DELAYED = """
[parameters]
gain = { guess = 1 }
lag = { guess = 10, min = 0.5 }
theta = { guess = 2, min = 0, max = 40 }
[inputs]
u = {}
[states]
x = { rate = "(gain * delay(u, theta) - x) / lag" }
[outputs]
y = { equals = "x" }
"""


def known(text, **values):
    constants = "".join(f"{name} = {value}\n" for name, value in values.items())
    return f"[constants]\n{constants}[inputs]" + text.partition("[inputs]")[2]


def quick_steps(rows=400):
    """They turn so often that a wrong dead time has many local minima."""
    random = np.random.default_rng(3)
    return {"u": 1 + 0.5 * np.sign(np.sin(np.arange(rows) / 1.9)) + np.repeat(random.normal(0, 0.15, rows // 10), 10)}


def test_folds_are_contiguous_or_whole_experiments():
    spec, (run, _) = ModelFile.parse(TANK), run_of(truth_of(TANK))
    assert np.bincount(lay_out(spec, [run]).folds).tolist() == [100, 100, 100]
    assert (np.diff(lay_out(spec, [run]).folds) >= 0).all()
    grid = lay_out(spec, [run] * 4)
    assert all(len(set(grid.folds[rows])) == 1 for rows in grid.rows_of_experiments())


def test_the_stated_error_does_not_profit_from_the_choice():
    grid = lay_out(ModelFile.parse(TANK), [run_of(truth_of(TANK))[0]])
    # Each candidate is lucky in one fold, by chance and not by merit.
    runs = [grid.outputs + np.where(grid.folds == fold, 0.1, 0.3 + 0.01 * fold)[:, None] for fold in range(3)]
    chosen = runs[choose(grid, runs, [False] * 3, range(3))]
    assert np.abs(chosen - grid.outputs).min() == pytest.approx(0.1)
    assert all(index != fold for fold, index in enumerate(nested(grid, runs, [False] * 3)))


def test_a_network_that_loses_a_fold_is_not_chosen():
    grid = lay_out(ModelFile.parse(TANK), [run_of(truth_of(TANK))[0]])
    simple, flexible = grid.outputs + 0.2, grid.outputs + np.where(grid.folds == 1, 0.25, 0.02)[:, None]
    assert choose(grid, [simple, flexible], [False, True], range(3)) == 0
    assert choose(grid, [simple, grid.outputs + 0.15], [False, True], range(3)) == 1


def test_a_network_that_won_among_rivals_by_luck_is_turned_down():
    grid = lay_out(ModelFile.parse(TANK), [run_of(truth_of(TANK))[0]])
    simple, steady = grid.outputs + 0.2, grid.outputs + np.array([0.15, 0.15, 0.195])[grid.folds, None]
    # Two folds would choose this one, and the third shows what that choice is worth.
    erratic = grid.outputs + np.where(grid.folds == 1, 1, 0.02)[:, None]
    assert decide(grid, [simple, steady], [False, True]) == (1, [1, 1, 1])
    assert choose(grid, [simple, steady, erratic], [False, True, True], range(3)) == 1
    assert decide(grid, [simple, steady, erratic], [False, True, True]) == (0, [0, 0, 0])
    # To win every fold is no luck, whatever a rival does.
    assert decide(grid, [simple, grid.outputs + 0.17, erratic], [False, True, True])[0] == 1


def test_a_plant_that_drifts_gets_the_error_of_its_future():
    text = TANK.replace("(u - q)", "(u + creep - q)").replace("[states]", "creep = {}\n[states]")
    run, _ = run_of(truth_of(text), rows=600, inputs={"creep": np.linspace(0, 0.3, 600)})
    run = replace(run, inputs=run.inputs[:, :1])
    model, future = (
        fitted(TANK.replace("q = {}", 'q = { inputs = ["h"] }'), [run.take(slice(440))]).model,
        run.take(slice(440, None)),
    )
    error = np.std(future.outputs[10:, 0] - predict(model, future)["y"][10:], mean=0.0)
    low, high = model.scores["validation_range"]["y"]
    assert low <= model.scores["validation_rmse"]["y"] <= high
    assert low / 2 < error < 2 * high


def test_a_linear_law_gives_an_affine_closure():
    law = '[algebraics]\nq = { equals = "0.3 + 0.5 * h" }\n'
    closure = fitted(TANK, [run_of(truth_of(TANK, law))[0]]).model.closures["q"]
    assert closure.family == "affine"
    assert closure.function.reference(np.array([[1.0], [3.0]])) == pytest.approx([0.8, 1.8], abs=0.01)
    assert closure.description.startswith(("0.29", "0.30")) and closure.description.endswith("* h")


def test_outside_its_data_a_network_falls_back_to_a_line(tmp_path):
    law = '[algebraics]\nq = { equals = "0.6 * h + 0.1 * sin(4 * h)" }\n'
    fitted(TANK, [run_of(truth_of(TANK, law), rows=600)[0]]).save(tmp_path / "bundle")
    closure = load_model(tmp_path / "bundle").closures["q"]
    far = closure.high[0] + (closure.high[0] - closure.low[0]) * np.array([[0.8], [0.9]])
    assert closure.family == "mlp"
    assert closure.function.reference(far) == pytest.approx(0.6 * far[:, 0], rel=0.1)


@pytest.mark.parametrize("where", ["channel", "input", "output"])
def test_a_dead_time_is_found_far_from_its_guess(where):
    text = DELAYED if where == "channel" else DELAYED.replace("delay(u, theta)", "u")
    text = text.replace("u = {}", 'u = { dead_time = "theta" }') if where == "input" else text
    text = text.replace('"x" }', '"x", dead_time = "theta" }') if where == "output" else text
    model = fitted(text, [run_of(known(text, gain=2, lag=4, theta=26.4), rows=400, inputs=quick_steps())[0]]).model
    assert model.parameters == pytest.approx({"gain": 2, "lag": 4, "theta": 26.4}, rel=0.03)
    assert model.parameters["theta"] == pytest.approx(26.4, abs=0.1)
    assert model.parameter_sd["theta"] < 0.1
    assert not model.scores["warnings"]


@pytest.mark.parametrize(("rows", "line"), [(5, "dead_time = 5"), (-1, "log_shift = -1"), (0, None)])
def test_a_delay_that_the_file_lacks_is_named_with_its_line(rows, line):
    text = DELAYED.replace("delay(u, theta)", "u").replace("theta = { guess = 2, min = 0, max = 40 }\n", "")
    run, _ = run_of(known(text, gain=2, lag=6), rows=400)
    warnings = fitted(text, [replace(run, inputs=np.roll(run.inputs, -rows, axis=0))]).model.scores["warnings"]
    assert [warning.endswith(f"give u `{line}`.") for warning in warnings] == ([True] if line else [])


SWITCH = """
[parameters]
k1 = { guess = 0.02 }
k2 = { guess = 0.02 }
Tc = { guess = 40, min = 30, max = 60 }
idle = { guess = 3 }
[inputs]
u = {}
[states]
T = { rate = "(u - T) / 20 - where(T > Tc, k2, k1) * T - where(T > 500, idle, 0)", initial = 30 }
[outputs]
y = { equals = "T" }
"""


def test_a_threshold_is_fitted_and_an_idle_parameter_is_named():
    inputs = {"u": np.repeat([30, 70, 95, 40, 85, 60, 25, 100], 40)}
    run, _ = run_of(known(SWITCH, k1=0.01, k2=0.03, Tc=45, idle=1), rows=320, noise=0.05, inputs=inputs)
    model = fitted(SWITCH, [run]).model
    assert model.parameters == pytest.approx({"k1": 0.01, "k2": 0.03, "Tc": 45, "idle": 3}, rel=0.02)
    assert ["parameter idle in the equation of T" in warning for warning in model.scores["warnings"]] == [True]


def test_a_known_charge_is_not_refitted():
    text = '[parameters]\nk = {}\n[states]\nx = { rate = "-k * x / 50", initial = 2, initial_sd = 0 }\n'
    text += '[outputs]\ny = { equals = "x" }'
    time = np.arange(60.0)
    run = Experiment.of(
        model_of(text.replace("[parameters]\nk = {}", "[constants]\nk = 1")).spec, time, {"y": 2.2 * np.exp(-time / 50)}
    )
    assert fitted(text, [run]).tuned.fit.states[0, 0] == pytest.approx(2, abs=1e-6)


def test_the_error_of_a_long_log_is_that_of_its_own_samples():
    text = DELAYED.replace("delay(u, theta)", "u").replace("theta = { guess = 2, min = 0, max = 40 }\n", "")
    run, _ = run_of(known(text, gain=50, lag=9), rows=8000, noise=0.1)
    done = fitted(text, [run])
    assert len(done.tuned.grid) < 6000
    assert done.model.scores["validation_rmse"]["y"] == pytest.approx(0.1, rel=0.05)


def test_a_candidate_that_cannot_fit_to_the_noise_is_refuted_only_by_one_that_can():
    spec = model_of(LAG).spec
    grid = lay_out(spec, [Experiment.of(spec, np.arange(90.0), {"u": 5.0, "y": 10 + np.sin(np.arange(90) / 9)})])

    def off_by(*noises):
        return [Fit({}, np.zeros(0), np.zeros(0), predicted=grid.outputs + count * grid.noise) for count in noises]

    assert unrefuted(grid, [off_by(3, 3, 3), off_by(0.9, 0.9, 2), off_by(1.2, 1.2, 1.2), off_by(0.9, 0.9, 0.9)]) == [
        2,
        3,
    ]
    assert unrefuted(grid, [off_by(30, 30, 30), off_by(3, 3, 3)]) == [0, 1]


def test_outputs_that_fit_well_do_not_hide_one_that_refutes_a_candidate():
    text = TANK.replace("[closures]", 'z = { equals = "2 * h" }\n[closures]')
    grid = lay_out(ModelFile.parse(text), [run_of(truth_of(text))[0]])
    fits = [
        [Fit({}, np.zeros(0), np.zeros(0), predicted=grid.outputs + noises * grid.noise)] * 3
        for noises in ([0.7, 1.6], [0.9, 0.9])
    ]
    assert unrefuted(grid, fits) == [1]


@pytest.mark.parametrize(
    ("plans", "folds"),
    [("aabbccdd", [0, 0, 1, 1, 2, 2, 0, 0]), ("abcabd", [0, 1, 2, 0, 1, 2]), ("aabb", [0, 1, 2, 0])],
)
def test_repeats_of_the_same_inputs_are_held_out_together_if_that_leaves_enough_folds(plans, folds):
    spec, time, random = model_of(LAG).spec, np.arange(60.0), np.random.default_rng(0)
    runs = [
        Experiment.of(spec, time, {"u": 5 + np.sin(time / (ord(plan) - 95)) + random.normal(0, 0.03, 60), "y": time})
        for plan in plans
    ]
    grid = lay_out(spec, runs)
    assert grid.folds[grid.first].tolist() == folds


def test_scoring_keeps_the_folds():
    spec, time = model_of(LAG).spec, np.arange(300.0)
    grid = lay_out(spec, [Experiment.of(spec, time, {"u": 5.0, "y": 10 + np.sin(time / 9)})])
    assert grid.for_scoring.folds.tolist() == grid.folds.tolist()
