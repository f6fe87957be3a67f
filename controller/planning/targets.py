"""The steady-state target: the best point that the plant can reach and hold, goals given up in order of rank."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dposv

from ...models import Model
from ...models.equations import entries, steady_channels
from ...models.functions import Evaluator, bind
from .goals import Goals
from .nmpc import Weights
from .variables import Variables

_MET = 1e-4  # in scaled units
_BALANCES = -(10**9)  # the rank of "nothing changes any more"


@dataclass(frozen=True)
class Target:
    inputs: np.ndarray
    watched: np.ndarray
    setpoint_given_up: np.ndarray
    limit_given_up: np.ndarray


class TargetStage:
    """Sequential quadratic programming from last cycle's target; at rest it is one small QP a cycle.

    Each row (a balance, a setpoint, a limit) has a slack. The slacks are minimised rank by rank, and then the
    inputs' preferences.
    """

    def __init__(self, model: Model, variables: Variables, disturbed: list[str]) -> None:
        spec, self._variables = model.spec, variables
        state, inputs = ca.SX.sym("x", len(spec.states)), ca.SX.sym("u", len(spec.inputs) + 1)
        offsets = ca.SX.sym("d", len(disturbed))
        equations = model.equations(
            state, steady_channels(spec, inputs, inputs[-1]), dict(zip(disturbed, entries(offsets)))
        )
        controlled, count = equations.pick(variables.controlled), len(variables.controlled)
        # A state that nothing depends on, such as a reservoir, may ramp for ever: its balance is left out.
        rates, kept = entries(equations.rates), list(range(len(spec.states)))
        while (
            needed := [i for i in kept if ca.depends_on(ca.vertcat(controlled, *(rates[k] for k in kept)), state[i])]
        ) != kept:
            kept = needed
        names = list(spec.states)
        self._limited = np.array(
            [i for i in variables.limited if i < count or names.index(variables.watched[i]) in kept], int
        )
        self._tracked = np.flatnonzero(variables.tracks)
        watched = equations.pick(variables.watched)
        rows = ca.vertcat(equations.rates[kept, 0], watched[[*self._tracked.tolist(), *self._limited.tolist()], 0])
        self._kept, self._count = np.array(kept, int), len(kept)
        moved = ca.vertcat(state[kept, 0], inputs[variables.manipulated.tolist(), 0])
        self._linearise = Evaluator(
            [state, inputs, offsets], [rows, ca.jacobian(rows, moved), watched, ca.jacobian(watched, moved)], [1, 3]
        )
        # The level of an integrating state that is only watched matters as much as its limits do.
        sink = [
            not ca.depends_on(equations.rates, state[i])
            and not ca.depends_on(controlled[self._tracked.tolist(), 0], state[i])
            for i in kept
        ]
        balance_ranks = np.where(sink, variables.limit_rank[:count].max(), _BALANCES)
        self._ranks = np.concatenate(
            [balance_ranks, variables.setpoint_rank[self._tracked], variables.limit_rank[self._limited]]
        )
        self._programme = _Programme(moved.numel(), rows.numel())
        self._row_low, self._row_high, self._importance = np.array([[0.0], [0.0], [1.0]]).repeat(rows.numel(), axis=1)
        self._curvature = np.full(moved.numel(), 1e-4)
        price = variables.cost * variables.span
        self._price = np.append(np.zeros(len(kept)), 0.1 * price / (np.abs(price).max() or 1))
        self._point: np.ndarray | None = None

    def tune(self, weights: Weights) -> None:
        self._scale = np.append(weights.state_scale[self._kept], self._variables.span)
        rows = np.append(self._tracked, self._limited)
        self._row_scale = np.append(np.ones(self._count), weights.error_scale[rows])
        self._horizon_rate = weights.state_scale[self._kept] / weights.response_time / 100
        self._point = None

    def solve(
        self,
        states: np.ndarray,
        inputs: np.ndarray,
        offsets: np.ndarray,
        goals: Goals,
        low: np.ndarray,
        high: np.ndarray,
    ) -> Target | None:
        """`inputs` ends in the time. `low` and `high` limit the watched variables. None if there is no steady state."""
        variables, count = self._variables, self._count
        states, inputs = states.copy(), inputs.copy()
        now = inputs[variables.manipulated]
        present = np.concatenate((states[self._kept], now))
        point = present if self._point is None else self._point
        floor = np.where(
            goals.may_fall, np.where(goals.may_rise, goals.input_low, np.minimum(goals.input_low, now)), now
        )
        ceiling = np.where(
            goals.may_rise, np.maximum(goals.input_high, floor), np.maximum(np.minimum(now, goals.input_high), floor)
        )
        point = np.concatenate((point[:count], np.minimum(np.maximum(point[count:], floor), ceiling)))
        row_low, row_high, importance, curvature = self._row_low, self._row_high, self._importance, self._curvature
        limits = slice(count + len(self._tracked), None)
        setpoints = np.where(goals.weight > 0, goals.setpoint, np.nan)[self._tracked]
        row_low[count : limits.start], row_low[limits] = np.fmax(setpoints, -np.inf), low[self._limited]
        row_high[count : limits.start], row_high[limits] = np.fmin(setpoints, np.inf), high[self._limited]
        importance[count : limits.start] = goals.weight[self._tracked] + 1e-6
        wished = goals.preferred == goals.preferred
        curvature[count:] = np.where(wished, 1.0, 1e-3)
        wish = np.concatenate((present[:count], np.where(wished, goals.preferred, now)))
        reach, before = 0.3, np.zeros(len(point))
        for _ in range(25):
            states[self._kept], inputs[variables.manipulated] = point[:count], point[count:]
            rows, slopes, watched, watched_slopes = self._linearise(states, inputs, offsets)
            slopes *= self._scale
            if not np.isfinite(slopes.sum() + rows.sum()):
                break
            scale = self._row_scale
            scale[:count] = np.maximum(np.abs(slopes[:count]).max(axis=1), self._horizon_rate)
            programme = self._programme
            programme.slopes[:] = slopes / scale[:, None]
            programme.row_low[:], programme.row_high[:] = (row_low - rows) / scale, (row_high - rows) / scale
            programme.step_low[:], programme.step_high[:] = -reach, reach
            programme.step_low[count:] = np.maximum((floor - point[count:]) / variables.span, -reach)
            programme.step_high[count:] = np.minimum((ceiling - point[count:]) / variables.span, reach)
            gradient = curvature * (point - wish) / self._scale + self._price
            if not (solution := programme.solve(curvature, gradient, self._ranks, importance)):
                break
            step, slack = solution
            point, size = point + step * self._scale, np.abs(step).max()
            point[count:] = np.minimum(np.maximum(point[count:], floor), ceiling)
            if size < min(0.01, 0.5 * reach) or reach < 2e-3:
                if np.abs(slack[self._ranks == _BALANCES]).max(initial=0) > 0.05:
                    break
                self._point, missed = point, np.abs(slack[count:]) > _MET
                setpoint, limit = np.zeros(len(variables.controlled), bool), np.zeros(len(watched), bool)
                setpoint[self._tracked], limit[self._limited] = (
                    missed[: len(self._tracked)],
                    missed[len(self._tracked) :],
                )
                return Target(point[count:], watched + watched_slopes @ (step * self._scale), setpoint, limit)
            # A step that turns back has overshot a bend in the model.
            reach, before = min(reach, size) / 2 if step @ before < 0 else reach, step
        self._point = None
        return None


class _Programme:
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
        return bool(beyond.max() < _MET / 10)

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
                if not any(self._run(small, 0, np.where(ranks <= rank, importance, small)) for small in (1e-6, 1e-4)):
                    return None
                low[level], high[level] = np.minimum(slack[level], 0) - 1e-6, np.maximum(slack[level], 0) + 1e-6
            best = self._solution.copy()
            if not self._run(curvature, gradient, importance):
                self._solution[:] = best
        return self._solution[: self._steps].copy(), slack.copy()
