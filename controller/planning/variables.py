"""The service file's controlled and manipulated variables as arrays."""

import numpy as np

from ...models import ModelFile
from ..service_file import ServiceFile

# Unless it is ranked itself, a limit outranks every setpoint, and a physical limit outranks everything.
_LIMITS_FIRST, _PHYSICAL = -1_000, -1_000_000


class Variables:
    """`watched` is the controlled variables, then the states with physical limits. Moves are shares of `span`."""

    def __init__(self, service: ServiceFile, spec: ModelFile) -> None:
        loops, controlled = service.manipulated.values(), service.controlled.values()
        self.input_names, self.controlled = list(service.manipulated), list(service.controlled)
        self.manipulated = np.array([list(spec.inputs).index(name) for name in service.manipulated], int)
        self.low, self.high = np.array([service.limits(name, spec) for name in service.manipulated]).reshape(-1, 2).T
        self.span = self.high - self.low
        self.max_move = np.minimum(np.array([loop.max_move or np.inf for loop in loops]) / self.span, 1.0)
        self.move_weight = np.array([loop.move_weight for loop in loops])
        self.cost = np.array([loop.cost for loop in loops])
        self.tracks = np.array([table.tracks for table in controlled], bool)
        self.ramp = np.array([table.ramp or 1e300 / (service.horizon or 1) for table in controlled])
        zoned = [bool(np.isfinite([t.min, t.max]).any() or t.min_node or t.max_node) for t in controlled]
        bounded = {name: state for name, state in spec.states.items() if np.isfinite([state.min, state.max]).any()}
        # A zone inside a state's limits makes those redundant, and each limit costs solver time.
        for name, table in service.controlled.items():
            state = bounded.get(reported := spec.definitions.get(name, name).strip())
            if state and state.min <= table.min and table.max <= state.max and table.limit_priority is None:
                del bounded[reported]
        self.watched = [*self.controlled, *bounded]
        self.limited = np.flatnonzero([*zoned, *[True] * len(bounded)])
        self.state_low, self.state_high = np.array([(s.min, s.max) for s in bounded.values()]).reshape(-1, 2).T
        self.back_off = np.array([table.back_off for table in controlled])
        self.setpoint_rank = np.array([table.priority for table in controlled], int)
        ranks = [table.limit_priority or table.priority + _LIMITS_FIRST for table in controlled]
        self.limit_rank = np.array([*ranks, *[_PHYSICAL] * len(bounded)], int)
        zone_ranks = sorted({rank for rank, zone in zip(ranks, zoned) if zone})
        outranked = [sum(other > rank for other in zone_ranks) for rank in self.limit_rank]
        self.limit_severity = 5.0 ** np.minimum(outranked, 3)

    def shares(self, inputs: np.ndarray) -> np.ndarray:
        return (inputs - self.low) / self.span
