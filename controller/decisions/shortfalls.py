"""Warnings that control runs but falls short: no target, a zone that will be left, an offset that stays."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping

from ..planning.goals import Plan
from ..service_file import ServiceFile
from .alarms import Alarm
from .cycle import Cycle
from .objectives import ControlObjective
from .signals import Streak

# A plan's complaint must last about a default response time.
_PATIENCE_IN_HORIZONS, _LEAST_CYCLES = 1 / 6, 5
_BLOCKS = 4  # of half a horizon each, over which an error is averaged
_NOISE_SD, _ROUNDING = 3, 1e-6  # in the estimate's deviations; of the value's size, as a REAL node holds it
_APPROACHING = 0.8  # An error that shrinks to less than this within a horizon is on its way.


def _band(value: float, sd: float) -> float:
    return max(_NOISE_SD * sd, _ROUNDING * abs(value))


def any_outside_zone(objectives: Iterable[ControlObjective], estimates: Mapping[str, tuple[float, float]]) -> bool:
    """By more than the estimate's noise."""
    return any(
        max(o.low - estimates[o.name][0], estimates[o.name][0] - o.high) > _band(*estimates[o.name])
        for o in objectives
        if o.name in estimates
    )


def setpoints_in_force(cycle: Cycle, objectives: Mapping[str, ControlObjective]) -> dict[str, float]:
    """Where each ramp stands, unless this cycle's goals were set elsewhere, as they are in a step test."""
    setpoints = {name: objective.ramped for name, objective in objectives.items()}
    if goals := cycle.request and cycle.request.goals:
        for (name, objective), aim, ramped in zip(objectives.items(), goals.setpoint, goals.ramped):
            if objective.settings.tracks and aim != objective.setpoint:
                setpoints[name] = float(ramped)
    return setpoints


class Offset:
    """Whether one variable has stayed to one side of its setpoint for two horizons, and is not closing in."""

    def __init__(self, horizon_cycles: float) -> None:
        self._length = max(round(horizon_cycles / 2), _LEAST_CYCLES)
        self._means: deque[float] = deque(maxlen=_BLOCKS)
        self._sum, self._count, self._setpoint = 0.0, 0, math.nan

    def forget(self) -> None:
        self._means.clear()
        self._sum, self._count = 0.0, 0

    def note(self, setpoint: float, value: float, sd: float) -> None:
        error, band = value - setpoint, _band(value, sd)
        stepped = abs(setpoint - self._setpoint) > max(band, abs(error) / 2)
        self._setpoint = setpoint
        if stepped or math.isnan(error) or (self._means and error * self._means[-1] <= 0):
            self.forget()
            return
        self._sum, self._count = self._sum + error, self._count + 1
        if self._count == self._length:
            self._means.append(mean := self._sum / self._count)
            self._sum, self._count = 0.0, 0
            if abs(mean) <= band:
                self.forget()

    @property
    def lasting(self) -> float:
        """The offset, or zero if there is none."""
        means = self._means
        stays = len(means) == _BLOCKS and abs(means[-1]) > _APPROACHING * abs(means[-3])
        return means[-1] if stays else 0.0


class Shortfalls:
    """None of these alarms sheds: the loops do no better without the service."""

    def __init__(self, service: ServiceFile) -> None:
        cycles = (service.horizon or 0) / service.sample_time
        patience = max(round(_PATIENCE_IN_HORIZONS * cycles), _LEAST_CYCLES)
        self._seeks_target, self._aimless = service.has_targets, Streak(patience)
        self._violations = {name: Streak(patience) for name in service.controlled}
        self._offsets = {name: Offset(cycles) for name, table in service.controlled.items() if table.tracks}
        self._binding: list[str] = []

    def observe(self, cycle: Cycle, objectives: Mapping[str, ControlObjective], controlling: bool) -> None:
        """A cycle whose solve failed is no news either way."""
        plan = cycle.result.plan if cycle.result else None
        if not (cycle.request and cycle.request.goals):
            self._hear(None)
        elif plan and plan.status == "ok":
            self._hear(plan)
        estimate = cycle.result.estimate if cycle.result else None
        setpoints = setpoints_in_force(cycle, objectives)
        for name, offset in self._offsets.items():
            if not (controlling and objectives[name].weight):
                offset.forget()
            elif estimate:
                index = cycle.names.index(name)
                offset.note(setpoints[name], float(estimate.values[index]), float(estimate.sd[index]))

    def _hear(self, plan: Plan | None) -> None:
        self._aimless.note(plan is not None and self._seeks_target and plan.target is None)
        for name, streak in self._violations.items():
            streak.note(plan is not None and name in plan.violated)
        self._binding = plan.binding if plan else []

    def alarms(self) -> Iterator[Alarm]:
        if self._aimless.exhausted:
            text = "No steady state was found within the limits, so the NMPC steers with no target."
            yield Alarm("target", f"{text} If the plant has none, add [batch] or set nmpc.targets = false.")
        cause = f" At their limits: {', '.join(self._binding)}." if self._binding else ""
        for name, streak in self._violations.items():
            if streak.exhausted:
                yield Alarm(f"violation:{name}", f"{name} is predicted to be outside its zone.{cause}")
        for name, offset in self._offsets.items():
            if error := offset.lasting:
                side = "above" if error > 0 else "below"
                yield Alarm(f"offset:{name}", f"{name} stays {abs(error):.3g} {side} its setpoint.{cause}")
