"""What monitoring knows of the service: one value, made after each cycle."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...models import ModelFile
from ..decisions.cycle import Cycle


class ControlledState(NamedTuple):
    setpoint: float
    ramped: float
    low: float
    high: float
    allowed: tuple[float, float]  # for a setpoint, which must also lie between `low` and `high`


class LoopState(NamedTuple):
    readback: float
    low: float
    high: float
    remote: bool


@dataclass(frozen=True, slots=True)
class Snapshot:
    cycle: Cycle
    spec: ModelFile
    status: dict[str, Any]  # as in status.json
    measured: dict[str, float]  # the last good samples
    controlled: dict[str, ControlledState]
    manipulated: dict[str, LoopState]
    period: float  # wall seconds between cycles
    optimized: bool  # the setpoints come from the optimizer
    can_roll_back: bool
    clock: float  # seconds into the batch
    prices: dict[str, float]

    def readback(self, name: str) -> float:
        """NaN unless this cycle read it: without a good one, a loop goes by its last write."""
        used = self.manipulated[name].readback
        return used if (self.cycle.values or {}).get(f"manipulated.{name}.readback") == used else math.nan
