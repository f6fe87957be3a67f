"""The error model, and then each inferred output, hidden as it will be in operation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...controller.estimation.inference import lagged
from ...controller.estimation.soft_sensor import EstimationError
from ...models import Experiment, Model
from ...models.trained_estimator import Fallback, Inference, Signal
from ..numerics.grid import FOLDS
from ..results.assembly import held_out_stretches
from ..results.held_out import SoftSensorTest
from ..steps.step4_fine_tuning import Tuned
from .calibration import calibrate
from .corrections import FILTER, FREE_RUN, REGRESSION, Samples, combined, methods, plain
from .error_model import fit_error_model
from .replay import Run, cautious_filter, dense_outputs, replay, runs_of
from .trust import with_tested_trust

_LAGS, _LONGEST_LAG = 6, 0.1  # The slowest, as a share of a stretch: a slower one would be a trend to the regression.
_MARGIN = 0.25  # of a signal's range in training: so far beyond it, the equations have taken over from what was learned
_PATIENCE = 10  # steps for which a sensor may be missing, unless the logs had longer gaps
_FEWEST_SAMPLES = 5


def with_soft_sensor(
    model: Model, tuned: Tuned, experiments: Sequence[Experiment]
) -> tuple[Model, list[SoftSensorTest], list[str]]:
    """The model with its trained estimator, each inferred output's test, and warnings."""
    stretches = held_out_stretches(model, tuned, experiments, [tuned.chosen] * FOLDS)
    runs, models = runs_of(stretches, tuned.grid.sensors), {one.fold: one.model for one in stretches}
    names = list(model.spec.outputs)
    counts = dict(zip(names, np.isfinite(np.vstack([run.scored for run in runs])).sum(axis=0)))
    marked = [name for name, table in model.spec.outputs.items() if table.inferred]
    inferred = [name for name in marked if counts[name] >= _FEWEST_SAMPLES]
    warnings = [
        f"{name} is marked `inferred`, but the logs hold too few values of it to train and test its soft sensor."
        for name in marked
        if name not in inferred
    ]
    dense, measured = dense_outputs(names, runs), [name for name in names if counts[name]]
    online = [name for name in dense if name not in marked]
    # An inferred output may be hidden with all the others, or alone. And its sensors may fail.
    situations = {name: _distinct([[other for other in dense if other != name], online, []]) for name in inferred}
    jobs = _distinct([measured, dense, *(seen for own in situations.values() for seen in own if seen)])
    try:
        levels = with_tested_trust(fit_error_model(models, runs, jobs, not tuned.restarts), models, runs, jobs)
        model = levels.on(model)
        if not inferred:
            return model, [], warnings
        model, tests = _with_inferences(model, {f: levels.on(m) for f, m in models.items()}, runs, situations, dense)
    except EstimationError as error:
        return (
            model,
            [],
            [*warnings, f"The soft sensor could not be trained, as its filter fails on these logs. {error}"],
        )
    return model, tests, warnings


def _distinct(lists: Sequence[Sequence[str]]) -> list[list[str]]:
    return [list(one) for one in dict.fromkeys(map(tuple, lists))]


def _with_inferences(
    model: Model,
    models: Mapping[int, Model],
    runs: Sequence[Run],
    situations: Mapping[str, list[list[str]]],
    dense: Sequence[str],
) -> tuple[Model, list[SoftSensorTest]]:
    assert model.estimator
    names, steps = list(model.spec.outputs), np.concatenate([run.steps[1:] for run in runs])
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    longest = max(_LONGEST_LAG * float(np.mean([np.ptp(run.seconds) for run in runs])), 2 * step)
    lags = np.geomspace(step, longest, _LAGS).tolist()
    # A reading with a dead time is not there yet when the correction needs it.
    read = [name for name in dense if not model.timing.output_delays[names.index(name)]]
    results = {}
    for seen in _distinct([seen for own in situations.values() for seen in own]):
        filters = {fold: cautious_filter(own, seen, True) for fold, own in models.items()}
        results[tuple(seen)] = [replay(filters[run.fold], run, seen) for run in runs]
    signals = _signals(model, runs, list(results.values()), read)
    inferences: dict[str, list[Inference]] = {}
    scores: dict[str, dict[str, Any]] = {}
    tests = []
    for name, own in situations.items():
        for seen in own:
            inference, test, score = _infer(model, name, seen, runs, results[tuple(seen)], signals, lags)
            if name not in inferences:
                tests.append(test)
                scores[name] = score | {"with_fewer_sensors": []}
            else:
                scores[name]["with_fewer_sensors"].append(score)
            inferences.setdefault(name, []).append(inference)
    gaps = [np.diff(run.seconds[np.isfinite(run.outputs[:, names.index(name)])]) for run in runs for name in read]
    patience = float(np.concatenate([[_PATIENCE * step], *gaps]).max())
    warm_up = min(float(run.seconds[run.warm_up] - run.seconds[0]) for run in runs)
    estimator = replace(
        model.estimator, signals=signals, lags=lags, patience=patience, inferred=inferences, warm_up=warm_up
    )
    return replace(model, estimator=estimator, scores={**model.scores, "soft_sensors": scores}), tests


def _values(model: Model, signals: Sequence[Signal], run: Run, readings: np.ndarray, free: np.ndarray) -> np.ndarray:
    tables = {"input": run.channels, "reading": readings, "residual": readings - free}
    table = np.empty((len(run.seconds), len(signals)))
    for index, one in enumerate(signals):
        place = list(model.spec.inputs if one.kind == "input" else model.spec.outputs).index(one.name)
        table[:, index] = tables[one.kind][:, place].clip(one.low, one.high)
    return table


def _signals(
    model: Model, runs: Sequence[Run], results: Sequence[Sequence[Mapping[str, np.ndarray]]], read: Sequence[str]
) -> list[Signal]:
    signals = [Signal("input", name, -np.inf, np.inf) for name in model.spec.inputs]
    signals += [Signal(kind, name, -np.inf, np.inf) for name in read for kind in ("reading", "residual")]
    table = np.vstack(
        [_values(model, signals, run, run.outputs, out["free"]) for own in results for run, out in zip(runs, own)]
    )
    lows, highs = np.nanmin(table, axis=0), np.nanmax(table, axis=0)
    return [
        replace(signal, low=low - margin, high=high + margin, margin=margin)
        for signal, low, high, margin in zip(
            signals, lows.tolist(), highs.tolist(), (_MARGIN * (highs - lows)).tolist()
        )
    ]


def _infer(
    model: Model,
    name: str,
    seen: Sequence[str],
    runs: Sequence[Run],
    results: Sequence[Mapping[str, np.ndarray]],
    signals: Sequence[Signal],
    lags: Sequence[float],
) -> tuple[Inference, SoftSensorTest, dict[str, Any]]:
    own = list(model.spec.outputs).index(name)
    usable = np.array([signal.kind == "input" or signal.name in seen for signal in signals], bool)
    stages = np.concatenate(
        [
            lagged(_values(model, signals, run, out["accepted"], out["free"]), run.steps, lags)
            for run, out in zip(runs, results)
        ]
    )
    truth, seconds = np.concatenate([run.scored[:, own] for run in runs]), np.concatenate([run.seconds for run in runs])
    number = np.repeat(np.arange(len(runs)), [len(run.seconds) for run in runs])
    rows = np.isfinite(truth)
    # A sensor that was silent when most samples were taken cannot be learned from.
    usable &= np.isfinite(stages[rows, :, 0]).mean(axis=0) > 0.5
    rows &= np.isfinite(stages[:, usable, 0]).all(axis=1)
    free, filtered = (np.concatenate([out[key][:, own] for out in results])[rows] for key in ("free", "outputs"))
    folds, residual = (
        np.array([run.fold for run in runs])[number[rows]],
        np.array([s.kind == "residual" for s in signals], bool),
    )
    samples = Samples(truth[rows], folds, free, filtered, stages[rows], residual, usable)
    tried = methods(samples)
    best, equations = combined(samples, tried), plain(tried)
    errors = truth[rows] - best.held_out
    calibration = calibrate(best.held_out, errors, seconds[rows], number[rows])
    sizes = calibrate(equations.held_out, truth[rows] - equations.held_out, seconds[rows], number[rows])
    fallback = Fallback(equations.free, equations.filtered, sizes.floor, sizes.proportional)
    sd = np.hypot(calibration.floor, calibration.proportional * best.held_out)
    used = {signal.name for signal, weights in zip(signals, best.weights) if signal.kind != "input" and weights.any()}
    reads = [other for other in seen if other in used or (best.filtered and any(s.name == other for s in signals))]
    rmse = {method.label: method.rmse for method in tried}
    score = {
        "chosen": best.label,
        "sensors": list(seen),
        "rmse": best.rmse,
        "spread": float(truth[rows].std()),
        "within_two_sd": float(np.mean(np.abs(errors) <= 2 * sd)),
        "samples": int(rows.sum()),
        "simpler": {label: rmse[label] for label in (FREE_RUN, FILTER, REGRESSION) if label in rmse},
    }
    labels = [run.name for run in runs]
    test = SoftSensorTest(name, labels, number[rows], seconds[rows], truth[rows], best.held_out, sd, free)
    weights = best.weights.tolist()
    return Inference(reads, best.free, best.filtered, best.offset, weights, *calibration, fallback), test, score
