"""The service file's controlled and manipulated variables as arrays."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from ...models import Model
from ...models.functions import Evaluator
from ...models.model import state_scales
from ...models.model_file import limits_of
from ..estimation.estimator import unmeasured
from ..service_file import ServiceFile

# Unless it is ranked itself, a limit outranks every setpoint, and a physical limit outranks everything.
_LIMITS_FIRST, _PHYSICAL = -1_000, -1_000_000
# In the NMPC each rank counts this much more than the next, up to a number that keeps the QP well conditioned.
_RANK_FACTOR, _MOST_RANKS = 5.0, 3
_ROBUST_BACK_OFF = 2.0  # standard deviations of an unmeasured variable's estimate
_TRIED_POINTS, _NEARBY = 200, 0.2


class Variables:
    """`watched` is the controlled variables, then the states that could be driven past a physical limit.

    Moves are shares of `span`."""

    def __init__(self, service: ServiceFile, model: Model) -> None:
        spec, loops, controlled = model.spec, service.manipulated.values(), service.controlled.values()
        self.input_names, self.controlled = list(service.manipulated), list(service.controlled)
        self.manipulated = np.array([list(spec.inputs).index(name) for name in service.manipulated], int)
        self.low, self.high = np.array([service.limits(name, spec) for name in service.manipulated]).reshape(-1, 2).T
        self.span = self.high - self.low
        self.max_move = np.minimum(np.array([loop.max_move or np.inf for loop in loops]) / self.span, 1.0)
        self.move_weight = np.array([loop.move_weight for loop in loops])
        self.cost = np.array([loop.cost for loop in loops])
        self.tracks = np.array([table.tracks for table in controlled], bool)
        self.ramp = np.array([table.ramp or 1e300 / (service.horizon or 1) for table in controlled])
        self.ramps = np.array([bool(table.ramp) for table in controlled], bool)
        zoned = [bool(np.isfinite([t.min, t.max]).any() or t.min_node or t.max_node) for t in controlled]
        bounded = dict(_passable_limits(model))
        # A zone inside a state's limits makes those redundant, and each limit costs solver time.
        for name, table in service.controlled.items():
            state = bounded.get(reported := spec.definitions.get(name, name).strip())
            if state and state[0] <= table.min and table.max <= state[1] and table.limit_priority is None:
                del bounded[reported]
        self.watched = [*self.controlled, *bounded]
        self.limited = np.flatnonzero([*zoned, *[True] * len(bounded)])
        self.state_low, self.state_high = np.array(list(bounded.values())).reshape(-1, 2).T
        hidden = unmeasured(spec, service.measured, service.controlled) if service.robust else []
        self.back_off = np.array(
            [
                max(table.back_off, _ROBUST_BACK_OFF if name in hidden else 0)
                for name, table in service.controlled.items()
            ]
        )
        self.setpoint_rank = np.array([table.priority for table in controlled], int)
        ranks = [table.limit_priority or table.priority + _LIMITS_FIRST for table in controlled]
        self.limit_rank = np.array([*ranks, *[_PHYSICAL] * len(bounded)], int)
        zone_ranks = sorted({rank for rank, zone in zip(ranks, zoned) if zone})
        outranked = [sum(other > rank for other in zone_ranks) for rank in self.limit_rank]
        self.limit_severity = _RANK_FACTOR ** np.minimum(outranked, _MOST_RANKS)
        setpoint_ranks = np.unique(self.setpoint_rank[self.tracks])
        self.greatest_pull = _RANK_FACTOR ** -np.minimum(
            np.searchsorted(setpoint_ranks, self.setpoint_rank), _MOST_RANKS
        )
        self.outranks = (self.limit_rank[self.limited, None] < self.setpoint_rank).astype(
            float
        )  # by limit and setpoint

    def shares(self, inputs: np.ndarray) -> np.ndarray:
        return (inputs - self.low) / self.span


def _passable_limits(model: Model) -> Iterator[tuple[str, tuple[float, float]]]:
    """Each state's limits at which its rate can point outward. The balances keep the others by themselves, as they keep
    a concentration above zero, and to enforce those would only fight the model's own errors.
    """
    spec, random = model.spec, np.random.default_rng(0)
    state, inputs = ca.SX.sym("x", len(spec.states)), ca.SX.sym("u", len(spec.channels))
    rates, limits = Evaluator([state, inputs], [model.equations(state, inputs).rates]), np.array(limits_of(spec.states))

    def scattered(low: np.ndarray, high: np.ndarray, usual: np.ndarray, reach: np.ndarray) -> np.ndarray:
        low, high = np.where(np.isfinite(low), low, usual - reach), np.where(np.isfinite(high), high, usual + reach)
        # Half of the values lie at an end, where a rate is most extreme.
        return low + (high - low) * random.uniform(-0.5, 1.5, (_TRIED_POINTS, len(low))).clip(0, 1)

    usual, steady = model.prior()[0], np.array([table.start for table in spec.inputs.values()])
    states = scattered(limits[0], limits[1], usual, _NEARBY * state_scales(spec, usual, model.sizes))
    channels = np.array(
        [model.timing.steady(row) for row in scattered(*limits_of(spec.inputs), steady, np.abs(steady) + 1)]
    )
    for index, name in enumerate(spec.states):
        kept = [-np.inf, np.inf]
        for side in np.flatnonzero(np.isfinite(limits[:, index])).tolist():
            at_limit = np.where(np.arange(len(usual)) == index, limits[side, index], states)
            outward = (2 * side - 1) * rates.rows(at_limit, channels)[0][:, index]
            # A rate that is zero throughout may still be pushed by a disturbance.
            if (
                not (outward <= 1e-9 * np.abs(outward).max()).all()
                or not rates.rows(states, channels)[0][:, index].any()
            ):
                kept[side] = float(limits[side, index])
        if np.isfinite(kept).any():
            yield name, (kept[0], kept[1])
