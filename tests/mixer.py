"""Two simulated tanks in a row, and a purity that a laboratory measures. The model lacks a part of that purity."""

from dataclasses import replace
from functools import cache

import numpy as np
from hybridloop.identification import Options, identify
from hybridloop.models import Experiment, ModelFile, predict

from .support import model_of

_BALANCES = """
[inputs]
u = { min = 0, max = 4 }
[states]
a = { rate = "(u + leak - a) / tau", initial = 1, min = 0 }
b = { rate = "(a - b) / 12", initial = 1 }
"""
PLANT = f"""{_BALANCES}
[constants]
tau = 8.0
leak = 0.0
span = 1.0
shift = 0.0
[outputs]
y = {{ equals = "span * b", noise = 0.005 }}
purity = {{ equals = "a + 0.3 * b + shift", noise = 0.005 }}
"""
MODEL = f"""{_BALANCES.replace(" + leak", "")}
[parameters]
tau = {{ guess = 6, min = 1 }}
[outputs]
y = {{ equals = "b", noise = 0.005 }}
purity = {{ equals = "a + 0.3", noise = 0.05, inferred = true }}
"""


def logged(seed, rows=300, leak=0.0, **changes):
    """Columns as a log would hold them, and the truth. `leak` is an inflow that nobody logs."""
    random, time = np.random.default_rng(seed), np.arange(float(rows))
    text = PLANT.replace("leak = 0.0\n", "").replace("[states]", "leak = {}\n[states]")
    for name, value in changes.items():
        text = text.replace(f"{name} = ", f"{name} = {value} # ", 1)
    u, plant = np.repeat(random.uniform(0.5, 2, rows // 20), 20), model_of(text)
    leak = leak + np.repeat(random.normal(0, 0.02, rows // 10), 10)
    truth = predict(plant, Experiment.of(plant.spec, time, {"u": u, "leak": leak}), 0)
    return {"u": u} | {name: truth[name] + 0.005 * random.standard_normal(rows) for name in ("y", "purity")}, truth


def experiment(columns, without=""):
    kept = {name: values for name, values in columns.items() if name != without}
    return Experiment.of(ModelFile.parse(MODEL), np.arange(float(len(columns["u"]))), kept)


@cache
def trained(seed=0, spans=(1.0, 1.0, 1.0)):
    runs = [replace(experiment(logged(100 + seed + i, 200, span=span)[0]), name=str(i)) for i, span in enumerate(spans)]
    return identify(ModelFile.parse(MODEL), runs, Options(jobs=1))


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))
