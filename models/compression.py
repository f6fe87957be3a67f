"""Historians store few samples and fill the gaps with straight lines, which hides a signal's noise."""

import math

import numpy as np

_SINGLE_PRECISION = 4e-7  # Historians keep 32-bit numbers.
_FEWEST_RESULTS, _FINE = 8, 0.3  # of a held signal; its resolution is under this share of its usual jump
_MOST_DIGITS = 12  # Beyond these, the arithmetic's own rounding would pass for a file's.


def stored_samples(values: np.ndarray) -> np.ndarray:
    """The new values of a held signal, or the corners of an interpolated one; any other signal whole."""
    if len(values) < 8:
        return values
    if is_held(values):
        return values[np.append(True, np.diff(values) != 0)]
    corner = _corners(values)
    # A smooth signal bends over many rows running. A stored sample between two rows bends just those two.
    curved = np.convolve(corner, np.ones(5), "same") == 5
    if corner.mean() > 0.5 or 3 * curved.sum() > corner.sum() or not corner.any():
        return values
    return values[np.concatenate([[True], corner, [True]])]


def is_held(values: np.ndarray) -> bool:
    """Whether it mostly repeats its last result, as an analyser does. A coarse signal repeats too, but it moves from one
    of its levels to the next.
    """
    moved = np.diff(values) != 0
    jumps, running = np.abs(np.diff(values))[moved], (moved[1:] & moved[:-1]).sum()
    # A live signal that rests at a limit for long has few changes too, but one after another.
    if not _FEWEST_RESULTS <= len(jumps) <= len(values) / 2 or running > len(jumps) / 2:
        return False
    return bool(np.diff(np.unique(values)).min() < _FINE * np.median(jumps))


def is_straight(values: np.ndarray) -> bool:
    """Whether it is one line, level or not, with no bend beyond rounding."""
    bends = np.abs(np.diff(values, 2)).max()
    return bool(bends < 0.01 * np.abs(np.diff(values)).min() or not _corners(values).any())


def _corners(values: np.ndarray) -> np.ndarray:
    return np.abs(np.diff(values, 2)) > max(2.5 * _last_digit(values), _SINGLE_PRECISION * np.abs(values).max())


def _last_digit(values: np.ndarray) -> float:
    """What rounding in a file can account for. A digit as coarse as the signal's changes is its resolution instead."""
    if not (span := np.ptp(values)):
        return 0.0
    # Only a digit that the signal crosses can be its last, whatever its unit.
    for decimals in range(math.ceil(-math.log10(span)), _MOST_DIGITS - math.ceil(math.log10(np.abs(values).max()))):
        if np.abs(values.round(decimals) - values).max() < 1e-3 * 10.0**-decimals:
            return min(10.0**-decimals, 0.1 * float(np.abs(np.diff(values, 2)).max()))
    return 0.0
