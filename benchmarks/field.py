"""Identification on other people's logs, beside a linear model and the textbook one.

FIELD_SEEDS=0,1,2 and FIELD_PLANTS=dryer,emps choose what runs. With FIELD_SPLIT=1 no test log is opened: the last
30 % of the fitting log, or the last fitting batch, takes its place. Develop with that.
"""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from hybridloop.identification import Options, identify
from hybridloop.models import ModelFile, predict
from hybridloop.plant_adapters import read_experiments

from .cases import DATA
from .figures import in_fresh_process, rms, show, target, timed
from .linear_baseline import WARM_UP, best_linear, mean_batch

FIELD = DATA / "field"
_SCORED = {"debutanizer": ["C4"], "dryer": ["Tdry"], "exchanger": ["Tout"], "emps": ["pos"], "yeast": ["cX"]}
_SCORED |= {"winding": ["y1", "y2"], "tanks": ["y"]}
_UNSCORED = {"dryer": ["Twet", "moisture"]}
_SPLIT = 0.7
# The linear errors in the data's README. The lower of that and this run's counts, so that a weak baseline cannot flatter.
_RECORDED = {"C4": 0.093, "Tdry": 2.47, "Tout": 0.426, "y1": 0.181, "y2": 0.498, "pos": 13.8, "cX": 2.69}


@dataclass(frozen=True)
class Logs:
    plant: str
    fit: list[Path]
    test: list[Path]


@dataclass(frozen=True)
class Outcome:
    errors: dict[str, float]  # on the test logs
    scores: dict[str, Any]
    warned: bool
    seconds: float
    mebibytes: float = 0.0


def _chosen(*plants: str) -> list[str]:
    wanted = os.environ.get("FIELD_PLANTS", ",".join(plants)).split(",")
    if unknown := set(wanted) - set(_SCORED):
        sys.exit(f"FIELD_PLANTS names {', '.join(sorted(unknown))}. Choose from: {', '.join(_SCORED)}.")
    return [plant for plant in plants if plant in wanted]


def _logs(plant: str, folder: Path) -> Logs:
    fit, test = (sorted((FIELD / plant).glob(f"{kind}*.csv")) for kind in ("fit", "test"))
    if plant == "tanks":
        table = pl.read_csv(DATA / "cascaded_tanks" / "dataBenchmark.csv").drop_nulls("uEst")
        fit, test = [folder / "Est.csv"], [folder / "Val.csv"]
        for path in fit + test:
            table.select(time=4.0 * pl.int_range(pl.len()), u=f"u{path.stem}", y=f"y{path.stem}").write_csv(path)
    if os.environ.get("FIELD_SPLIT") != "1":
        return Logs(plant, fit, test)
    if len(fit) > 1:
        return Logs(plant, fit[:-1], fit[-1:])
    header, *rows = fit[0].read_text().splitlines()
    cut, parts = int(_SPLIT * len(rows)), [folder / f"{plant}-{part}.csv" for part in ("early", "late")]
    for path, part in zip(parts, (rows[:cut], rows[cut:])):
        path.write_text("\n".join([header, *part]) + "\n")
    return Logs(plant, parts[:1], parts[1:])


def _signals(logs: Logs) -> tuple[list[str], list[str]]:
    """Inputs and outputs, for a plant with one log."""
    outputs = _SCORED[logs.plant] + _UNSCORED.get(logs.plant, [])
    return [name for name in pl.read_csv(logs.fit[0], n_rows=0).columns[1:] if name not in outputs], outputs


def _linear(logs: Logs) -> dict[str, float]:
    if len(logs.fit) > 1:
        spec = ModelFile.load(FIELD / logs.plant / "model.toml")
    else:
        inputs, outputs = _signals(logs)
        lines = ["[inputs]", *(f"{name} = {{}}" for name in inputs), "[outputs]"]
        spec = ModelFile.parse("\n".join([*lines, *(f'{name} = {{ equals = "{inputs[0]}" }}' for name in outputs)]))
    fits, tests, errors = read_experiments(spec, logs.fit), read_experiments(spec, logs.test), {}
    for name in _SCORED[logs.plant]:
        index = list(spec.outputs).index(name)
        form, run = mean_batch(fits, index) if len(logs.fit) > 1 else best_linear(fits[0], index)
        errors[name] = rms(run(test) - test.outputs[WARM_UP:, index] for test in tests)
        print(f"\n{logs.plant} {name}: the linear baseline ({form}) has {errors[name]:.4g}", flush=True)
        if os.environ.get("FIELD_SPLIT") != "1" and _RECORDED.get(name, np.inf) < errors[name]:
            errors[name] = _RECORDED[name]
            print(f"The data's README has {errors[name]:g} for a linear model, so that is used.")
    return errors


def _identified(text: str, logs: Logs, seed: int) -> Outcome:
    spec = ModelFile.parse(text)
    # One process, so that the peak is all of the memory.
    seconds, done = timed(identify, spec, read_experiments(spec, logs.fit), Options(seed=seed, jobs=1))
    runs = [(test, predict(done.model, test, WARM_UP)) for test in read_experiments(spec, logs.test)]
    errors = {
        name: rms((run[name] - test.outputs[:, list(spec.outputs).index(name)])[WARM_UP:] for test, run in runs)
        for name in _SCORED[logs.plant]
    }
    return Outcome(errors, dict(done.model.scores), any(run.notes for _, run in runs), seconds)


def _run(text: str, logs: Logs, seed: int) -> Outcome:
    outcome, peak = in_fresh_process(_identified, text, logs, seed)
    return replace(outcome, mebibytes=peak)


def _over_seeds(label: str, text: str, logs: Logs, linear: dict[str, float], drafting: float = 0) -> list[Outcome]:
    seeds = [int(seed) for seed in os.environ.get("FIELD_SEEDS", "0,1,2").split(",")]
    outcomes = [_run(text, logs, seed) for seed in seeds]
    rows: list[Sequence[object]] = []
    misses = [1.0]
    for seed, one in zip(seeds, outcomes):
        for name, error in one.errors.items():
            low, high = one.scores["validation_range"][name]
            stated = f"{one.scores['validation_rmse'][name]:.3g} ({low:.3g} to {high:.3g})"
            cost = round(drafting + one.seconds), round(one.mebibytes)
            rows.append((name, seed, error, error / linear[name], stated, one.warned, *cost, one.scores["chosen"]))
            misses += [] if one.warned else [error / high, low / error]
    show((label, "seed", "test error", "of linear", "stated (range)", "predict warned", "s", "MiB", "chosen"), *rows)
    errors = np.array([list(one.errors.values()) for one in outcomes])
    target(f"{label}: the worst seed over the best", float((errors.max(axis=0) / errors.min(axis=0)).max()), "<=", 1.2)
    target(f"{label}: the factor outside the stated range, with no warning,", max(misses), "<=", 2)
    target(f"{label}: the longest time in s", drafting + max(one.seconds for one in outcomes), "<=", 120)
    target(f"{label}: the peak memory in MiB", max(one.mebibytes for one in outcomes), "<=", 1e9 / 2**20)
    return outcomes


def _ratios(outcomes: list[Outcome], baseline: dict[str, float]) -> np.ndarray:
    """A row for each output, and a column for each seed."""
    return np.array([[one.errors[name] / error for one in outcomes] for name, error in baseline.items()])


def _geometric_mean(ratios: list[np.ndarray], limit: float) -> None:
    if ratios:
        means = np.exp(np.log(np.vstack(ratios)).mean(axis=0))
        what = f"over {len(ratios)} plants, the worst seed's geometric mean of the error over the linear model's"
        print()
        target(what, float(means.max()), "<=", limit)


def _with_proposed_shifts(text: str, logs: Logs, linear: dict[str, float], first: Outcome) -> None:
    shifts = [one for one in first.scores["missed_delays"] if one["key"] == "log_shift"]
    if not shifts:
        print(f"MISSED: the report proposes no log_shift for the {logs.plant}")
        return
    for one in shifts:
        print(f"As the report proposes, {one['name']} gets log_shift = {one['value']:g}")
        line = rf"(?m)^({one['name']} = \{{)"
        text = re.sub(line, rf"\1 log_shift = {one['value']},", text, count=1).replace(",}", "}")
    outcomes = _over_seeds(f"{logs.plant}, shifted", text, logs, linear)
    target(f"{logs.plant}, shifted: the test error", max(max(one.errors.values()) for one in outcomes), "<=", 0.35)


def measured_from_equations() -> None:
    """Five plants from their model.toml, against textbook.toml and a linear model."""
    ratios = []
    for plant in _chosen("debutanizer", "dryer", "exchanger", "emps", "yeast"):
        with tempfile.TemporaryDirectory() as folder:
            logs, text = _logs(plant, Path(folder)), (FIELD / plant / "model.toml").read_text()
            linear, textbook = _linear(logs), _run((FIELD / plant / "textbook.toml").read_text(), logs, 0).errors
            show(*((f"textbook.toml, {name}", error) for name, error in textbook.items()))
            outcomes = _over_seeds(plant, text, logs, linear)
            target(f"{plant}: the error over the textbook's", float(_ratios(outcomes, textbook).max()), "<=", 1.05)
            ratios.append(_ratios(outcomes, linear))
            if plant == "exchanger":
                _with_proposed_shifts(text, logs, linear, outcomes[0])
    _geometric_mean(ratios, 0.75)


def measured_from_draft() -> None:
    """Five plants with no equations: `draft`, then `identify`, against a linear model. The time is that of both."""
    ratios = []
    for plant in _chosen("debutanizer", "dryer", "exchanger", "winding", "tanks"):
        with tempfile.TemporaryDirectory() as folder:
            logs, drafted = _logs(plant, Path(folder)), Path(folder) / "drafted.toml"
            linear, (inputs, outputs) = _linear(logs), _signals(logs)
            flags = [*(f"--input={name}" for name in inputs), *(f"--output={name}" for name in outputs)]
            command = [sys.executable, "-m", "hybridloop.cli", "draft", *map(str, logs.fit), *flags, f"--out={drafted}"]
            seconds, _ = timed(subprocess.check_output, command)
            ratios.append(_ratios(_over_seeds(f"{plant}, drafted", drafted.read_text(), logs, linear, seconds), linear))
            target(f"{plant}, drafted: the error over the linear model's", float(ratios[-1].max()), "<=", 1.2)
    _geometric_mean(ratios, 0.9)


CASES = (measured_from_equations, measured_from_draft)
