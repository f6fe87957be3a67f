"""How large an inferred value's error is and how long it lasts, from its held-out errors."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..numerics.floors import above_zero
from ..numerics.optimiser import correlation_rows

_PROPORTIONAL_SHARES = np.array([0, 0.25, 0.5, 0.75, 0.9])  # of the variance at the typical value
_WITHIN_TWO = 0.97725  # the normal distribution up to two standard deviations
_FEWEST_DEGREES = 3
_MOST_LASTING = 0.99  # A laboratory has some noise of its own.


class Calibration(NamedTuple):
    floor: float
    proportional: float
    lasting: float
    seconds: float


def calibrate(values: np.ndarray, errors: np.ndarray, seconds: np.ndarray, runs: np.ndarray) -> Calibration:
    """`runs` numbers the stretch of each sample."""
    independent = len(errors) / correlation_rows(errors)
    typical = above_zero(np.mean(values**2))
    shapes = 1 - _PROPORTIONAL_SHARES[:, None] * (1 - values**2 / typical)
    variances = above_zero((errors**2 / shapes).mean(axis=1))
    # Akaike's charge for one more parameter.
    deviances = independent * (np.log(variances) + np.log(shapes).mean(axis=1)) + 2 * (_PROPORTIONAL_SHARES > 0)
    best = int(deviances.argmin())
    # Few independent errors tell their size only roughly, so two deviations are widened to Student's interval.
    variance = variances[best] * (stdtrit(max(independent, _FEWEST_DEGREES), _WITHIN_TWO) / 2) ** 2
    share, scores = _PROPORTIONAL_SHARES[best], errors / np.sqrt(variances[best] * shapes[best])
    sizes = np.sqrt(variance * np.array([1 - share, share / typical])).tolist()
    return Calibration(sizes[0], sizes[1], *_persistence(scores, seconds, runs))


def _persistence(scores: np.ndarray, seconds: np.ndarray, runs: np.ndarray) -> tuple[float, float]:
    """The share and the time with which share * exp(-gap / time) best predicts one error from an earlier one."""
    pairs, longest = [], int(np.bincount(runs).max())
    for lag in np.unique(np.geomspace(1, max(longest // 2, 1), 12).astype(int)):
        same = runs[lag:] == runs[:-lag]
        pairs.append(np.array([scores[:-lag], scores[lag:], seconds[lag:] - seconds[:-lag]])[:, same])
    earlier, later, gaps = np.hstack(pairs)
    if not (gaps > 0).any():
        return 0.5, 1.0  # No two samples share a run, so nothing favours a bias or a noise.
    fits = []  # No time is tried that is longer than the samples can show.
    for time in np.geomspace(gaps[gaps > 0].min() / 2, gaps.max(), 40).tolist():
        carried = earlier * np.exp(-gaps / time)
        share = float(np.clip(carried @ later / above_zero(carried @ carried), 0, _MOST_LASTING))
        fits.append((np.mean((later - share * carried) ** 2), share, time))
    return min(fits)[1:]
