"""A filter's recent steps, kept so that a value that arrives late can be put where it belongs."""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...models.channels import SAME_MOMENT


class State(NamedTuple):
    carry: np.ndarray
    window: tuple[Any, ...] = ()  # the moving-horizon estimator's


class Step(NamedTuple):
    clock: float
    before: State
    row: np.ndarray  # It begins with the step's length in seconds.


class History:
    """It reaches `seconds` back. `apply` is the filter's step, which gives the next state and the results."""

    def __init__(self, seconds: float, apply: Callable[[State, np.ndarray], tuple[State, np.ndarray]]) -> None:
        self._seconds, self._apply = seconds, apply
        self.steps: deque[Step] = deque()
        self._from_cold = False

    def clear(self, from_cold: bool = False) -> None:
        """After a cold start the first step stands for all earlier times."""
        self.steps.clear()
        self._from_cold = from_cold

    def add(self, step: Step) -> None:
        if self._seconds:
            self.steps.append(step)
            while step.clock - self.steps[0].clock > self._seconds + step.row[0]:
                self.steps.popleft()

    def nearest(self, moment: float) -> int | None:
        if not self.steps or moment < self.steps[0].clock - self.steps[-1].row[0] / 2:
            return None
        return int(np.argmin([abs(step.clock - moment) for step in self.steps]))

    def shown(self, clock: float, delay: float) -> int | None:
        """The step that a reading with this dead time shows at `clock`."""
        steps, moment = self.steps, clock - delay * (1 + SAME_MOMENT)
        if not steps or (moment < steps[0].clock - 2 * SAME_MOMENT * delay and not self._from_cold):
            return None
        return min(bisect_left(steps, moment, key=lambda step: step.clock), len(steps) - 1)

    def rewrite(self, rows: Mapping[int, np.ndarray]) -> tuple[State, dict[int, np.ndarray]]:
        """Replace some rows, and filter forward again. Returns the last state, and the results by step.

        Nothing changes if the filter fails.
        """
        state, steps, results = self.steps[min(rows)].before, {}, {}
        for place in range(min(rows), len(self.steps)):
            steps[place] = Step(self.steps[place].clock, state, rows.get(place, self.steps[place].row))
            state, results[place] = self._apply(state, steps[place].row)
        for place, step in steps.items():
            self.steps[place] = step
        return state, results
