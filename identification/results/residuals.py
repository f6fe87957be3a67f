"""Whether the held-out errors are noise, and whether the inputs could still explain them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import ndtri

from ...models import ModelFile
from ..numerics.grid import Grid
from .stretches import even_step, even_stretches, moving_channels

_LAGS = 30
_LEAST_PAIRS = 30  # with fewer, a correlation is far from normally distributed
_FALSE_ALARMS = 0.05  # for all of an output's lags and inputs together


@dataclass(frozen=True)
class Correlation:
    lags: np.ndarray  # in the model's time unit
    values: np.ndarray
    band: np.ndarray  # what chance stays within

    @property
    def excess(self) -> float:
        """Above one, it is more than chance."""
        return float(np.max(np.abs(self.values) / self.band, initial=0))


@dataclass(frozen=True)
class ResidualCheck:
    output: str
    own: Correlation
    inputs: dict[str, Correlation]  # with each input so much earlier


def check_residuals(spec: ModelFile, grid: Grid, predicted: np.ndarray) -> list[ResidualCheck]:
    """For the outputs with enough samples. No pair of values spans two stretches."""
    channels = moving_channels(grid, len(spec.inputs))
    stretches, checks = even_stretches(grid, channels), []
    longest = max(map(len, stretches))
    size, reach = fft.next_fast_len(2 * longest), min(_LAGS, longest // 4) + 1 if grid.dynamic else 1
    lags = np.arange(reach) * even_step(grid) / spec.seconds

    def spectra(parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.array([fft.rfft(part.astype(float), size) for part in parts])

    def sums(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        return fft.irfft((later * earlier.conj()).sum(axis=0), size)[:longest]

    def correlation(values: np.ndarray, pairs: np.ndarray, first: int, inflation: float, tests: int) -> Correlation:
        at = first + np.flatnonzero(pairs[first:reach] >= _LEAST_PAIRS)
        band = ndtri(1 - _FALSE_ALARMS / 2 / max(tests * len(at), 1)) * np.sqrt(inflation / pairs[at])
        return Correlation(lags[at], values[at] / pairs[at], band)

    everywhere = spectra([np.ones(len(stretch)) for stretch in stretches])
    inputs = [spectra([stretch.inputs[:, index] for stretch in stretches]) for index in range(len(channels))]
    memories = [sums(one, one) for one in inputs]
    errors = np.where(grid.seen, grid.misfit(predicted), np.nan)
    for name, column in zip(spec.outputs, -errors.T):
        parts, known = zip(*(stretch.evened(column) for stretch in stretches))
        samples = np.concatenate([part[rows] for part, rows in zip(parts, known)])
        if len(samples) < _LEAST_PAIRS or not samples.std() > 0:
            continue
        error = spectra([(part - samples.mean()) / samples.std() * rows for part, rows in zip(parts, known)])
        present = spectra(known)
        memory, pairs, crossed = sums(error, error), sums(present, everywhere).round(), {}
        for channel, one, its_memory in zip(channels, inputs, memories):
            # Bartlett's formula: two slow signals correlate by chance far more than two white ones.
            inflation = max(2 * memory @ its_memory / (memory[0] * its_memory[0]) - 1, 1) if its_memory[0] else 1
            crossed[list(spec.inputs)[channel]] = correlation(sums(error, one), pairs, 0, inflation, len(channels))
        own = correlation(memory, sums(present, present).round(), 1, 1, 1)
        # Samples too rare to show how long an error lasts give no honest band for the inputs either.
        if len(own.lags) or not grid.dynamic:
            checks.append(ResidualCheck(name, own, crossed))
    return checks
