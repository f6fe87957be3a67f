"""The held-out stretches in the logs' own rows, each with a model that was fitted without it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...models import Experiment, HybridloopError, Model
from ...models.simulation import DEFAULT_WARMUP, Predictor
from ..numerics.grid import Grid


@dataclass(frozen=True)
class HeldOutStretch:
    fold: int
    model: Model
    experiment: Experiment
    rows: slice


@dataclass(frozen=True)
class SoftSensorTest:
    """An inferred output, hidden on held-out data. The arrays have an entry a sample."""

    name: str
    labels: list[str]  # the experiment of each stretch
    stretches: np.ndarray
    seconds: np.ndarray  # since the experiment began
    measured: np.ndarray
    estimated: np.ndarray
    sd: np.ndarray
    free_run: np.ndarray


def stretches_of(grid: Grid, experiments: Sequence[Experiment], models: Sequence[Model]) -> list[HeldOutStretch]:
    """`models` has one for each fold."""
    found, begins = [], np.flatnonzero(grid.stretch_begins)
    for first, last in zip(begins, np.append(begins[1:], len(grid)) - 1):
        run, fold = experiments[grid.source[first]], int(grid.folds[first])
        begin = np.searchsorted(run.begun + run.seconds, grid.seconds[first])
        end = np.searchsorted(run.begun + run.seconds, grid.seconds[last], "right")
        if end > begin:
            found.append(HeldOutStretch(fold, models[fold], run, slice(int(begin), int(end))))
    return found


def free_run_errors(stretches: Sequence[HeldOutStretch], grid: Grid) -> dict[int, np.ndarray] | None:
    """By fold, what `predict` gets wrong after its warm-up: a row a sample, NaN where there is none. None if it fails."""
    errors: dict[int, list[np.ndarray]] = {}
    for stretch in stretches:
        try:
            run = Predictor(stretch.model)(stretch.experiment, DEFAULT_WARMUP, stretch.rows)
        except HybridloopError:
            return None
        predicted = np.column_stack([run[name] for name in stretch.model.spec.outputs])
        measured = grid.sensors.without_spikes(stretch.experiment.outputs[stretch.rows])
        wrong = predicted.clip(grid.sensors.low, grid.sensors.high) - measured
        errors.setdefault(stretch.fold, []).append(wrong[DEFAULT_WARMUP:])
    return {fold: np.vstack(parts) for fold, parts in errors.items()}
