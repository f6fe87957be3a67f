"""An experiment as the plant felt it: dead times turn into rows of their own, so they are exact."""

from dataclasses import dataclass

import numpy as np

from .channels import SAME_MOMENT, Timing
from .series import Experiment, held_means


@dataclass(frozen=True)
class Timeline:
    seconds: np.ndarray  # since the experiment's first row
    channels: np.ndarray  # at each row
    rows: np.ndarray  # where each row of the log stands
    reading_rows: np.ndarray  # by row of the log and by output: the row that the reading shows

    def readings(self, values: np.ndarray) -> np.ndarray:
        """What the log would show of outputs that have these values on the timeline."""
        return np.take_along_axis(values, self.reading_rows, axis=0)

    def placed(self, outputs: np.ndarray) -> np.ndarray:
        """The log's first rows of readings, each at the row that it shows. Of several on one row, the last stands."""
        table = np.full((len(self.seconds), outputs.shape[1]), np.nan)
        rows, columns = np.nonzero(np.isfinite(outputs))
        table[self.reading_rows[rows, columns], columns] = outputs[rows, columns]
        return table


def timeline_of(experiment: Experiment, timing: Timing, rows: slice = slice(None), switches: bool = True) -> Timeline:
    """For some `rows` of the log; inputs from before them still act. Before the log, the plant stood as at its start.

    With `switches` there is a row wherever a channel changes, so that each holds until the next row.
    """
    logged, slack = experiment.seconds[rows], _slack(experiment)
    shown = np.maximum(logged[:, None] - timing.output_delays, 0)
    extra = [shown[:, timing.output_delays > 0].ravel()]
    for source, delay in zip(timing.sources, timing.delays):
        if delay and switches:
            extra.append(experiment.seconds[1:][np.diff(experiment.inputs[:, source]) != 0] + delay)
    begin = shown.min(initial=logged[0])
    if begin < logged[0]:
        extra.append(experiment.seconds[: rows.start])
    new = np.sort(np.concatenate(extra))
    new = new[(begin <= new) & (new < logged[-1]) & (np.diff(new, prepend=-np.inf) > slack)]
    new = new[np.searchsorted(logged, new - slack) == np.searchsorted(logged, new + slack)]
    seconds = np.sort(np.concatenate([logged, new]))
    if timing.longest:
        driven = timing.felt(experiment.seconds, experiment.inputs, seconds, slack)
        own, reading_rows = np.searchsorted(seconds, logged), np.searchsorted(seconds, shown - slack)
    else:
        driven, own = experiment.inputs[rows][:, timing.sources], np.arange(len(logged))
        reading_rows = np.broadcast_to(own[:, None], shown.shape)
    return Timeline(seconds, timing.with_clock(driven, experiment.begun + seconds), own, reading_rows)


def mean_channels(experiment: Experiment, timing: Timing, timeline: Timeline) -> np.ndarray:
    """For a timeline without switches: each channel's mean until the next row. The time stays that of the row."""
    means = timeline.channels.copy()
    for index, (source, delay) in enumerate(zip(timing.sources, timing.delays)):
        if delay and len(experiment) > 1:
            means[:-1, index] = held_means(experiment.seconds, experiment.inputs[:-1, source], timeline.seconds - delay)
    return means


def _slack(experiment: Experiment) -> float:
    return SAME_MOMENT * float(np.median(np.diff(experiment.seconds[:100]))) if len(experiment) > 1 else 0.0
