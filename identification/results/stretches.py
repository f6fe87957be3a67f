"""A grid's held-out stretches at even steps, as linear models and correlations need them."""

from dataclasses import dataclass

import numpy as np

from ...models.series import held_means
from ..numerics.grid import Grid

_MOST_ROWS = 4000  # over all stretches; it bounds the work


@dataclass(frozen=True)
class EvenStretch:
    rows: np.ndarray  # of the grid
    fold: int
    positions: np.ndarray  # of those rows, in even steps from the first
    inputs: np.ndarray  # one row an even step

    def __len__(self) -> int:
        return len(self.inputs)

    def evened(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A column of the grid at each step, and which steps are the nearest to a value of it."""
        own, known = values[self.rows], np.zeros(len(self), bool)
        if not (seen := np.isfinite(own)).any():
            return np.zeros(len(self)), known
        known[self.positions[seen].round().astype(int)] = True
        return np.interp(np.arange(len(self)), self.positions[seen], own[seen]), known

    def at_rows(self, values: np.ndarray) -> np.ndarray:
        return np.interp(self.positions, np.arange(len(self)), values)


def even_step(grid: Grid) -> float:
    """In seconds."""
    steps = grid.steps[grid.steps > 0]
    return max(float(np.median(steps)), float(steps.sum()) / _MOST_ROWS) if len(steps) else 1.0


def even_stretches(grid: Grid, channels: np.ndarray) -> list[EvenStretch]:
    """With these of the grid's channels, standardised. The rows of a static model have no order, so they stay."""
    inputs = grid.inputs[:, channels]
    inputs, step, found = (inputs - inputs.mean(axis=0)) / inputs.std(axis=0), even_step(grid), []
    for rows in np.split(np.arange(len(grid)), np.flatnonzero(grid.stretch_begins)[1:]):
        positions, evened = np.arange(float(len(rows))), inputs[rows]
        if grid.dynamic and len(rows) > 1:
            positions = (grid.seconds[rows] - grid.seconds[rows[0]]) / step
            edges = np.arange(round(positions[-1]) + 2.0)
            means = [held_means(np.append(positions, edges[-1]), column, edges) for column in evened.T]
            evened = np.reshape(means, (len(channels), len(edges) - 1)).T
        found.append(EvenStretch(rows, int(grid.folds[rows[0]]), positions, evened))
    return found


def moving_channels(grid: Grid, count: int) -> np.ndarray:
    """Among the first `count`. A change in the ninth digit is rounding."""
    inputs = grid.inputs[:, :count]
    return np.flatnonzero(np.ptp(inputs, axis=0) > 1e-9 * np.abs(inputs).max(axis=0))
