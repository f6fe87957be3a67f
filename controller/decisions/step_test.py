"""A step test under control: setpoints and preferred inputs are stepped, and the NMPC keeps every limit as ever."""

import math

import numpy as np

from ...models import HybridloopError, InputError
from .controller import Controller
from .cycle import Cycle
from .supervisor import Mode

MAX_SECONDS = 7 * 86_400


class StepTest:
    """It ends by itself, and at once if control is lost or a measurement goes bad."""

    def __init__(self, controller: Controller, seconds: float) -> None:
        service = controller.service
        if not 0 < seconds <= MAX_SECONDS:
            raise InputError(f"A step test lasts between 0 and {MAX_SECONDS} s; {seconds:g} does not.")
        if controller.mode != Mode.CONTROL or service.horizon is None:
            raise HybridloopError("A step test needs the service to be in control.")
        steps = []
        for name, objective in controller.objectives.items():
            span = min(objective.high, objective.allowed[1]) - max(objective.low, objective.allowed[0])
            if objective.settings.tracks and not (objective.settings.test_step or math.isfinite(span)):
                raise InputError(
                    f"Nothing says how far {name} may be stepped. Give controlled.{name} a `test_step` or a zone."
                )
            steps.append((objective.settings.test_step or 0.08 * span) if objective.settings.tracks else 0.0)
        loops = controller.loops.values()
        self._steps = np.array(steps + [loop.settings.test_step or 0.1 * (loop.high - loop.low) for loop in loops])
        self._rest = np.where(np.isnan(controller.preferred), [loop.readback for loop in loops], controller.preferred)
        self._allowed = np.array([objective.allowed for objective in controller.objectives.values()]).T
        self._random, self._hold, self._sample_time = np.random.default_rng(0), service.horizon, service.sample_time
        self._signs, self._due = self._random.choice([-1.0, 1.0], len(self._steps)), np.zeros(len(self._steps))
        self.seconds_left = seconds

    def apply(self, cycle: Cycle, mode: Mode) -> str:
        """Change this cycle's goals. Returns why the test is over, if it is."""
        self.seconds_left -= cycle.cycles * self._sample_time
        goals = cycle.request.goals if cycle.request else None
        if self.seconds_left <= 0:
            return "its time is up"
        if goals is None or mode != Mode.CONTROL or any(quality != "good" for quality in cycle.qualities.values()):
            return "control was lost or a measurement went bad"
        self._due -= cycle.cycles * self._sample_time
        turning = self._due <= 0
        self._signs[turning] *= -1
        self._due[turning] = self._hold * self._random.uniform(0.8, 2.2, turning.sum())
        on_setpoints, on_inputs = np.split(self._signs * self._steps, [len(goals.setpoint)])
        low, high = np.maximum(goals.low, self._allowed[0]), np.minimum(goals.high, self._allowed[1])
        goals.setpoint, goals.ramped = (
            np.clip(aim + on_setpoints, low, high) for aim in (goals.setpoint, goals.ramped)
        )
        goals.preferred = np.clip(self._rest + on_inputs, goals.input_low, goals.input_high)
        return ""
