"""The steady-state target: the best point that the plant can reach and hold, goals given up in order of rank."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...models import Model
from ...models.equations import entries, steady_channels
from ...models.functions import Evaluator
from ...models.model_file import limits_of
from .goals import Goals
from .nmpc import Weights
from .ranked_programme import MET, Programme
from .variables import Variables

_BALANCES = -(10**9)  # the rank of "nothing changes any more"
# In scaled units: a step's first bound, the step that ends the search, and a balance that is then too far from met.
_FIRST_REACH, _SETTLED, _UNBALANCED = 0.3, 0.01, 0.05
_GROWTH, _MOST_STEPS = 1.4, 40
_SEARCH_EVERY, _START_SHARES = 20, (0.1, 0.5, 0.9)  # cycles, while a goal is given up; of the inputs' ranges
# A journey across the inputs' range must at least halve what is missed, and gain more than noise would.
_WORTH_A_JOURNEY, _LEAST_GAIN = 0.5, 0.01
_ARRIVED = 0.05  # of an input's range


class _Found(NamedTuple):
    point: np.ndarray  # the states, then the inputs
    watched: np.ndarray
    missed: np.ndarray
    shortfall: np.ndarray  # by rank

    def beats(self, other: "_Found") -> bool:
        for own, rival in zip(self.shortfall.tolist(), other.shortfall.tolist()):
            if abs(own - rival) > _LEAST_GAIN:
                return own < _WORTH_A_JOURNEY * rival
        return False


@dataclass(frozen=True)
class Target:
    inputs: np.ndarray
    watched: np.ndarray
    setpoint_given_up: np.ndarray
    limit_given_up: np.ndarray
    distant: bool  # whether it lies beyond a turn of a gain, where the NMPC would not go by itself


def _steered(rates: list[ca.SX], states: list[ca.SX], moved: ca.SX) -> set[int]:
    """The states that a move reaches, directly or through others."""
    found: list[int] = []
    while True:
        sources = ca.vertcat(moved, *(states[i] for i in found))
        if (reached := [i for i, rate in enumerate(rates) if ca.depends_on(rate, sources)]) == found:
            return set(found)
        found = reached


class TargetStage:
    """Sequential quadratic programming from last cycle's target; at rest it is one small QP a cycle.

    Each row (a balance, a setpoint, a limit) has a slack. The slacks are minimised rank by rank, and then the
    inputs' preferences.
    """

    def __init__(self, model: Model, variables: Variables, disturbed: list[str], horizon: float) -> None:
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
        # An integrator that only has to stay within limits need not stand still: it is judged a horizon from now.
        acting = ca.vertcat(equations.rates[kept, 0], controlled[self._tracked.tolist(), 0])
        free = [not ca.depends_on(acting, state[i]) for i in kept]
        # So is a state that no move reaches. Where a passing disturbance would take it much later is no reason to act.
        steered = _steered(rates, entries(state), inputs[variables.manipulated.tolist(), 0])
        filling = ca.DM([1 / horizon if one or i not in steered else 0 for i, one in zip(kept, free)])
        present = ca.SX.sym("present", len(kept))
        balances = equations.rates[kept, 0] - filling * (state[kept, 0] - present) if kept else ca.SX(0, 1)
        rows = ca.vertcat(balances, watched[[*self._tracked.tolist(), *self._limited.tolist()], 0])
        self._kept, self._count = np.array(kept, int), len(kept)
        moved = ca.vertcat(state[kept, 0], inputs[variables.manipulated.tolist(), 0])
        slopes = ca.jacobian(rows, moved)
        self._bent = bool(ca.depends_on(slopes, moved))
        self._linearise = Evaluator(
            [state, inputs, offsets, present], [rows, slopes, watched, ca.jacobian(watched, moved)], [1, 3]
        )
        goal_ranks = np.append(variables.setpoint_rank[self._tracked], variables.limit_rank[self._limited])
        self._ranks = np.append(np.full(len(kept), _BALANCES), goal_ranks)
        self._by_rank = (np.unique(goal_ranks)[:, None] == goal_ranks).astype(float)
        # Limits that the balances keep by themselves bound the search, which could else find an unphysical root.
        low, high = (np.append(limits[self._kept], variables.low) for limits in limits_of(spec.states))
        judged = np.zeros(len(low), bool)
        judged[: len(kept)] = [names[i] in variables.watched[count:] or one for i, one in zip(kept, free)]
        self._floor, self._ceiling = np.where(judged, -np.inf, low), np.where(judged, np.inf, high)
        self._programme = Programme(moved.numel(), rows.numel())
        self._row_low, self._row_high, self._importance = np.array([[0.0], [0.0], [1.0]]).repeat(rows.numel(), axis=1)
        self._curvature = np.full(moved.numel(), 1e-4)
        price = variables.cost * variables.span
        self._price = np.append(np.zeros(len(kept)), 0.1 * price / (np.abs(price).max() or 1))
        self._point: np.ndarray | None = None
        self._since_search, self._distant = _SEARCH_EVERY, False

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
        count, now = self._count, inputs[self._variables.manipulated]
        present = np.concatenate((states[self._kept], now))
        self._load(present, goals, low, high)
        arguments = states.copy(), inputs.copy(), offsets, present[:count]
        found = self._descend(present if self._point is None else self._point, *arguments)
        self._since_search += 1
        if self._point is not None and found is None:
            found, self._distant = self._descend(present, *arguments), False
        due = self._since_search >= _SEARCH_EVERY
        if due and found and self._bent and not self._distant and self._is_away(found, now):
            # The plant may have crossed a turn of a gain, and left the last target behind it.
            self._since_search = 0
            if near := self._descend(present, *arguments):
                found, self._distant = (found, True) if found.beats(near) else (near, False)
        if due and (found is None or found.shortfall.any()):
            self._since_search = 0
            for number, start in enumerate(self._starts(present)):
                if (other := self._descend(start, *arguments)) and (found is None or other.beats(found)):
                    found, self._distant = other, number > 0 and found is not None
        if found is None:
            self._point = None
            return None
        self._point, tracked = found.point, len(self._tracked)
        self._distant &= self._is_away(found, now)
        setpoint, limit = np.zeros(len(self._variables.controlled), bool), np.zeros(len(found.watched), bool)
        setpoint[self._tracked], limit[self._limited] = found.missed[:tracked], found.missed[tracked:]
        return Target(found.point[count:], found.watched, setpoint, limit, self._distant)

    def _is_away(self, found: _Found, now: np.ndarray) -> bool:
        return bool(np.abs((found.point[self._count :] - now) / self._variables.span).max() > _ARRIVED)

    def _starts(self, present: np.ndarray) -> Iterator[np.ndarray]:
        """Where the plant is, and then spread over the inputs' ranges: beyond a turn of a gain, a goal may be met."""
        yield present
        floor, ceiling = self._floor[self._count :], self._ceiling[self._count :]
        for share in _START_SHARES if self._bent else ():
            yield np.concatenate((present[: self._count], floor + share * (ceiling - floor)))

    def _load(self, present: np.ndarray, goals: Goals, low: np.ndarray, high: np.ndarray) -> None:
        count, now = self._count, present[self._count :]
        floor = np.where(
            goals.may_fall, np.where(goals.may_rise, goals.input_low, np.minimum(goals.input_low, now)), now
        )
        self._floor[count:] = floor
        self._ceiling[count:] = np.maximum(
            np.where(goals.may_rise, goals.input_high, np.minimum(now, goals.input_high)), floor
        )
        tracked, limits = slice(count, count + len(self._tracked)), slice(count + len(self._tracked), None)
        setpoints = np.where(goals.weight > 0, goals.setpoint, np.nan)[self._tracked]
        self._row_low[tracked], self._row_low[limits] = np.fmax(setpoints, -np.inf), low[self._limited]
        self._row_high[tracked], self._row_high[limits] = np.fmin(setpoints, np.inf), high[self._limited]
        self._importance[tracked] = goals.weight[self._tracked] + 1e-6
        wished = ~np.isnan(goals.preferred)
        self._curvature[count:] = np.where(wished, 1.0, 1e-3)
        self._wish = np.concatenate((present[:count], np.where(wished, goals.preferred, now)))

    def _descend(
        self, point: np.ndarray, states: np.ndarray, inputs: np.ndarray, offsets: np.ndarray, present: np.ndarray
    ) -> _Found | None:
        count, programme, scale, floor, ceiling = (
            self._count,
            self._programme,
            self._row_scale,
            self._floor,
            self._ceiling,
        )
        point, reach, before = np.minimum(np.maximum(point, floor), ceiling), _FIRST_REACH, np.zeros(len(point))
        for _ in range(_MOST_STEPS):
            states[self._kept], inputs[self._variables.manipulated] = point[:count], point[count:]
            rows, slopes, watched, watched_slopes = self._linearise(states, inputs, offsets, present)
            slopes *= self._scale
            if not np.isfinite(slopes.sum() + rows.sum()):
                return None
            scale[:count] = np.maximum(np.abs(slopes[:count]).max(axis=1), self._horizon_rate)
            programme.slopes[:] = slopes / scale[:, None]
            programme.row_low[:], programme.row_high[:] = (
                (self._row_low - rows) / scale,
                (self._row_high - rows) / scale,
            )
            programme.step_low[:] = np.maximum((floor - point) / self._scale, -reach)
            programme.step_high[:] = np.minimum((ceiling - point) / self._scale, reach)
            gradient = self._curvature * (point - self._wish) / self._scale + self._price
            if not (solution := programme.solve(self._curvature, gradient, self._ranks, self._importance)):
                return None
            step, slack = solution
            point, size = np.minimum(np.maximum(point + step * self._scale, floor), ceiling), np.abs(step).max()
            if size < min(_SETTLED, reach / 2) or reach < _SETTLED / 5:
                if np.abs(slack[:count]).max(initial=0) > _UNBALANCED:
                    return None
                missed = np.abs(slack[count:]) > MET
                shortfall = np.sqrt(self._by_rank @ (missed * self._importance[count:] * slack[count:] ** 2))
                return _Found(point, watched + watched_slopes @ (step * self._scale), missed, shortfall)
            # A step that turns back has overshot a bend in the model. One that goes on may grow.
            turn = step @ before
            reach = min(reach, size) / 2 if turn < 0 else reach * _GROWTH if turn > 0 and size > 0.99 * reach else reach
            before = step
        return None
