"""Whether a value read from the plant may be believed."""

import math
from collections import deque
from itertools import pairwise

from .service_file import Measured

GOOD, BAD, OUT_OF_RANGE, SPIKE, FROZEN = QUALITIES = ("good", "bad", "out of range", "spike", "frozen")


class Signal:
    """One measured value. `low` and `high` are what the model says is physically possible."""

    def __init__(self, name: str, settings: Measured, low: float, high: float, is_input: bool) -> None:
        # The estimator screens outputs for lone spikes; an input would go straight through to the valves.
        self._lone_jump, self._jumped = (high - low) / 4 if is_input else math.inf, False
        self.name, self.key, self.settings = name, f"measured.{name}.node", settings
        self._ends = {0.0, low, high, settings.min, settings.max}
        # Noise carries a true reading a little past a physical limit.
        self._margin = 0.02 * (high - low if math.isfinite(high - low) else 0)
        self.physical = low, high
        self._changes: deque[float] = deque(maxlen=24)
        self._repeats, self._unexplained, self._resolution, self._largest = 0, 0.0, math.inf, 0.0
        self._noise = settings.noise or 0.0
        self.value = self.last_good = math.nan
        self.quality, self.bad_cycles = BAD, 0

    def screen(self, value: float) -> float:
        """The value if it is a usable new sample, else NaN."""
        if value == value:
            if value == self.value:
                self._repeats += 1
            else:
                if self.value == self.value:
                    self._changes.extend([*[0.0] * min(self._repeats, 8), value - self.value])
                    self._resolution = min(self._resolution, abs(value - self.value))
                self._repeats, self._unexplained = 0, 0.0
            self.value = value
        self.quality = self._judge(value)
        if self.quality != GOOD:
            self.bad_cycles += 1
            return math.nan
        self._jumped = abs(value - self.last_good) > self._lone_jump and not self._jumped
        if self._jumped:
            self.quality = SPIKE
            return math.nan
        self.bad_cycles, self.last_good, self._largest = 0, value, max(self._largest, abs(value))
        return math.nan if self.repeated else value

    @property
    def repeated(self) -> bool:
        """Whether a slow sensor merely holds its last result."""
        return self.settings.on_change and self._repeats > 0

    def expect(self, change: float, noise: float) -> None:
        """Hear from the estimator how far the model expected this signal to move."""
        self._noise = noise
        if self._repeats:
            self._unexplained += change

    @property
    def failed(self) -> bool:
        return self.settings.critical and self.bad_cycles > self.settings.max_bad_cycles

    def _judge(self, value: float) -> str:
        settings, (low, high) = self.settings, self.physical
        if value != value:
            return BAD
        margin = max(self._margin, 6 * self._noise, 0.02 * self._largest * (not self._margin))
        if not (settings.min <= value <= settings.max and (low - margin <= value <= high + margin or not margin)):
            return OUT_OF_RANGE
        if settings.max_step and abs(value - self.last_good) > settings.max_step * (self.bad_cycles + 1):
            return SPIKE
        if settings.frozen_cycles and self._repeats >= settings.frozen_cycles and self._is_frozen(value):
            return FROZEN
        return GOOD

    def _is_frozen(self, value: float) -> bool:
        """Standing still is suspect only in a signal that was noisy, or that the model says must have moved."""
        if self.quality == FROZEN:
            return True
        if self.settings.on_change or any(math.isclose(value, end, rel_tol=1e-6) for end in self._ends):
            return False
        changes = self._changes
        lively = [change for change in changes if abs(change) > max(1e-2 * self._noise, 1e-6 * abs(value))]
        reversals = sum(a * b < 0 for a, b in pairwise(lively))
        noisy = len(changes) >= 8 and len(lively) > 0.8 * len(changes) and reversals > 0.35 * len(changes)
        return noisy or (len(changes) >= 8 and abs(self._unexplained) > max(10 * self._noise, 4 * self._resolution))


class Streak:
    """Counts the cycles in a row for which something has been wrong."""

    def __init__(self, allowed: int) -> None:
        self.allowed, self.count = allowed, 0

    def note(self, wrong: bool) -> None:
        self.count = self.count + 1 if wrong else 0

    @property
    def exhausted(self) -> bool:
        return self.count >= self.allowed
