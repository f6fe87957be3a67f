"""How far the filter may believe its sensors, by its error on the outputs that are hidden from it.

The likelihood rewards following each sensor closely. Where the equations are wrong, that can drag the hidden values far
from the truth. So the sensors' errors are widened, at the most until the filter is all but the free run.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...controller.estimation.soft_sensor import EstimationError
from ...models import Model
from ..numerics.floors import above_zero
from .corrections import TIE
from .error_model import Levels
from .replay import Run, cautious_filter, replay

_WIDENINGS = (0.0, 1.0, 4.0, 16.0)  # in the sensor's held-out errors


def with_tested_trust(
    levels: Levels, models: Mapping[int, Model], runs: Sequence[Run], jobs: Sequence[Sequence[str]]
) -> Levels:
    """Each of the `jobs` lists the sensors that the filter sees. It runs as in the service, with all that adapts."""
    model, truth = next(iter(models.values())), np.vstack([run.scored for run in runs])
    names = list(model.spec.outputs)
    hidden = {tuple(seen): np.isfinite(truth).any(axis=0) & ~np.isin(names, seen) for seen in jobs if seen}
    hidden = {seen: columns for seen, columns in hidden.items() if columns.any()}
    sensors = [name for name in names if name in levels.errors and any(name in seen for seen in hidden)]
    if not sensors:
        return levels
    filters = {fold: cautious_filter(levels.on(own), sensors, True) for fold, own in models.items()}

    def widened(factor: float) -> Levels:
        errors, misfits = dict(levels.errors), model.scores["validation_rmse"]
        for name in sensors:
            errors[name] = replace(errors[name], sd=math.hypot(errors[name].sd, factor * misfits[name]))
        return Levels(errors, levels.noise)

    def hidden_error(tried: Levels) -> float:
        """The geometric mean of the RMS errors."""
        for sensor in filters.values():
            sensor.use_levels(tried.errors, tried.noise)
        squares = []
        for seen, columns in hidden.items():
            try:
                estimates = np.vstack([replay(filters[run.fold], run, seen)["outputs"] for run in runs])
            except EstimationError:
                return math.inf
            squares.extend(np.nanmean((estimates - truth)[:, columns] ** 2, axis=0))
        return math.exp(np.log(above_zero(np.array(squares))).mean() / 2)

    errors = [hidden_error(widened(factor)) for factor in _WIDENINGS]
    return widened(next(factor for factor, error in zip(_WIDENINGS, errors) if error <= TIE * min(errors)))
