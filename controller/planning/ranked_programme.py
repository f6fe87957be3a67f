"""A quadratic programme whose rows are given up in order of rank."""

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dposv

from ...models.functions import bind

MET = 1e-4  # in scaled units


class Programme:
    """A dense QP in a step and a slack for each row: row_low <= slopes @ step + slack <= row_high."""

    def __init__(self, steps: int, rows: int) -> None:
        size, self._steps = steps + rows, steps
        shapes = {"h": ca.Sparsity.diag(size), "a": ca.Sparsity.dense(rows, size)}
        solver = ca.conic("target", "daqp", shapes, {"error_on_fail": False, "daqp": {"primal_tol": 1e-9}})
        arrays = {name: np.zeros(solver.nnz_in(name)) for name in solver.name_in()}
        self._solution = np.zeros(size)
        self._bound = (arrays, *bind(solver, list(arrays.values()), [self._solution]))
        self._matrix = matrix = arrays["a"].reshape(size, rows).T
        matrix[:, steps:] = np.eye(rows)
        self.slopes, self.row_low, self.row_high = matrix[:, :steps], arrays["lba"], arrays["uba"]
        self._curvature, self._gradient, self._low, self._high = (arrays[name] for name in ("h", "g", "lbx", "ubx"))
        self.step_low, self.step_high = self._low[:steps], self._high[:steps]

    def _run(self, curvature: np.ndarray | float, gradient: np.ndarray | float, slack_cost: np.ndarray | float) -> bool:
        """Whether it found a solution."""
        steps = self._steps
        self._curvature[:steps], self._gradient[:steps], self._curvature[steps:] = curvature, gradient, slack_cost
        self._solution[:] = np.nan
        self._bound[2]()
        values = np.concatenate((self._solution, self._matrix @ self._solution))
        beyond = np.maximum(
            np.concatenate((self._low, self.row_low)) - values, values - np.concatenate((self._high, self.row_high))
        )
        return bool(beyond.max() < MET / 10)

    def _free_step(self, curvature: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
        """In most cycles no limit binds, and the equalities alone give the answer for a fraction of the time."""
        equal = self.row_low == self.row_high
        slopes, descent = self.slopes[equal], -gradient / curvature
        if not len(slopes):
            return None
        spread = slopes / curvature
        _, weights, failed = dposv(spread @ slopes.T, self.row_low[equal] - slopes @ descent)
        step = descent + weights @ spread
        rows = self.slopes @ step
        beyond = np.concatenate(
            (self.row_low - rows, rows - self.row_high, self.step_low - step, step - self.step_high)
        )
        return step if not failed and beyond.max() < 1e-7 else None

    def solve(
        self, curvature: np.ndarray, gradient: np.ndarray, ranks: np.ndarray, importance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The step and the slacks."""
        if (step := self._free_step(curvature, gradient)) is not None:
            return step, np.zeros(len(ranks))
        low, high, slack = (array[self._steps :] for array in (self._low, self._high, self._solution))
        low[:], high[:] = 0, 0
        if not self._run(curvature, gradient, 1):
            low[:], high[:] = -np.inf, np.inf
            for rank in np.unique(ranks):
                level = ranks == rank
                # Each is tried with no slack first: that is exact, and better conditioned.
                low[level], high[level] = 0, 0
                if self._run(1, 0, np.where(ranks <= rank, 1, 1e-2)):
                    continue
                low[level], high[level] = -np.inf, np.inf
                if not any(
                    self._run(small, 0, np.where(ranks <= rank, importance, small)) for small in (1e-6, 1e-4, 1e-2)
                ):
                    return None
                low[level], high[level] = np.minimum(slack[level], 0) - 1e-6, np.maximum(slack[level], 0) + 1e-6
            best = self._solution.copy()
            if not self._run(curvature, gradient, importance):
                self._solution[:] = best
        return self._solution[: self._steps].copy(), slack.copy()
