"""It must not matter in which units a model is written."""

import re
from functools import cache

import numpy as np
import pytest
from hybridloop.controller import EstimatorSettings, estimate
from hybridloop.models import Experiment, predict

from ..support import model_of

# In an expression <x> is the variable in its first unit; `1.5 x` is a number in x's unit.
MODELS = {
    "tanks from empty": """[inputs]
        u = { min = 0, max = `2 u` }
        [states]
        a = { rate = "`1 a` * (<u> - sqrt(<a>)) / 4", initial = 0, min = 0 }
        b = { rate = "`1 b` * (sqrt(<a>) - <b>^0.7) / 6", initial = 0, min = 0, max = `5 b` }
        [outputs]
        y = { equals = "`1 y` * <b>", noise = `0.01 y` }""",
    "no limits and no noise": """[inputs]
        u = {}
        [states]
        a = { rate = "`1 a` * (<u> - <a> - <a>^3) / 2", initial = 0 }
        b = { rate = "`1 b` * (<a> - <b>) / 5", initial = 0 }
        [outputs]
        y = { equals = "`1 y` * <b>" }""",
    "implicit": """[inputs]
        u = { min = 0, max = `2 u` }
        [states]
        a = { rate = "`1 a` * (<u> - <z>) / 3", initial = `2 a` }
        [algebraics]
        z = { residual = "`1 r` * (<z>^3 + <z> - <a>)", guess = `0.5 z` }
        w = { residual = "`1 s` * (<w> - <z> / <w> - 1)", min = 0 }
        [outputs]
        y = { equals = "`1 y` * where(<w> > 1, <w>, 1)" }""",
}
TIME = np.arange(40.0)
INPUT = np.select([TIME < 3, TIME < 15, TIME < 28], [0, 1.5, 0.4], 1.0)


def factors(seed):
    exponents = np.random.default_rng(seed).uniform(-12, 12, 8) if isinstance(seed, int) else np.full(8, seed)
    return dict(zip("uabzwyrs", (10**exponents).tolist()))


def rescaled(name, factor):
    text = re.sub(r"<(\w)>", lambda found: f"({found[1]} / {factor[found[1]]})", MODELS[name])
    return model_of(re.sub(r"`(\S+) (\w)`", lambda found: str(float(found[1]) * factor[found[2]]), text))


@cache
def readings(name):
    model = rescaled(name, factors(0.0))
    truth = predict(model, Experiment.of(model.spec, TIME, {"u": 1.1 * INPUT}), 0)
    return truth["y"] + np.random.default_rng(0).normal(0, 0.01, len(TIME))


@cache
def result(name, task, seed):
    factor = factors(seed)
    model = rescaled(name, factor)
    log = Experiment.of(model.spec, TIME, {"u": INPUT * factor["u"], "y": readings(name) * factor["y"]})
    series = predict(model, log, task) if isinstance(task, int) else estimate(model, log, EstimatorSettings(kind=task))
    return np.array([series[variable] / factor[variable] for variable in model.spec.reported])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("warmup", [0, 10])
@pytest.mark.parametrize("seed", [-12.0, 12.0, 1, 2, 3])
def test_predictions_do_not_depend_on_units(name, warmup, seed):
    np.testing.assert_allclose(result(name, warmup, seed), result(name, warmup, 0.0), atol=1e-4, equal_nan=False)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("kind", "seed"), [*((kind, seed) for kind in ("ekf", "ukf") for seed in (-12.0, 12.0, 1, 2, 3)), ("mhe", 1)]
)
def test_estimates_do_not_depend_on_units(name, kind, seed):
    np.testing.assert_allclose(result(name, kind, seed), result(name, kind, 0.0), atol=1e-3, equal_nan=False)
