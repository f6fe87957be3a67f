"""The logs on even rows and without units, which is all that the search sees."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...models import Experiment
from ...models.compression import is_held
from ...models.series import held_means
from ...models.simulation import DEFAULT_WARMUP

FOLDS = 4
_MOST_FOLDS = 32
_MOST_IN_A_FOLD = 0.6  # of an input's moves, so that enough are left to learn from when it is held out
_MOST_ROWS = 6000  # Longer logs are averaged, which bounds the time of a search.
_WARM_UP_SHARE = 0.1  # of a stretch's samples, so that a rare output keeps most of them for the test
_LONGEST_DELAY, _LONGEST_LAG = 0.15, 0.5  # of the longest run; beyond that it shows too little of a response


@dataclass(frozen=True)
class Scale:
    mean: float
    sd: float
    low: float
    high: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Scale":
        low, high = float(values.min()), float(values.max())
        return cls(float(values.mean()), float(values.std()) if low < high else 0.0, low, high)

    def standard(self, values: np.ndarray) -> np.ndarray:
        return (values - self.mean) / self.sd if self.sd else np.zeros_like(values)


@dataclass(frozen=True)
class Sampling:
    """How an output is logged."""

    scale: Scale
    interval: float  # the usual seconds between its samples
    held: bool  # whether it repeats each result until the next

    @classmethod
    def of(cls, experiments: Sequence[Experiment], output: int, scale: Scale) -> "Sampling":
        seen = [np.isfinite(run.outputs[:, output]) for run in experiments]
        gaps = np.concatenate([np.diff(run.seconds[rows]) for run, rows in zip(experiments, seen)])
        values = np.concatenate([run.outputs[rows, output] for run, rows in zip(experiments, seen)])
        interval = np.median(gaps) if len(gaps) else max(run.seconds[-1] for run in experiments)
        return cls(scale, float(interval), is_held(values))


@dataclass(frozen=True)
class Rows:
    """The inputs' means over even rows, in standard deviations."""

    seconds: float  # of a row
    logged: float  # seconds of a row of the log
    scales: list[Scale]
    runs: list[np.ndarray]

    @classmethod
    def of(cls, experiments: Sequence[Experiment]) -> "Rows":
        logged = float(f"{np.median(np.concatenate([np.diff(run.seconds) for run in experiments])):.6g}")
        merged = int(np.ceil(sum(run.seconds[-1] for run in experiments) / logged / _MOST_ROWS))
        step = logged * merged
        scales = [Scale.of(column) for column in np.vstack([run.inputs for run in experiments]).T]
        runs = []
        for run in experiments:
            edges = step * np.arange(max(round(run.seconds[-1] / step), 1) + 2)
            own = np.append(run.seconds, edges[-1] + step)
            runs.append(np.array([held_means(own, s.standard(u), edges) for s, u in zip(scales, run.inputs.T)]))
        return cls(step, logged, scales, runs)

    @property
    def as_logged(self) -> bool:
        return self.seconds == self.logged

    def largest_change(self, index: int, seconds: float) -> float:
        """Of an input within so long, in its own unit."""
        apart = int(np.ceil(round(seconds / self.seconds, 6)))
        changes = [np.abs(run[index, apart:] - run[index, :-apart]).max(initial=0) for run in self.runs]
        return float(max(changes)) * self.scales[index].sd or np.inf

    @cached_property
    def lengths(self) -> list[int]:
        return [run.shape[1] for run in self.runs]

    @property
    def longest_delay(self) -> int:
        return int(_LONGEST_DELAY * max(self.lengths))

    @property
    def longest_lag(self) -> float:
        return _LONGEST_LAG * max(self.lengths)


@dataclass(frozen=True)
class Samples:
    """One output's readings, in standard deviations, each at its own time."""

    rows: Rows
    scale: Scale
    run: np.ndarray
    at: np.ndarray  # rows since its run began
    values: np.ndarray

    @classmethod
    def of(cls, rows: Rows, experiments: Sequence[Experiment], output: int) -> "Samples":
        parts = []
        for index, run in enumerate(experiments):
            seen = np.isfinite(run.outputs[:, output])
            at, values = run.seconds[seen] / rows.seconds, run.outputs[seen, output]
            if not rows.as_logged:
                _, group, counts = np.unique(at.round(), return_inverse=True, return_counts=True)
                at, values = np.bincount(group, at) / counts, np.bincount(group, values) / counts
            parts.append((np.full(len(at), index), at, values))
        runs, at, values = map(np.concatenate, zip(*parts))
        scale = Scale.of(values)
        return cls(rows, scale, runs, at, scale.standard(values))

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def places(self) -> np.ndarray:
        """Among the rows of all runs, laid end to end."""
        lengths = np.array(self.rows.lengths)
        return np.asarray((np.cumsum(lengths) - lengths)[self.run] + np.minimum(self.at, lengths[self.run] - 1))

    def read(self, signal: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(self.places, np.arange(len(signal)), signal))

    @cached_property
    def folds(self) -> np.ndarray:
        """As long as they can be. Inputs that were stepped one after another need shorter ones."""
        moves = np.hstack([np.abs(np.diff(run, prepend=run[:, :1])) for run in self.rows.runs])
        sample = np.searchsorted(self.places, np.arange(moves.shape[1])).clip(max=len(self) - 1)
        count = FOLDS
        while True:
            folds = np.arange(len(self)) * count // len(self)
            spread = all(np.bincount(folds[sample], row).max() <= _MOST_IN_A_FOLD * row.sum() for row in moves)
            if spread or 2 * count > min(_MOST_FOLDS, len(self) / FOLDS):
                return folds
            count *= 2

    @cached_property
    def stretches(self) -> list[tuple[np.ndarray, int]]:
        """The samples that are held out in one piece, and how many of them set its start, as in `predict`."""
        cuts = np.flatnonzero(np.diff(self.folds) + np.diff(self.run)) + 1
        found = []
        for part in np.split(np.arange(len(self)), cuts):
            early = int((self.at[part] < self.at[part[0]] + DEFAULT_WARMUP).sum())
            found.append((part, min(early, max(int(_WARM_UP_SHARE * len(part)), 1))))
        return found
