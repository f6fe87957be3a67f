"""The time since the batch began, as the PLC tells it. It never runs backward within a batch."""

import math

_LASTING = 3  # cycles for which a return to zero must hold, or a reading be missing, before it counts
_SLACK = 2  # cycles by which the PLC's clock and ours may differ


class BatchClock:
    def __init__(self, sample_time: float) -> None:
        self._slack = _SLACK * sample_time
        self._unconfirmed = math.inf  # seconds since the last reading that was believed
        self._restarted_for, self._near_zero, self._missing, self._idle = 0.0, 0, 0, False
        self.starts = 0  # how often the vessel has been known to hold a fresh charge
        self.problem = ""

    def follow(self, clock: float, reading: float, seconds: float) -> float:
        """The new clock. `reading` is NaN unless it is Good; `seconds` have passed since the last call."""
        if not 0 <= reading < math.inf:
            return self._without_reading(clock, seconds)
        self._missing, self._unconfirmed = 0, self._unconfirmed + seconds
        if clock - self._slack <= reading <= clock + self._unconfirmed + self._slack:
            # A vessel that has waited at zero holds its charge when the clock sets off, whatever the model made of it.
            self.starts += self._idle and reading > 0
            self._idle = reading == clock == 0 and self._unconfirmed < math.inf
            return self._believe(max(clock, reading))
        self._restarted_for = self._restarted_for + seconds if self._near_zero else seconds
        self._near_zero = self._near_zero + 1 if reading <= min(self._restarted_for + self._slack, clock) else 0
        if self._near_zero >= _LASTING:
            self.starts += 1
            return self._believe(reading)
        if not self._near_zero:
            self.problem = f"it jumped from {clock:g} s to {reading:g} s, so the recipe holds where it was"
        return clock

    def _believe(self, clock: float) -> float:
        self._unconfirmed, self._near_zero, self.problem = 0.0, 0, ""
        return clock

    def _without_reading(self, clock: float, seconds: float) -> float:
        self._missing, self._near_zero, self._unconfirmed = self._missing + 1, 0, self._unconfirmed + seconds
        if self._missing >= _LASTING:
            self.problem = "it cannot be read, so the recipe holds where it was"
        return clock
