"""Trained soft sensors on other people's logs, beside the figures in the README of ../shared/data/field."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import NamedTuple

import numpy as np
from hybridloop.controller import estimate
from hybridloop.identification import Options, identify
from hybridloop.models import Experiment, Model, ModelFile, load_model

from . import cases
from .figures import free_run_errors, rms, show, target, timed
from .linear_baseline import WARM_UP


class Recorded(NamedTuple):
    """RMS errors on the test logs, of an untrained filter and of a ridge regression on lagged signals."""

    untrained: float
    textbook: float
    ridge: float


@dataclass(frozen=True)
class Plant:
    name: str
    text: str
    fit: str
    test: str
    hidden: dict[str, Recorded]


def _field(name: str, hidden: dict[str, Recorded]) -> Plant:
    text = (cases.DATA / "field" / name / "model.toml").read_text()
    return Plant(name, text, f"field/{name}/fit*.csv", f"field/{name}/test*.csv", hidden)


def _plants() -> list[Plant]:
    heaters = {"T1": Recorded(2.81, 1.1, 2.85), "T2": Recorded(1.05, 1.13, 1.27)}
    levels = {
        "level_L": Recorded(9.7, 8.6, 27.8),
        "level_M": Recorded(9.9, 12.2, 43.1),
        "level_R": Recorded(7.2, 5.3, 10.3),
    }
    return [
        _field("yeast", {"cX": Recorded(17.3, 4.7, 5.9)}),
        _field("dryer", {"moisture": Recorded(0.89, 0.87, 0.83)}),
        _field("debutanizer", {"C4": Recorded(0.259, 0.121, 0.110)}),
        Plant("heater", cases.example("heater").text, "tclab/*run_[12].csv", "tclab/*run_3.csv", heaters),
        Plant("three tanks", cases.example("measured-three-tank").text, "three_tank/smc*", "three_tank/LQR*", levels),
    ]


def _with_inferred(text: str, names: Sequence[str]) -> ModelFile:
    for name in names:
        text = re.sub(rf"(?m)^({name} = \{{)", r"\1 inferred = true,", text, count=1)
    return ModelFile.parse(text)


def _trained(spec: ModelFile, fitting: Sequence[Experiment]) -> tuple[Model, float, float]:
    """The model, the seconds that it took, and those of them that the soft sensor took."""
    marks = []

    def note(label: str, done: int, total: int) -> None:
        if label == "Training the soft sensor":
            marks.append(perf_counter())

    seconds, done = timed(identify, spec, fitting, Options(jobs=1), note)
    return done.model, seconds, marks[-1] - marks[0]


def _scored(
    model: Model, runs: Sequence[Experiment], name: str, hidden: Sequence[str], every: int = 0, late: int = 0
) -> tuple[float, float]:
    """The RMS error and the share within two deviations, on the samples that the soft sensor has not been given.

    Of the `hidden` outputs it is given `every` so many samples, `late` by so many rows.
    """
    names, errors, sd = list(model.spec.outputs), [], []
    own = names.index(name)
    for run in runs:
        outputs, delay = run.outputs.copy(), late * float(np.median(np.diff(run.seconds)))
        for index in map(names.index, hidden):
            samples = np.flatnonzero(np.isfinite(outputs[:, index]))
            outputs[np.setdiff1d(samples, samples[::every] if every else []), index] = np.nan
        found = estimate(model, replace(run, outputs=outputs), delays=dict.fromkeys(hidden if late else (), delay))
        rows = np.isfinite(run.outputs[:, own]) & (np.arange(len(outputs)) >= WARM_UP)
        if not late:
            rows &= np.isnan(outputs[:, own])
        errors.append((found[name] - run.outputs[:, own])[rows])
        sd.append(found[f"{name}_sd"][rows])
    return rms(errors), float(np.mean(np.abs(np.concatenate(errors)) <= 2 * np.concatenate(sd)))


def _geometric_mean(ratios: Sequence[float]) -> float:
    return float(np.exp(np.log(ratios).mean()))


def measured_hidden_outputs() -> None:
    """Five plants: each output is hidden throughout the test logs, and two are then given rare samples."""
    errors, shares, recorded, rare, slowdowns = {}, {}, {}, {}, []
    for plant in _plants():
        spec = _with_inferred(plant.text, list(plant.hidden))
        model, seconds, training = _trained(spec, cases.measured(spec, plant.fit))
        tests, rows = cases.measured(spec, plant.test), []
        laboratory = ["cX", "cS", "cE"] if plant.name == "yeast" else []
        free = np.vstack([free_run_errors(model, run, WARM_UP)[WARM_UP:] for run in tests])
        for name, theirs in plant.hidden.items():
            errors[name], shares[name] = _scored(model, tests, name, laboratory or [name])
            score, recorded[name] = model.scores["soft_sensors"][name], theirs
            rows.append((name, errors[name], shares[name], score["rmse"], *theirs, score["chosen"]))
        print(f"\n{plant.name}: identified in {seconds:.0f} s, of which the soft sensor took {training:.0f} s")
        show(("hidden", "test error", "within 2 sd", "stated", *Recorded._fields, "method"), *rows)
        show(("free run, started from all sensors", *spec.outputs), ("test error", *map(rms, free.T[:, None])))
        slowdowns.append(seconds / (seconds - training))
        if plant.name == "yeast":
            rare["the yeast, with every fourth sample"] = *_scored(model, tests, "cX", laboratory, 4), 1.5
        if plant.name == "debutanizer":
            rare["the debutanizer, with every tenth row 4 rows late"] = (
                *_scored(model, tests, "C4", ["C4"], 10, 4),
                0.06,
            )
    tanks = [name for name in errors if name.startswith("level")]
    five = [name for name in errors if name not in tanks]
    of_textbook = [errors[name] / recorded[name].textbook for name in five]
    print()
    target(
        "over five outputs, the geometric mean of the error over the textbook's",
        _geometric_mean(of_textbook),
        "<=",
        0.7,
    )
    target("the same over ridge's", _geometric_mean([errors[name] / recorded[name].ridge for name in five]), "<=", 0.6)
    target("the worst of the five over the textbook's", max(of_textbook), "<=", 1)
    target("the yeast's error, in g/L,", errors["cX"], "<=", 2.5)
    of_untrained = [errors[name] / recorded[name].untrained for name in tanks]
    target(
        "over the tanks, the geometric mean of the error over the untrained", _geometric_mean(of_untrained), "<=", 1.3
    )
    target("the count with 80 to 99 % within 2 sd", sum(0.8 <= share <= 0.99 for share in shares.values()), ">=", 7)
    for what, (error, share, limit) in rare.items():
        target(f"the error of {what} ({share:.0%} within 2 sd),", error, "<=", limit)
    target("the largest factor by which training slows `identify`", max(slowdowns), "<=", 2)


def long_log() -> None:
    """Simulated three-tank rig: `estimate` over 100,000 rows, with the middle level hidden."""
    spec = cases.example("three-tank")
    hidden = list(spec.outputs)[1]
    step_test, rows = cases.tank_step_test(10_000), 100_000
    model = identify(_with_inferred(spec.text, [hidden]), [step_test]).model
    step = float(np.median(np.diff(step_test.seconds)))
    inputs = np.resize(step_test.inputs, (rows, len(spec.inputs)))
    plant = load_model(cases.EXAMPLES / "three-tank" / "plant.toml")
    log = cases.simulated(plant, step * np.arange(rows), plant.prior()[0].tolist(), inputs, np.random.default_rng(0))
    outputs = np.where(np.array(list(spec.outputs)) == hidden, np.nan, log.outputs)
    seconds, found = timed(estimate, model, replace(log, outputs=outputs))
    show((f"RMS error of {hidden}", rms([found[hidden] - log.outputs[:, 1]])))
    target("the time, in s,", seconds, "<=", 5)


CASES = (measured_hidden_outputs, long_log)
