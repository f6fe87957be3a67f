"""Experiments laid end to end on the time grid that identification works on.

Dense logs are averaged onto fewer rows, as far as that loses nothing; sparse ones get rows in between.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ...models import Experiment, ModelFile
from ...models.channels import Timing
from ...models.series import held_means
from ...models.simulation import DEFAULT_WARMUP
from ...models.timeline import mean_channels, timeline_of
from .repeats import with_their_repeats
from .sensors import Sensors

_TARGET_ROWS = 1500
_MIN_ROWS = 56
FOLDS = 3
_ROUNDING = 1e-9
_SLIVER = 0.2  # of a fold
_MOST_WARM_UP = 0.1  # of a stretch's measured rows, so that a batch with few samples keeps most of them for the test
_BY_ROW = ("experiment", "seconds", "inputs", "sampled_inputs", "outputs", "counts")


@dataclass(frozen=True)
class Grid:
    names: list[str]
    sensors: Sensors
    experiment: np.ndarray  # index into names
    seconds: np.ndarray  # since the experiment began
    inputs: np.ndarray  # the channels: their means until the next row
    sampled_inputs: np.ndarray  # while the outputs were sampled
    outputs: np.ndarray
    counts: np.ndarray  # samples averaged into each output value
    source: np.ndarray  # index into the experiments that it was laid out from
    dynamic: bool = True  # whether the model has states

    def __len__(self) -> int:
        return len(self.seconds)

    @cached_property
    def first(self) -> np.ndarray:
        return np.diff(self.experiment, prepend=-1) != 0

    @cached_property
    def steps(self) -> np.ndarray:
        """Seconds to the next row; zero at the end of an experiment."""
        return np.append(np.where(self.first[1:], 0, np.diff(self.seconds)), 0)

    @cached_property
    def duration(self) -> float:
        """Of a typical experiment."""
        return float(self.steps.sum() / self.first.sum()) or 1.0

    @cached_property
    def seen(self) -> np.ndarray:
        return np.isfinite(self.outputs)

    @cached_property
    def noise(self) -> np.ndarray:
        """Standard deviation of each output value."""
        single = np.hypot(self.sensors.noise, self.sensors.relative * np.nan_to_num(self.outputs))
        return np.hypot(single / np.sqrt(np.maximum(self.counts, 1)), 5e-4 * self.sensors.spread)

    def rows_of_experiments(self) -> list[np.ndarray]:
        return np.split(np.arange(len(self)), np.flatnonzero(self.first)[1:])

    def misfit(self, predicted: np.ndarray) -> np.ndarray:
        """Prediction less measurement; zero where nothing was measured, or where a saturated sensor cannot object."""
        error = predicted - self.outputs
        excused = ((self.outputs >= self.sensors.high) & (error > 0)) | (
            (self.outputs <= self.sensors.low) & (error < 0)
        )
        return np.where(self.seen & ~excused, error, 0)

    @cached_property
    def folds(self) -> np.ndarray:
        """The fold that holds out each row: whole experiments if there are enough, else contiguous parts of the data."""
        measured = self.counts > 0  # Unlike `seen`, it is the same in `for_scoring`.
        samples = (measured / measured.sum(axis=0).clip(1)).sum(axis=1)
        if self.folds_are_experiments:
            folds, loads = np.empty(len(self), int), np.zeros(FOLDS)
            alone = self.rows_of_experiments()
            together = with_their_repeats(alone, self.seconds, self.inputs)
            for rows in together if len(together) >= FOLDS else alone:
                folds[rows] = fold = loads.argmin()
                loads[fold] += samples[rows].sum()
            return folds
        folds = (FOLDS * (np.cumsum(samples) - samples) / samples.sum() + _ROUNDING).astype(int).clip(0, FOLDS - 1)
        for rows in self.rows_of_experiments():
            # A sliver of an experiment is no test of a free run, so it goes with the rest.
            counts = np.bincount(folds[rows])
            slivers = counts[folds[rows]] < _SLIVER * np.bincount(folds)[folds[rows]]
            folds[rows[slivers]] = counts.argmax()
        return folds

    @property
    def folds_are_experiments(self) -> bool:
        return int(self.first.sum()) >= FOLDS

    @cached_property
    def stretch_begins(self) -> np.ndarray:
        """Marks the first row of each stretch that is held out in one piece."""
        return self.first | (np.diff(self.folds, prepend=-1) != 0)

    @cached_property
    def warm_up(self) -> np.ndarray:
        """Marks the first rows of each stretch. As in `predict`, they set its start, so they are not scored."""
        marks = np.zeros(len(self), bool)
        for rows in np.split(np.arange(len(self)), np.flatnonzero(self.stretch_begins)[1:]):
            measured = rows[self.seen[rows].any(axis=1)]
            if self.dynamic and len(measured):
                samples, most = np.cumsum(self.counts[measured].max(axis=1)), int(_MOST_WARM_UP * len(measured)) or 1
                count = min(int(np.searchsorted(samples, DEFAULT_WARMUP)) + 1, most)
                marks[rows[0] : measured[count - 1] + 1] = True
        return marks

    @cached_property
    def for_scoring(self) -> "Grid":
        """Without the measurements of the warm-up rows, unless an output has no others."""
        hidden = self.warm_up[:, None] & self.seen[~self.warm_up].any(axis=0)
        return replace(self, outputs=np.where(hidden, np.nan, self.outputs))

    def excerpt(self, max_rows: int) -> tuple["Grid", np.ndarray]:
        """Evenly spaced stretches, each as an experiment of its own, and the rows that they came from."""
        if len(self) <= max_rows:
            return self, np.arange(len(self))
        starts = np.linspace(0, len(self) - max_rows // 6, 6).astype(int)
        rows = np.unique(starts[:, None] + np.arange(max_rows // 6))
        begins = self.first[rows] | (np.diff(rows, prepend=-2) > 1)
        parts = {key: getattr(self, key)[rows] for key in _BY_ROW} | {
            "experiment": np.cumsum(begins) - 1,
            "source": self.source[rows],
        }
        return replace(self, names=[self.names[i] for i in self.experiment[rows][begins]], **parts), rows


@dataclass(frozen=True)
class _Run:
    """An experiment as the plant felt it, with each reading at the moment that it shows. The time is no channel yet."""

    seconds: np.ndarray
    inputs: np.ndarray
    sampled_inputs: np.ndarray
    outputs: np.ndarray

    @classmethod
    def of(cls, experiment: Experiment, timing: Timing) -> "_Run":
        timeline, driven = timeline_of(experiment, timing, switches=False), slice(len(timing.sources))
        means = mean_channels(experiment, timing, timeline)
        return cls(
            timeline.seconds, means[:, driven], timeline.channels[:, driven], timeline.placed(experiment.outputs)
        )

    def __len__(self) -> int:
        return len(self.seconds)


def lay_out(
    spec: ModelFile,
    experiments: Sequence[Experiment],
    thin: bool = True,
    least_rows: int = _MIN_ROWS,
) -> Grid:
    """A dead time that is a parameter is taken at its guess."""
    sensors = Sensors.of(spec, experiments)
    if spec.states:
        experiments = [replace(run, outputs=sensors.without_spikes(run.outputs)) for run in experiments]
    timing = spec.timing()
    runs = [_Run.of(experiment, timing) for experiment in experiments]
    stride = min(sum(map(len, runs)) // _TARGET_ROWS, max(map(len, runs)) // 100) if spec.states and thin else 1
    parts = [_thinned(run, stride, sensors) for run in runs]
    if spec.states:
        parts = [_subdivided(part, least_rows) for part in parts]
    for index, (part, experiment) in enumerate(zip(parts, experiments)):
        part["experiment"], part["seconds"] = np.full(len(part["seconds"]), index), part["seconds"] + experiment.begun
        part |= {key: timing.with_clock(part[key], part["seconds"]) for key in ("inputs", "sampled_inputs")}
    joined = {key: np.concatenate([part[key] for part in parts]) for key in _BY_ROW}
    return Grid(
        [run.name for run in experiments], sensors, **joined, source=joined["experiment"], dynamic=bool(spec.states)
    )


def _thinned(run: _Run, stride: int, sensors: Sensors) -> dict[str, np.ndarray]:
    """Intervals are halved wherever a straight line across one misses the measurements by more than their noise."""
    knots, seen = _knots(run, stride), np.isfinite(run.outputs)
    allowed = 1.1 * np.hypot(sensors.scatter, sensors.relative * run.outputs) ** 2 + (0.02 * sensors.spread) ** 2
    while True:
        part, coarse = _averaged(run, knots), np.zeros(len(knots), bool)
        for output, means in enumerate(part["outputs"].T):
            if (known := np.isfinite(means)).any():
                line = np.interp(run.seconds, part["seconds"][known], means[known])
                squares = np.add.reduceat(
                    np.nan_to_num((line - run.outputs[:, output]) ** 2 / allowed[:, output]), knots
                )
                count = np.add.reduceat(seen[:, output].astype(int), knots)
                coarse |= squares > count + 4 * np.sqrt(2 * count)
        middles = ((knots[:-1] + knots[1:]) // 2)[coarse[:-1] & (np.diff(knots) > 1)]
        if not len(middles):
            return part
        knots = np.union1d(knots, middles)


def _knots(run: _Run, stride: int) -> np.ndarray:
    """Every `stride`-th row, closer after a step in an input, and each row that holds a rare sample."""
    if stride <= 1:
        return np.arange(len(run))
    jumps = np.abs(np.diff(run.inputs, axis=0)) > 0.03 * np.ptp(run.inputs, axis=0)
    jumps = jumps[:, jumps.sum(axis=0) < len(run) / stride / 2]
    starts = np.concatenate([[0], np.flatnonzero(jumps.any(axis=1)) + 1, [len(run) - 1]])
    knots = [starts]
    for begin, end in pairwise(starts):
        early = np.array([stride // 8, stride // 4, stride // 2] if stride >= 8 else [0])
        knots += [begin + early[begin + early < end], np.arange(begin, end - stride // 2, stride)]
    seen = np.isfinite(run.outputs)
    knots.append(np.flatnonzero(seen[:, seen.sum(axis=0) < len(run) / stride].any(axis=1)))
    return np.unique(np.concatenate(knots))


def _averaged(run: _Run, knots: np.ndarray) -> dict[str, np.ndarray]:
    seconds = run.seconds[knots]
    if len(knots) == len(run):
        counts = np.isfinite(run.outputs).astype(float)
        return dict(zip(_BY_ROW[1:], (seconds, run.inputs, run.sampled_inputs, run.outputs, counts)))
    # A window that is symmetric in time leaves a slope unbiased.
    gaps = np.diff(seconds)
    reach = np.minimum(np.append(0, gaps), np.append(gaps, 0)) * 0.499
    begin, end = np.searchsorted(run.seconds, seconds - reach), np.searchsorted(run.seconds, seconds + reach, "right")

    def window_sums(values: np.ndarray) -> np.ndarray:
        running = np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0)])
        return running[end] - running[begin]

    counts = window_sums(np.isfinite(run.outputs))
    inputs = run.inputs[knots]
    for index, values in enumerate(run.inputs.T):
        inputs[:-1, index] = held_means(run.seconds, values[:-1], seconds)
    sampled_inputs = (
        run.sampled_inputs[0] + window_sums(run.sampled_inputs - run.sampled_inputs[0]) / (end - begin)[:, None]
    )
    means = window_sums(np.nan_to_num(run.outputs)) / np.where(counts > 0, counts, np.nan)
    # Rounding in the running sum must not move a saturated reading off its limit.
    means = np.where(np.isclose(means, run.outputs[knots], rtol=1e-9, atol=0), run.outputs[knots], means)
    return dict(zip(_BY_ROW[1:], (seconds, inputs, sampled_inputs, means, counts)))


def _subdivided(part: dict[str, np.ndarray], least_rows: int) -> dict[str, np.ndarray]:
    gaps = np.diff(part["seconds"])
    if not len(gaps):
        return part
    longest = min(part["seconds"][-1] / least_rows, 3 * np.quantile(gaps, 0.9))
    pieces = np.append(np.minimum(np.ceil(gaps / longest - 1e-6), 200), 1).astype(int).clip(1)
    rows = np.repeat(np.arange(len(pieces)), pieces)
    within = np.arange(len(rows)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    finer = {key: values[rows] for key, values in part.items()}
    finer["seconds"] = finer["seconds"] + np.append(gaps, 0)[rows] * within / pieces[rows]
    finer["outputs"][within > 0], finer["counts"][within > 0] = np.nan, 0
    return finer
