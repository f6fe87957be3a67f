"""The soft sensor over a log."""

import tempfile
from pathlib import Path

import numpy as np

from ...models import Experiment, Model, Series
from ..service_file import EstimatorSettings
from .soft_sensor import EstimationError, SoftSensor


def estimate(model: Model, experiment: Experiment, settings: EstimatorSettings | None = None) -> Series:
    """Each row's estimate uses no later row. An output with no value at all is unmeasured."""
    spec, settings = model.spec, settings or EstimatorSettings()
    run = experiment.delayed(spec)
    names = [*spec.reported, *settings.parameters]
    measured = [name for name, values in zip(spec.outputs, run.outputs.T) if np.isfinite(values).any()]
    steps = np.diff(run.seconds, prepend=0)
    with tempfile.TemporaryDirectory() as cache:
        sensor = SoftSensor(model, measured, settings, names, {}, float(steps[:20].max()) or 1.0, Path(cache))
    values, sd = np.empty((2, len(run), len(names)))
    rejected = 0
    for row, seconds in enumerate(steps):
        try:
            result = sensor.step(seconds, run.inputs[max(row - 1, 0)], run.inputs[row], run.outputs[row])
        except EstimationError as error:
            raise EstimationError(f"{run.name}, row {row + 1}: {error}") from None
        values[row], sd[row] = result.values, result.sd
        rejected += int(result.rejected.sum())
    columns = dict(zip(names, values.T))
    for name, spread in zip(names, sd.T):
        columns.setdefault(f"{name}_sd", spread)
    return Series(run.time, columns, run.utc, [f"{rejected} lone outliers were left out."] * bool(rejected))
