"""A PLC loop whose setpoint we move: its read-back, its state, and the last check on what is written to it."""

import math
from collections.abc import Mapping

from ..plant_adapters.tags import Encoding
from .service_file import Manipulated
from .signals import Streak

_BAD_READBACKS = 4


class Loop:
    """`low` and `high` are absolute: the operator's live limits can only narrow them."""

    def __init__(self, name: str, settings: Manipulated, low: float, high: float) -> None:
        self.name, self.settings, self.low, self.high = name, settings, low, high
        self._keys = {key: f"manipulated.{name}.{key}" for key, _ in settings}
        self.key = self._keys["node"]
        self.max_move = settings.max_move or high - low
        self.readback = self.written = math.nan
        self.readable = self.remote = self.may_fall = self.may_rise = False
        self.live_low, self.live_high = low, high
        self.unreadable, self.disobedient = Streak(_BAD_READBACKS), Streak(settings.grace_cycles)
        self.problem = ""

    def observe(self, values: Mapping[str, float], encoding: Encoding) -> None:
        keys, before, was_remote = self._keys, self.readback, self.remote
        readback, remote = values[keys["readback"]], values.get(keys["remote"], 1.0)
        span = self.high - self.low
        self.readable = self.low - 10 * span <= readback <= self.high + 10 * span
        self.unreadable.note(not self.readable)
        self.remote = remote == remote and remote != 0
        self.problem = "" if remote == remote else "its remote flag is bad, so it is left alone"
        low, high = values.get(keys["min_node"], self.low), values.get(keys["max_node"], self.high)
        if low < high and low < self.high and high > self.low:
            self.live_low, self.live_high = max(low, self.low), min(high, self.high)
        else:
            self.problem = f"its limits from the PLC ({low:g}..{high:g}) are unusable, so the last good ones hold"
        # A bad windup flag compares unequal to zero, and so blocks.
        free_down, free_up = values.get(keys["wound_up_low"], 0) == 0, values.get(keys["wound_up_high"], 0) == 0
        self.may_fall, self.may_rise = (self.readable and self.remote and free for free in (free_down, free_up))
        if not self.readable:
            self.problem = "its read-back is bad"
            if self.written == self.written and was_remote:
                self.readback = self.written
            return
        self.readback = readback
        gap = self.written - readback if self.remote and was_remote else 0.0
        tolerance = self.settings.tolerance or max(min(0.01 * span, 0.25 * self.max_move), 1.5 * encoding.resolution)
        lagging = abs(gap) > tolerance
        ramping = lagging and (readback - before) * math.copysign(1, gap) > 0.1 * tolerance
        clamped = not (
            free_up and readback < self.live_high - tolerance
            if gap > 0
            else free_down and readback > self.live_low + tolerance
        )
        self.disobedient.note(lagging and not ramping and not clamped)

    def checked(self, value: float, encoding: Encoding) -> float | None:
        """The last check, which trusts no solver: finite, within limits and move size, as the node will hold it.

        None if `value` is wrong by more than rounding, or if no such value exists.
        """
        if not (self.readable and math.isfinite(value)):
            return None
        down, up = self.readback - self.max_move, self.readback + self.max_move
        # A live limit that has been moved past the read-back is approached at the move size.
        low, high = (
            max(self.low, down, min(self.live_low, self.readback)),
            min(self.high, up, max(self.live_high, self.readback)),
        )
        rounding = 1e-3 * (self.high - self.low)
        if low > high or not low - rounding <= value <= high + rounding:
            return None
        value = max(value, self.readback) if not self.may_fall else value
        value = min(value, self.readback) if not self.may_rise else value
        return encoding.nearest_within(value, low, high)

    def holding(self, encoding: Encoding) -> float | None:
        """The value that changes nothing, or as little as the limits allow."""
        return self.checked(min(max(self.readback, self.low), self.high), encoding)

    @property
    def out_of_reach(self) -> bool:
        return self.readable and not self.low - self.max_move < self.readback < self.high + self.max_move
