"""Trying values that no derivative leads to, such as a dead time or a threshold, with all else refitted around them.

Each trial is scored by the profile deviance Σ n log(mean square error) over the outputs, where n counts an output's
independent errors. A difference in it is a likelihood ratio.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from ...models import Experiment, ModelFile
from ...models.channels import SAME_MOMENT, Timing
from ...models.series import held_means
from .floors import above_zero
from .grid import Grid
from .optimiser import correlation_rows
from .shooting import Fit, Form_co, Shooting


@dataclass(frozen=True)
class Trial(Generic[Form_co]):
    grid: Grid
    fit: Fit[Form_co]
    squares: np.ndarray  # each output's mean square error, in units of its spread


class Trials(Generic[Form_co]):
    """`grid` was laid out from `experiments` with the file's own dead times. All trials score its measurements."""

    def __init__(self, spec: ModelFile, experiments: Sequence[Experiment], grid: Grid, fit: Fit[Form_co]) -> None:
        self._experiments, self._grid, self._timing = experiments, grid, spec.timing()
        self._shooting = Shooting(spec, grid, fit)
        self._restarts = self._shooting.stable_segments()
        self._codings = self._shooting.dynamics.unknowns.shared
        self._independent = grid.seen.sum(axis=0).astype(float)
        self.start = Trial(grid, fit, np.zeros(0))

    def guessed(self) -> Trial[Form_co]:
        """The start, with the parameters back at their guesses."""
        return replace(self.start, fit=replace(self.start.fit, codes=self._shooting.dynamics.unknowns.guess))

    def run(self, start: Trial[Form_co], timing: Timing, held: Mapping[str, float], steps: int) -> Trial[Form_co]:
        """So many steps of the optimiser from `start`, with these dead times and with the parameters in `held` fixed."""
        grid, begins = self._retimed(timing)
        states = start.fit.states
        if len(grid) != len(start.grid) or (grid.seconds != start.grid.seconds).any():
            pairs = zip(grid.rows_of_experiments(), start.grid.rows_of_experiments())
            states = np.vstack([states[_nearest(start.grid.seconds, old, grid.seconds[new])] for new, old in pairs])
        codes = [
            c.encode(held[name]) if name in held else code
            for (name, c), code in zip(self._codings.items(), start.fit.codes)
        ]
        fit = replace(start.fit, codes=np.array(codes), states=states)
        fit = self._shooting.tried(grid, fit, begins, np.isin(list(self._codings), list(held)), steps)
        return Trial(grid, fit, (self._errors(grid, fit) ** 2).sum(axis=0) / grid.seen.sum(axis=0).clip(1))

    def count_errors_of(self, trial: Trial[Form_co]) -> None:
        """Errors that even this trial leaves correlated say less than their number suggests."""
        errors, seen = self._errors(trial.grid, trial.fit).T, trial.grid.seen.T
        lasting = [correlation_rows(values[rows]) for values, rows in zip(errors, seen)]
        self._independent = self._grid.seen.sum(axis=0) / lasting

    def deviance(self, trial: Trial[Form_co]) -> float:
        return float(self._independent @ np.log(above_zero(trial.squares)))

    @staticmethod
    def _errors(grid: Grid, fit: Fit[Form_co]) -> np.ndarray:
        assert fit.predicted is not None
        return np.nan_to_num(grid.misfit(fit.predicted) / grid.sensors.spread, nan=10).clip(-10, 10)

    def _retimed(self, timing: Timing) -> tuple[Grid, np.ndarray]:
        """The grid with its channels and its readings moved to other dead times, and where its free runs begin."""
        grid, earlier = self._grid, timing.output_delays - self._timing.output_delays
        if not earlier.any() and (timing.delays == self._timing.delays).all():
            return grid, self._restarts
        parts, begins = [], []
        for rows in grid.rows_of_experiments():
            own, run = grid.seconds[rows], self._experiments[grid.source[rows[0]]]
            slack = SAME_MOMENT * np.diff(own).min(initial=grid.duration)
            moved = np.where(grid.seen[rows], own[:, None] - earlier, np.nan)
            row, output = np.nonzero((own[0] - slack <= moved) & (moved <= own[-1] + slack))
            seconds = np.sort(np.append(own, moved[row, output]))
            seconds = seconds[np.diff(seconds, prepend=-np.inf) > slack]
            outputs, counts = np.full((len(seconds), len(earlier)), np.nan), np.zeros((len(seconds), len(earlier)))
            place = np.searchsorted(seconds, moved[row, output] - slack), output
            outputs[place], counts[place] = grid.outputs[rows[row], output], grid.counts[rows[row], output]
            sampled = timing.felt(run.seconds, run.inputs, seconds - run.begun, slack)
            means, edges = sampled.copy(), np.append(run.seconds, 2 * run.seconds[-1] + grid.duration)
            for index, (source, delay) in enumerate(zip(timing.sources, timing.delays)):
                means[:-1, index] = held_means(edges, run.inputs[:, source], seconds - run.begun - delay)
            channels = (timing.with_clock(values, seconds) for values in (means, sampled))
            labels = (np.full(len(seconds), numbers[rows[0]]) for numbers in (grid.experiment, grid.source))
            parts.append((*labels, seconds, *channels, outputs, counts))
            begins.append(np.isin(np.arange(len(seconds)), np.searchsorted(seconds, own[self._restarts[rows]] - slack)))
        keys = ("experiment", "source", "seconds", "inputs", "sampled_inputs", "outputs", "counts")
        return replace(grid, **dict(zip(keys, map(np.concatenate, zip(*parts))))), np.concatenate(begins)  # type: ignore[arg-type]


def _nearest(seconds: np.ndarray, rows: np.ndarray, moments: np.ndarray) -> np.ndarray:
    return np.rint(np.interp(moments, seconds[rows], rows)).astype(int)
