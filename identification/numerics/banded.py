"""Least squares over a chain of rows: each residual involves one row, or two neighbours, and a few shared unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import cho_solve_banded, cholesky_banded

_CACHED_NUMBERS = 6000


def transposed(stack: np.ndarray) -> np.ndarray:
    return stack.swapaxes(-1, -2)


@dataclass
class Chain:
    """Jacobians of whitened residuals. `local` ones see row k; `link` ones see rows k (`behind`) and k + 1."""

    local: np.ndarray
    local_shared: np.ndarray
    behind: np.ndarray
    ahead: np.ndarray
    link_shared: np.ndarray
    own: np.ndarray  # diagonal, for residuals that see a single unknown of a row
    shared: np.ndarray  # likewise for the shared unknowns

    def factorise(self, damping: np.ndarray) -> None:
        """`damping` is added to each row unknown's curvature, as a multiple of it."""
        rows, size = self.own.shape
        band = np.empty((rows, size, 2 * size))
        # A stretch that fits the processor's cache is assembled about twice as fast as the whole at once.
        stretch = _CACHED_NUMBERS // size**2 + 1
        for first in range(0, rows, stretch):
            self._assemble(band, first, min(first + stretch, rows))
        band[:, :, 0] += self.own**2
        self._added = band[:, :, 0] * damping
        band[:, :, 0] += self._added
        self._factor = cholesky_banded(
            band.reshape(rows * size, -1).T, overwrite_ab=True, lower=True, check_finite=False
        )
        self._coupling = self._into_rows(self.local_shared, self.link_shared).reshape(rows * size, len(self.shared))
        self._eliminated = self._solve(self._coupling) if len(self.shared) else self._coupling
        direct = sum(np.tensordot(j, j, ([0, 1], [0, 1])) for j in (self.local_shared, self.link_shared))
        self.reduced = direct * (1 + 1e-12) - self._coupling.T @ self._eliminated + np.diag(self.shared**2)

    def _assemble(self, band: np.ndarray, first: int, end: int) -> None:
        """Block column k holds its diagonal block and the block below; the band is that, sheared."""
        size, seen, links = self.own.shape[1], self.local.shape[1], min(end, len(self.behind)) - first
        slopes = np.zeros((end - first, seen + 2 * size, 3 * size))
        slopes[:, :seen, :size] = self.local[first:end]
        slopes[:links, seen : seen + size, :size] = self.behind[first:end]
        slopes[:links, seen : seen + size, size : 2 * size] = self.ahead[first:end]
        slopes[first == 0 :, seen + size :, :size] = self.ahead[max(first - 1, 0) : end - 1]
        columns = transposed(slopes[:, :, :size]) @ slopes
        by_row, by_unknown, by_entry = columns.strides
        band[first:end] = as_strided(columns, band[first:end].shape, (by_row, by_unknown + by_entry, by_entry))

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return cho_solve_banded((self._factor, True), right, check_finite=False)

    def _into_rows(self, local: np.ndarray, link: np.ndarray) -> np.ndarray:
        total = transposed(local) @ self.local
        total[:-1] += transposed(link) @ self.behind
        total[1:] += transposed(link) @ self.ahead
        return transposed(total)

    def gradient(self, residuals: Sequence[np.ndarray]) -> np.ndarray:
        local, link, own, _ = residuals
        return self._into_rows(local[..., None], link[..., None])[..., 0] + self.own * own

    def step(
        self, residuals: Sequence[np.ndarray], room: tuple[np.ndarray, np.ndarray], towards: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton step for residuals (local, link, own, shared), with the shared part kept within `room`.

        The damping draws each row unknown's step `towards` a value. It also sets `gain`.
        """
        local, link, own, shared = residuals
        gradient = (self.gradient(residuals) - self._added * towards).ravel()
        alone = self._solve(gradient)
        pull = np.tensordot(local, self.local_shared, 2) + np.tensordot(link, self.link_shared, 2)
        pull += self.shared * shared - self._coupling.T @ alone
        shift = bounded_step(self.reduced, pull, *room)
        # With no limit in the way, the sum of squares of the linearised problem falls by this much.
        self.gain = float(gradient @ alone + pull @ np.linalg.solve(self.reduced, pull))
        return -(alone + self._eliminated @ shift).reshape(own.shape), shift

    def log_determinant(self) -> float:
        return float(2 * np.log(self._factor[0]).sum())

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each row with itself and with the next, given the shared unknowns (Takahashi's recursion)."""
        rows, size = self.own.shape
        columns = np.zeros((rows, size, 3 * size))
        band = self._factor.T.reshape(rows, size, 2 * size)
        for i in range(size):
            columns[:, i, i : i + 2 * size] = band[:, i]
        inverse = np.linalg.inv(columns[:, :, :size])
        same = inverse @ transposed(inverse)
        gain = -inverse[:-1] @ columns[:-1, :, size : 2 * size]
        following = np.empty_like(gain)
        for k in range(rows - 2, -1, -1):
            following[k] = product = gain[k].dot(same[k + 1])
            same[k] += product.dot(gain[k].T)
        return same, following


def bounded_step(curvature: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Newton's step, solved again for the rest whenever an entry has to be held at a limit."""
    step, free = np.zeros(len(gradient)), np.ones(len(gradient), bool)
    while free.any():
        pull = gradient[free] + curvature[np.ix_(free, ~free)] @ step[~free]
        step[free] = -np.linalg.solve(curvature[np.ix_(free, free)], pull)
        beyond = (step < low) | (step > high)
        if not beyond.any():
            break
        step, free = np.clip(step, low, high), free & ~beyond
    return step
