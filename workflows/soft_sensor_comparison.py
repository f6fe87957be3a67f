"""Which of two models infers an output better, while it is hidden from both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..controller import estimate
from ..models import Experiment, HybridloopError, Model
from ..models.simulation import DEFAULT_WARMUP

_FEWEST_STRETCHES = 3
_FAILED = 1e100  # the error of an estimate that is missing; its square is still finite
_LEAST = np.finfo(float).tiny


@dataclass(frozen=True)
class SoftSensorComparison:
    errors: tuple[float, float]  # RMS: the challenger's, the incumbent's
    significance: float  # of the difference, in standard errors; positive if the challenger is worse
    samples: int

    @property
    def ratio(self) -> float:
        return self.errors[0] / self.errors[1]


def lost_inferences(challenger: Model, incumbent: Model) -> list[str]:
    """The inferred outputs for which only the incumbent has a trained and tested soft sensor."""
    new, old = (model.estimator.inferred if model.estimator else {} for model in (challenger, incumbent))
    return [name for name in old if name not in new]


def compare_soft_sensors(
    challenger: Model, incumbent: Model, experiments: Sequence[Experiment], rows: int
) -> dict[str, SoftSensorComparison]:
    """For each inferred output with enough samples. Errors within a stretch of `rows` count as one piece of evidence.

    The models and the experiments have their outputs in one order.
    """
    models, names = (challenger, incumbent), list(incumbent.spec.outputs)
    hidden = np.array([any(model.spec.outputs[name].inferred for model in models) for name in names], bool)
    stretches: dict[str, list[np.ndarray]] = {name: [] for name, is_hidden in zip(names, hidden) if is_hidden}
    for run in experiments:
        if np.isfinite(run.outputs[DEFAULT_WARMUP:, hidden]).any():
            squares = np.stack([_errors(model, run, hidden) ** 2 for model in models])
            for name, own in stretches.items():
                seen = np.flatnonzero(np.isfinite(run.outputs[DEFAULT_WARMUP:, names.index(name)])) + DEFAULT_WARMUP
                parts = np.split(seen, np.flatnonzero(np.diff(seen // rows)) + 1)
                own += [squares[:, part, names.index(name)] for part in parts if len(part)]
    return {name: _judged(own) for name, own in stretches.items() if len(own) >= _FEWEST_STRETCHES}


def _errors(model: Model, run: Experiment, hidden: np.ndarray) -> np.ndarray:
    try:
        found = estimate(model, replace(run, outputs=np.where(hidden, np.nan, run.outputs)))
    except HybridloopError:
        return np.full(run.outputs.shape, _FAILED)
    errors = np.column_stack([found[name] for name in model.spec.outputs]) - run.outputs
    return np.nan_to_num(errors, nan=_FAILED).clip(-_FAILED, _FAILED)


def _judged(stretches: Sequence[np.ndarray]) -> SoftSensorComparison:
    squares = np.hstack(stretches).clip(_LEAST)
    logs = np.log([stretch.mean(axis=1).clip(_LEAST) for stretch in stretches])
    gaps = logs[:, 0] - logs[:, 1]
    standard_error = max(gaps.std(ddof=1), np.finfo(float).eps) / np.sqrt(len(gaps))
    new, old = np.sqrt(squares.mean(axis=1)).tolist()
    return SoftSensorComparison((new, old), float(gaps.mean() / standard_error), squares.shape[1])
