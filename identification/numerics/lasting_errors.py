"""Errors that last for many samples: how many, and a filter that leaves only what is new in each."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

from .floors import TINY
from .optimiser import correlation_rows


def lasting_samples(errors: np.ndarray, used: np.ndarray) -> np.ndarray:
    """For each output, how many of its samples are worth one independent one.

    A model's error passes through the states to all outputs, so it is taken to last equally long in each. With a
    duration of its own, an output that fits badly would count for less, and so come to fit worse still.
    """
    counts = used.sum(axis=0)
    own = np.array([correlation_rows(column[rows]) for column, rows in zip(errors.T, used.T)])
    return 1 + counts * (own - 1).sum() / max(counts.sum(), 1)


@dataclass(frozen=True)
class Whitening:
    """Turns one output's errors into independent ones of unit variance.

    An error is white noise plus a drift d[k] = kept[k] d[k-1] + a random step. The drift is as large where a run begins
    as later: were it zero there, the first samples alone would set the model's level. The differences
    e[k] - kept[k] e[k-1] have a tridiagonal covariance, with the Cholesky `factor`.
    """

    rows: np.ndarray
    kept: np.ndarray
    factor: np.ndarray

    @classmethod
    def of(
        cls, rows: np.ndarray, run: np.ndarray, seconds: np.ndarray, white: np.ndarray, drift: float, lasting: float
    ) -> "Whitening":
        """For the samples in `rows`: the number of each one's run, its time, and its white variance.

        `drift` is the drift's variance, and `lasting` is from `lasting_samples`.
        """
        first = np.diff(run, prepend=-1) != 0
        gaps = np.where(first, np.inf, np.diff(seconds, prepend=0))
        pace = gaps[~first].mean() if not first.all() else 0.0
        # Samples of such a drift are worth one in 1 + 2 τ / pace.
        with np.errstate(over="ignore"):
            kept = np.exp(-gaps / max(pace * (lasting - 1) / 2, TINY))
        steps = drift * (1 - kept**2)
        carried = kept[1:] * white[:-1]
        band = np.array([steps + white + np.append(0, kept[1:] * carried), np.append(-carried, 0)])
        return cls(rows, kept, cholesky_banded(band, lower=True))

    def apply(self, values: np.ndarray) -> None:
        """In place, along the first axis."""
        own = values[self.rows].reshape(len(self.rows), -1)
        own[1:] -= self.kept[1:, None] * own[:-1]
        values[self.rows] = dtbtrs(self.factor, own, uplo="L")[0].reshape(-1, *values.shape[1:])
