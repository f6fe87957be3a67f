"""Robust control: one branch for the estimated parameters and one for each corner of their ranges.

All branches share the first move, and each may then go its own way, as later feedback would (Lucia, Finkler and Engell,
2013). Every branch keeps the zones. The estimated one carries the objective, so setpoints stay free of offset.
"""

from pathlib import Path

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from ..acados import Problem, Solver

_CORNER_WEIGHT = 0.01  # of a corner's objective: just enough to give it one best plan
# For the time of a solve: the operations of one stage and interior-point step for each state cubed, the steps of a
# cycle's QPs together, and a modest processor's operations a second.
_OPERATIONS, _STEPS, _SPEED = 2.5, 60, 3e9


def solve_seconds(problem: Problem, corners: int) -> float:
    return (
        _OPERATIONS
        * ((corners + 1) * (problem.x.numel() + problem.u.numel())) ** 3
        * problem.intervals
        * _STEPS
        / _SPEED
    )


class TreeSolver:
    """Stands in for a `Solver` of `problem`. Its arrays are those of the estimated branch.

    In each corner the parameters at `places` of the vector p take a row of `corners`.
    """

    def __init__(self, problem: Problem, places: list[int], corners: np.ndarray, cache: Path) -> None:
        self._places, self._corners, self._count = places, corners, len(corners) + 1
        size, moves, stages, sizes = problem.x.numel(), problem.u.numel(), problem.intervals + 1, problem.sizes
        # The solver bounds its first states, so every branch's inputs come first.
        whole = np.arange(self._count * size).reshape(self._count, size)
        self._order = np.concatenate([whole[:, : problem.bounded].ravel(), whole[:, problem.bounded :].ravel()])
        self._back = np.argsort(self._order).reshape(self._count, size)
        self._weights = np.append(1, np.full(len(corners), _CORNER_WEIGHT))
        self._solver = Solver(self._tree(problem), cache)
        self._solver.p[1:, -1] = 1
        self.x, self.u, self.start = np.zeros((stages, size)), np.zeros((stages - 1, moves)), np.zeros(size)
        self.p, self.final_weight = np.zeros((stages, sizes["parameters"])), np.eye(sizes["final_residuals"])
        self.u_low, self.u_high = np.zeros((2, stages - 1, moves))
        self.x_low, self.x_high = np.zeros((2, stages, problem.bounded))
        self.soft_low, self.soft_high, self.linear, self.quadratic = np.zeros((4, stages, sizes["soft"]))
        self.apart = np.zeros((stages, self._count, size))  # each branch's states less the estimated one's

    def _tree(self, problem: Problem) -> Problem:
        own = [problem.x, problem.u, problem.p]
        slopes = (
            ca.jacobian(problem.following, ca.vertcat(problem.u, problem.x))
            if problem.slopes is None
            else problem.slopes
        )
        parts = problem.following, slopes, problem.residuals, problem.final_residuals, problem.soft
        following, slope, residual, final, soft = (
            ca.Function(f"part{i}", own, [part], {"cse": True}) for i, part in enumerate(parts)
        )
        size, moves = problem.x.numel(), problem.u.numel()
        x, u, p = (
            ca.MX.sym("x", self._count * size),
            ca.MX.sym("u", self._count * moves),
            ca.MX.sym("p", problem.p.numel() + 1),
        )
        branched, rows = p[-1], []
        for index, weight in enumerate(self._weights.tolist()):
            state, parameters = x[self._back[index].tolist()], p[:-1]
            move = branched * u[index * moves : (index + 1) * moves] + (1 - branched) * u[:moves]
            if index:
                parameters[self._places] = self._corners[index - 1]
            inner = ca.jacobian(ca.vertcat(move, state), ca.vertcat(u, x))
            at, at_end = (state, move, parameters), (state, ca.DM.zeros(moves), parameters)
            rows.append(
                (
                    following(*at),
                    ca.mtimes(slope(*at), inner),
                    weight**0.5 * residual(*at),
                    final(*at_end),
                    soft(*at_end),
                )
            )
        after, slopes, residuals, finals, softs = (ca.vertcat(*column) for column in zip(*rows))
        # The corners' own first moves act on nothing, and are held at zero.
        residuals, order = ca.vertcat(residuals, (1 - branched) * u[moves:]), self._order.tolist()
        bounded = self._count * problem.bounded
        return Problem(
            x, u, p, after[order], residuals, finals, softs, problem.intervals, bounded, slopes=slopes[order, :]
        )

    def solve(self, iterations: int, tolerance: float, damping: float = 0.0) -> str:
        solver, count, moves = self._solver, self._count, self.u.shape[1]
        self.apart[0] = 0
        branches = self.x[:, None] + self.apart
        solver.x[:], solver.start[:] = (
            branches.reshape(len(self.x), -1)[:, self._order],
            np.tile(self.start, count)[self._order],
        )
        solver.u[:] = np.diff(branches[:, :, :moves], axis=0).reshape(len(self.u), -1)
        solver.p[:, :-1], solver.final_weight[:] = (
            self.p,
            block_diag(*(weight * self.final_weight for weight in self._weights)),
        )
        for name in ("u_low", "u_high", "x_low", "x_high", "soft_low", "soft_high", "linear", "quadratic"):
            getattr(solver, name)[:] = np.tile(getattr(self, name), count)
        outcome = solver.solve(iterations, tolerance, damping)
        branches = solver.x[:, self._back]
        self.x[:], self.u[:], self.apart[:] = branches[:, 0], solver.u[:, :moves], branches - branches[:, :1]
        return outcome

    def corner_plans(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The states and parameters of each corner, a row a node."""
        plans = []
        for index, corner in enumerate(self._corners, 1):
            parameters = self.p.copy()
            parameters[:, self._places] = corner
            plans.append((self.x + self.apart[:, index], parameters))
        return plans

    @property
    def iterations(self) -> int:
        return self._solver.iterations

    @property
    def last_step(self) -> float:
        return self._solver.last_step
