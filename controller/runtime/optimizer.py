"""Setpoints from a steady-state optimum, which is solved on a slow period outside the cycle."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ...models import HybridloopError
from ..decisions.controller import Controller
from ..decisions.cycle import Cycle
from ..decisions.supervisor import Mode
from .journal import Journal


@dataclass(frozen=True)
class Situation:
    """The plant as the service knows it now."""

    version: str
    corrections: Mapping[str, float]
    held: Mapping[str, float]  # those of the inputs that the service cannot move
    inputs: Mapping[str, float]
    limits: Mapping[str, tuple[float, float]]  # the operator's, on inputs and on controlled variables


class Optimizer:
    """It works only in control with good signals. If a solve fails, the setpoints stay as they are."""

    def __init__(
        self, controller: Controller, journal: Journal, solve: Callable[[Situation], Awaitable[dict[str, float]]]
    ) -> None:
        service = controller.service
        assert service.optimizer and service.horizon
        self._controller, self._journal, self._solve, self._horizon = controller, journal, solve, service.horizon
        self._period = service.optimizer.period or 3 * service.horizon
        # The estimates get a horizon to settle before the first solve.
        self._due, self._problem = min(self._period, self._horizon), ""
        self._asked: asyncio.Queue[Situation] = asyncio.Queue()
        self._answer: dict[str, float] | None = None
        self._best_inputs: np.ndarray | None = None
        self.busy = False

    async def run(self) -> None:
        while True:
            situation = await self._asked.get()
            try:
                self._answer, self._problem = await self._solve(situation), ""
            except (HybridloopError, OSError) as error:
                self._problem = f"The optimizer leaves the setpoints as they are: {error}"
            self.busy = False

    def observe(self, cycle: Cycle, disturbances: list[str], paused: bool) -> None:
        controller, seconds = self._controller, cycle.cycles * self._controller.service.sample_time
        answer, self._answer = self._answer, None
        if self._problem:
            cycle.alarms["optimizer"] = self._problem
        healthy = all(quality == "good" for quality in cycle.qualities.values())
        if (
            paused
            or cycle.mode != Mode.CONTROL
            or not (healthy and cycle.request and cycle.result and cycle.result.estimate)
        ):
            return
        if answer:
            self._adopt(answer)
        loops = controller.loops.values()
        if self._best_inputs is not None:
            now = np.where(np.isnan(controller.preferred), [loop.readback for loop in loops], controller.preferred)
            reach = np.array([loop.high - loop.low for loop in loops]) * seconds / (4 * self._horizon)
            controller.preferred = now + np.clip(self._best_inputs - now, -reach, reach)
        self._due -= seconds
        if self._due <= 0 and not self.busy:
            self._due, self.busy = self._period, True
            inputs = dict(zip(controller.spec.inputs, cycle.request.inputs.tolist()))
            limits = {name: (loop.live_low, loop.live_high) for name, loop in controller.loops.items() if loop.remote}
            held = {name: value for name, value in inputs.items() if name not in limits}
            for name, objective in controller.objectives.items():
                limits[name] = max(objective.low, objective.allowed[0]), min(objective.high, objective.allowed[1])
            corrections = dict(zip(disturbances, cycle.result.disturbances.tolist()))
            self._asked.put_nowait(Situation(cycle.version, corrections, held, inputs, limits))

    def _adopt(self, values: Mapping[str, float]) -> None:
        """The operator's limits may have changed during the solve, so they are applied again."""
        controller, changes = self._controller, []
        for name, objective in controller.objectives.items():
            if objective.settings.tracks and not objective.settings.setpoint_node:
                low, high = max(objective.low, objective.allowed[0]), min(objective.high, objective.allowed[1])
                objective.setpoint = min(max(values[name], low), high)
                changes.append(f"{name} = {objective.setpoint:.5g}")
        self._best_inputs = np.array(
            [np.clip(values[name], loop.live_low, loop.live_high) for name, loop in controller.loops.items()]
        )
        changes += [f"{name} = {value:.5g}" for name, value in zip(controller.loops, self._best_inputs)]
        self._journal.record("setpoint", f"The optimum is at {', '.join(changes)}.", "optimizer")
