"""What the raw samples tell about each sensor: its noise, its spikes and where it saturates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ...models import Experiment, ModelFile
from ...models.compression import stored_samples
from ...models.model_file import limits_of


@dataclass(frozen=True)
class Sensors:
    noise: np.ndarray  # as declared, or else the scatter
    declared: np.ndarray
    relative: np.ndarray
    scatter: np.ndarray  # from sample to sample
    spread: np.ndarray  # standard deviation over all the data
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, spec: ModelFile, experiments: Sequence[Experiment]) -> "Sensors":
        low, high = limits_of(spec.outputs)
        scatter, spread = np.ones((2, len(spec.outputs)))
        for index in range(len(spec.outputs)):
            runs = [values[np.isfinite(values)] for values in (run.outputs[:, index] for run in experiments)]
            values = np.concatenate(runs)
            if not len(values):
                continue
            spread[index] = np.clip(values, *np.quantile(values, [0.01, 0.99])).std() or 1e-3 * abs(values[0]) or 1.0
            scatter[index] = max(_scatter(runs), 1e-6 * spread[index]) if spec.states else 0.03 * spread[index]
            if scatter[index] > 1e-3 * spread[index]:
                low[index], high[index] = _saturation(values, low[index], high[index])
        tables = spec.outputs.values()
        relative = np.array([table.relative_noise for table in tables])
        given = np.array([table.noise or 0.0 for table in tables])
        estimated = np.where(relative > 0, np.minimum(scatter, 0.01 * spread), scatter)
        return cls(np.where(given > 0, given, estimated), given > 0, relative, scatter, spread, low, high)

    def without_spikes(self, outputs: np.ndarray) -> np.ndarray:
        """Lone wild samples become missing ones, before they can spoil an average."""
        cleaned = outputs.copy()
        for index, values in enumerate(cleaned.T):
            rows = np.flatnonzero(np.isfinite(values))
            if len(rows) >= 100:
                usual = median_filter(values[rows], size=7, mode="mirror")
                pace = median_filter(np.abs(np.diff(usual, prepend=usual[0])), size=15, mode="mirror")
                noise = np.hypot(max(self.scatter[index], self.noise[index]), self.relative[index] * usual)
                values[rows[np.abs(values[rows] - usual) > 6 * noise + 4 * pace + 0.05 * self.spread[index]]] = np.nan
        return cleaned


def _scatter(runs: Sequence[np.ndarray]) -> float:
    """Third differences remove a smooth signal and leave white noise with 20 times its variance."""
    values = np.concatenate(runs)
    levels, jumps = np.unique(values), np.abs(np.diff(values))
    # A signal that moves from one of its few levels to the next is coarse, which is not compression.
    if jumps.any() and np.median(np.diff(levels)) < 0.3 * np.median(jumps[jumps > 0]):
        runs = [stored_samples(run) for run in runs]
    differences = np.abs(np.concatenate([np.diff(run, 3) for run in runs])) / np.sqrt(20)
    if len(differences) < 4:
        return float(0.05 * values.std())
    rounding = np.median(np.diff(levels)) / np.sqrt(12) if 5 < len(levels) < len(values) / 3 else 0.0
    robust = max(np.quantile(differences, 0.6) / 0.8416, rounding)
    return float(max(np.sqrt(np.mean(differences[differences <= 3.5 * robust] ** 2)), rounding))


def _saturation(values: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """A noisy signal that piles up on its extreme value has hit the end of the sensor's range."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) > 30:
        if np.isinf(low) and counts[0] > 8 * counts[1:10].max():
            low = levels[0]
        if np.isinf(high) and counts[-1] > 8 * counts[-10:-1].max():
            high = levels[-1]
    return low, high
