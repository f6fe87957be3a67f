"""Readings at a sensor's limit, which say only that the true value is there or beyond."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...models import Experiment, ModelFile
from ...models.model_file import Output, State
from ..numerics.sensors import Sensors
from .fitting import FLOOR, Fitter
from .records import Samples
from .search import Chosen

_MOST_ROUNDS = 30
_ROUNDING = 1e-9  # in standard deviations; averaged rows miss a limit by this


def with_sensor_limits(spec: ModelFile, experiments: Sequence[Experiment]) -> tuple[ModelFile, list[str]]:
    """With `min` and `max` where `identify` would see an output pile up, and a warning for each."""
    # Noise is told from the signal only in a model with states, which the draft will have.
    sensors = Sensors.of(spec.model_copy(update={"states": {"x": State(rate="0")}}), experiments)
    tables, warnings = {}, []
    for (name, table), low, high in zip(spec.outputs.items(), sensors.low.tolist(), sensors.high.tolist()):
        found = {key: limit for key, limit in (("min", low), ("max", high)) if limit != getattr(table, key)}
        tables[name] = table.model_copy(update=found)
        warnings += [
            f"{name} piles up at {limit:g}, so it got that as its `{key}`. Remove it if the sensor can read beyond."
            for key, limit in found.items()
        ]
    return spec.model_copy(update={"outputs": tables}), warnings


def uncensored(chosen: Chosen, table: Output) -> Samples | None:
    """Each saturated reading becomes the model's value, where that lies beyond. None if there is no such reading."""
    samples, fit = chosen.fitter.samples, chosen.linear.fit
    read, (low, high) = samples.values, samples.scale.standard(np.array([table.min, table.max]))
    least, most = np.where(read <= low + _ROUNDING, -np.inf, read), np.where(read >= high - _ROUNDING, np.inf, read)
    if (least == most).all():
        return None
    for _ in range(_MOST_ROUNDS):
        before, samples = samples, replace(samples, values=(samples.values - fit.residuals).clip(least, most))
        if np.abs(samples.values - before.values).max() ** 2 < FLOOR:
            break
        fit = Fitter(samples).fitted(fit.structure, fit.noise, steps=1)
    return samples
