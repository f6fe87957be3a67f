"""The soft sensor over a log."""

import tempfile
from pathlib import Path

import numpy as np

from ...models import Experiment, Model, Series
from ...models.run_warnings import run_warnings
from ...models.timeline import timeline_of
from ..service_file import EstimatorSettings
from .soft_sensor import EstimationError, SoftSensor


def estimate(model: Model, experiment: Experiment, settings: EstimatorSettings | None = None) -> Series:
    """Each row's estimate uses no later row. An output with no value at all is unmeasured.

    An output with a dead time is given as it reads, and in NAME_now as the plant is.
    """
    spec, settings = model.spec, settings or EstimatorSettings()
    timeline, names = timeline_of(experiment, model.timing), [*spec.reported, *settings.parameters]
    measured = [name for name, values in zip(spec.outputs, experiment.outputs.T) if np.isfinite(values).any()]
    steps, channels = np.diff(timeline.seconds, prepend=0), timeline.channels
    with tempfile.TemporaryDirectory() as cache:
        sensor = SoftSensor(model, measured, settings, names, {}, float(steps[:20].max()) or 1.0, Path(cache))
    sensor.at_start = not experiment.begun
    outputs = np.full((len(steps), len(spec.outputs)), np.nan)
    outputs[timeline.rows] = experiment.outputs
    late = {name: index for index, name in enumerate(spec.outputs) if model.timing.output_delays[index]}
    values, sd = np.empty((2, len(steps), len(names) + len(late)))
    vectors, rejected = np.empty((len(steps), sensor.model.size)), 0
    for row, seconds in enumerate(steps):
        try:
            result = sensor.step(seconds, channels[max(row - 1, 0)], channels[row], outputs[row])
        except EstimationError as error:
            raise EstimationError(
                f"{experiment.name}, row {np.searchsorted(timeline.rows, row) + 1}: {error}"
            ) from None
        assert sensor.belief
        values[row, : len(names)], sd[row, : len(names)], vectors[row] = result.values, result.sd, sensor.belief.mean
        for column, index in enumerate(late.values(), len(names)):
            values[row, column], sd[row, column] = sensor.reading(index)
        rejected += int(result.rejected.sum())
    labels = [*(f"{name}_now" if name in late else name for name in names), *late]
    columns = dict(zip(labels, values[timeline.rows].T))
    for name, spread in zip(labels, sd[timeline.rows].T):
        columns.setdefault(f"{name}_sd", spread)
    states, offsets = np.split(vectors[timeline.rows], [sensor.model.count], axis=1)
    notes = run_warnings(model, states, channels[timeline.rows], dict(zip(sensor.model.names, offsets.T)))
    if rejected:
        notes.append(f"{rejected} lone outliers were left out.")
    return Series(experiment.time, columns, experiment.utc, notes)
