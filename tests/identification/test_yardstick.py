"""The linear yardstick, step responses and the residual check, on simulated data with known answers."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hybridloop.identification import Options, estimate_profiles, identify
from hybridloop.identification.numerics.grid import lay_out
from hybridloop.identification.results.assembly import rmse
from hybridloop.identification.results.residuals import check_residuals
from hybridloop.identification.results.responses import step_responses
from hybridloop.identification.results.yardstick import linear_run
from hybridloop.models import Experiment, ModelFile
from scipy.signal import lfilter

from ..support import model_of

LAG = '[inputs]\nu = {}\n[states]\nx = { rate = "(2 * u - x) / 10" }\n[outputs]\ny = { equals = "x" }\n'
SPEC, NOISE = ModelFile.parse(LAG), 0.05


def lagged(seed=0, rows=900, delay=0):
    random, pole = np.random.default_rng(seed), np.exp(-0.1)
    u = np.repeat(random.normal(size=rows // 15), 15)
    y = lfilter([0] * (delay + 1) + [2 * (1 - pole)], [1, -pole], u)
    return np.arange(float(rows)), u, y + NOISE * random.normal(size=rows)


def linear_error(spec, runs):
    grid = lay_out(spec, runs)
    return rmse(spec, grid.for_scoring, linear_run(spec, grid))["y"]


@pytest.mark.parametrize("case", ["plain", "delayed", "rare", "irregular", "thinned"])
def test_a_linear_plant_is_predicted_to_about_its_noise(case):
    time, u, y = lagged(rows=6000 if case == "thinned" else 900, delay=5 if case == "delayed" else 0)
    if case == "rare":
        y[time % 7 > 0] = np.nan
    kept = (time % 15 == 0) | (np.random.default_rng(1).random(len(time)) > (0.3 if case == "irregular" else 0))
    assert linear_error(SPEC, [Experiment.of(SPEC, time[kept], {"u": u[kept], "y": y[kept]})]) < 2 * NOISE


def test_a_fold_is_predicted_without_its_own_measurements():
    time, u, y = lagged()
    grid = lay_out(SPEC, [Experiment.of(SPEC, time, {"u": u, "y": y})])
    held = (grid.folds == 1) & ~grid.warm_up
    spoiled = replace(grid, outputs=np.where(held[:, None], -5 * grid.outputs, grid.outputs))
    np.testing.assert_array_equal(linear_run(SPEC, grid)[held], linear_run(SPEC, spoiled)[held])


def test_batches_with_a_still_input_get_the_mean_batch():
    time = np.arange(60.0)
    runs = [Experiment.of(SPEC, time, {"u": 1, "y": np.sin(time / 9) + shift}) for shift in (-0.1, 0, 0.1)]
    assert linear_error(SPEC, runs) == pytest.approx(np.sqrt(2 * 0.15**2 / 3))


def test_a_static_model_gets_a_regression():
    spec, u = ModelFile.parse('[inputs]\nu = {}\n[outputs]\ny = { equals = "u" }'), np.sin(np.arange(60.0))
    assert linear_error(spec, [Experiment.of(spec, np.arange(60), {"u": u, "y": 3 * u + 1})]) < 1e-6


def test_the_verdict_admits_that_a_linear_model_is_better_and_the_report_shows_why(tmp_path):
    spec = ModelFile.parse(LAG.replace("2 * u", "k * u") + "[parameters]\nk = { guess = 1 }")
    time, u, y = lagged(rows=450, delay=5)
    done = identify(spec, [Experiment.of(spec, time, {"u": u, "y": y})], Options(jobs=1))
    assert "A linear model with no physics is better." in done.model.scores["verdict"]
    done.save(tmp_path / "bundle")
    report = (tmp_path / "bundle" / "report.html").read_text()
    low, high = done.model.scores["validation_range"]["y"]
    for text in ("dead_time = ", f"{low:.3g} to {high:.3g}", "Errors still move with inputs (y with u)"):
        assert text in report


def test_step_responses_match_the_formulas():
    model = model_of("""
time_unit = "min"
[inputs]
u = { dead_time = 3 }
v = {}
[states]
x = { rate = "(u^2 - x) / 10" }
h = { rate = "x / 2 - v" }
r = { rate = "r + v" }
[outputs]
lag = { equals = "x" }
level = { equals = "h" }
runaway = { equals = "r" }
""")
    found = {(one.input, one.output): one for one in step_responses(model, np.ones(3), np.array([2.0, 1]), 6000)}
    assert {key: (one.kind, pytest.approx(one.gain, rel=1e-4, nan_ok=True)) for key, one in found.items()} == {
        ("u", "lag"): ("settles", 4),
        ("u", "level"): ("integrates", 2),
        ("v", "level"): ("integrates", -1),
        ("v", "runaway"): ("unstable", np.nan),
    }
    lag = found["u", "lag"]
    assert lag.dead_time == 3
    np.testing.assert_allclose(lag.values, 4 * (1 - np.exp(-(lag.time - 3).clip(0) / 10)), atol=1e-9)


def test_the_bands_hold_for_unrelated_errors_however_slow():
    alarms = np.zeros(2)
    for seed in range(60):
        time, u, y = lagged(seed)
        grid = lay_out(SPEC, [Experiment.of(SPEC, time, {"u": u, "y": y})])
        white = np.random.default_rng(1000 + seed).normal(size=grid.outputs.shape)
        (fast,), (slow,) = (
            check_residuals(SPEC, grid, grid.outputs + error) for error in (white, lfilter([1], [1, -0.95], white, 0))
        )
        alarms += fast.own.excess > 1, slow.inputs["u"].excess > 1
        assert slow.own.excess > 1
    assert (alarms <= 7).all()


def test_an_output_that_only_loses_to_a_quieter_sensor_is_not_called_impossible():
    spec = ModelFile.parse("""
[inputs]
u = {}
[states]
a = { rate = "(u + q - a) / 10" }
b = { rate = "(u + q - b) / 10" }
[outputs]
quiet = { equals = "a", noise = 0.001 }
y = { equals = "b", noise = 0.05 }
[closures]
q = {}
""")
    time, u, y = lagged(rows=300)
    run = Experiment.of(spec, time, {"u": u, "y": y, "quiet": np.sin(time / 20)})
    assert "cannot fit" not in " ".join(estimate_profiles(spec, [run]).warnings)


TWO_OUTPUTS = """
[parameters]
level = { guess = 0 }
[inputs]
u = {}
[states]
a = { rate = "(u + q - a) / 10" }
b = { rate = "(u - b) / 10" }
[outputs]
y = { equals = "a" }
upset = { equals = "b" }
idle = { equals = "level" }
[closures]
q = { family = "constant" }
"""


def test_outputs_are_graded_apart_and_an_ordinary_upset_is_not_blamed_on_the_balances():
    spec, time, random = ModelFile.parse(TWO_OUTPUTS), np.arange(300), np.random.default_rng(0)
    u = random.uniform(-1, 1, 15).repeat(20)
    y = lfilter([0, 1 - np.exp(-0.1)], [1, -np.exp(-0.1)], u)
    log = {"y": y, "upset": y + 0.35 * y.std() * np.sin(time / 3), "idle": np.sin(time / 7)}
    log = {name: values + random.normal(0, 0.003, 300) for name, values in log.items()}
    scores = identify(spec, [Experiment.of(spec, time, {"u": u, **log})], Options(jobs=1)).model.scores
    assert re.match("Poor for idle: .* Fair for upset: .* Good for y: ", scores["verdict"])
    assert "cannot fit" not in " ".join(scores["warnings"])
