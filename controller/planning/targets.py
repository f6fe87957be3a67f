"""The steady-state target: the best point that the plant can reach and hold, goals given up in order of rank."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ...models import Model
from ...models.equations import entries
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
        state, inputs = ca.SX.sym("x", len(spec.states)), ca.SX.sym("u", len(spec.inputs))
        offsets = ca.SX.sym("d", len(disturbed))
        equations = model.equations(state, inputs, dict(zip(disturbed, entries(offsets))))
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
        """`low` and `high` limit the watched variables. None if no steady state was found."""
        variables, count = self._variables, self._count
        states, inputs = states.copy(), inputs.copy()
        now = inputs[variables.manipulated]
        present = np.append(states[self._kept], now)
        point = present if self._point is None else self._point
        floor = np.where(
            goals.may_fall, np.where(goals.may_rise, goals.input_low, np.minimum(goals.input_low, now)), now
        )
        ceiling = np.where(
            goals.may_rise, np.where(goals.may_fall, goals.input_high, np.maximum(goals.input_high, now)), now
        )
        point = np.append(point[:count], np.minimum(np.maximum(point[count:], floor), np.maximum(ceiling, floor)))
        setpoints = np.where(goals.weight > 0, goals.setpoint, np.nan)[self._tracked]
        row_low = np.concatenate([np.zeros(count), np.fmax(setpoints, -np.inf), low[self._limited]])
        row_high = np.concatenate([np.zeros(count), np.fmin(setpoints, np.inf), high[self._limited]])
        importance = np.concatenate([np.ones(count), goals.weight[self._tracked] + 1e-6, np.ones(len(self._limited))])
        wished = goals.preferred == goals.preferred
        curvature = np.append(np.full(count, 1e-4), np.where(wished, 1.0, 1e-3))
        wish = np.append(present[:count], np.where(wished, goals.preferred, now))
        price = variables.cost * variables.span
        price = np.append(np.zeros(count), 0.1 * price / (np.abs(price).max() or 1))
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
            programme.step_low[count:] = np.maximum((floor - point[count:]) / variables.span, -reach).clip(None, 0)
            programme.step_high[count:] = np.minimum((ceiling - point[count:]) / variables.span, reach).clip(0)
            gradient = curvature * (point - wish) / self._scale + price
            step, slack = programme.solve(curvature, gradient, self._ranks, importance)
            point, size = point + step * self._scale, np.abs(step).max()
            if size < min(0.01, 0.5 * reach):
                if np.abs(slack[self._ranks == _BALANCES]).max(initial=0) > 0.05:
                    break
                self._point, missed = point, np.abs(slack[count:]) > _MET
                setpoint, limit = np.zeros(len(variables.controlled), bool), np.zeros(len(watched), bool)
                setpoint[self._tracked], limit[self._limited] = (
                    missed[: len(self._tracked)],
                    missed[len(self._tracked) :],
                )
                return Target(point[count:], watched + watched_slopes @ (step * self._scale), setpoint, limit)
            if not np.isfinite(size):
                break
            reach, before = (size / 2 if step @ before < 0 and size > 0.7 * np.abs(before).max() else reach), step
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
        matrix = arrays["a"].reshape(size, rows).T
        matrix[:, steps:] = np.eye(rows)
        self.slopes, self.row_low, self.row_high = matrix[:, :steps], arrays["lba"], arrays["uba"]
        self._curvature, self._gradient, self._low, self._high = (arrays[name] for name in ("h", "g", "lbx", "ubx"))
        self.step_low, self.step_high = self._low[:steps], self._high[:steps]

    def _run(self, curvature: np.ndarray | float, gradient: np.ndarray | float, slack_cost: np.ndarray) -> np.ndarray:
        steps = self._steps
        self._curvature[:steps], self._gradient[:steps], self._curvature[steps:] = curvature, gradient, slack_cost
        self._bound[2]()
        return self._solution[steps:]

    def solve(
        self, curvature: np.ndarray, gradient: np.ndarray, ranks: np.ndarray, importance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        low, high = self._low[self._steps :], self._high[self._steps :]
        low[:], high[:] = -np.inf, np.inf
        slack = self._run(curvature, gradient, 1e7 * importance)
        if np.abs(slack).max(initial=0) > _MET / 10:
            settled = np.zeros(len(ranks), bool)
            for rank in np.unique(ranks):
                level = ranks == rank
                slack = self._run(1e-7, 0, np.where(level, importance, np.where(settled, 1.0, 1e-7)))
                low[level], high[level] = np.minimum(slack[level], 0) - 1e-7, np.maximum(slack[level], 0) + 1e-7
                settled |= level
            slack = self._run(curvature, gradient, 1e3 * importance)
        return self._solution[: self._steps].copy(), slack.copy()
