"""The time since the batch began, as the PLC tells it. It never runs backward within a batch."""

import math

from ..engine import FRESH_CYCLES

_LASTING = 3  # cycles for which a return to zero must hold, or a reading be missing, before it counts
_SLACK = 2  # cycles by which the PLC's clock and ours may differ


class BatchClock:
    def __init__(self, sample_time: float) -> None:
        self._step, self._slack = sample_time, _SLACK * sample_time
        self._unconfirmed = math.inf  # seconds since the last reading that was believed
        self._unseen = 0.0  # seconds since the last Good reading
        self._restarted_for, self._near_zero, self._missing, self._idle = 0.0, 0, 0, False
        self.starts = 0  # how often the vessel has been charged anew
        self.problem = ""
        self._resumed = False
        # Set for one cycle, when the start or the end of a batch becomes certain.
        self.joined_late: bool | None = None
        self.began_cycles_ago: int | None = None
        self.ended_cycles_ago: int | None = None

    @property
    def known(self) -> bool:
        return self._unconfirmed < math.inf

    @property
    def changing_over(self) -> bool:
        """The clock is back near zero, but not yet for long enough."""
        return self._near_zero > 0

    @property
    def between_batches(self) -> bool:
        """The vessel may be being emptied or charged, of which the model knows nothing."""
        return self.changing_over or self._idle

    def resume(self, clock: float, reading: float, seconds_down: float) -> bool:
        """After a restart: whether the reading can only be of the batch that stood at `clock`."""
        self._unseen += seconds_down
        runs_on = abs(reading - clock - seconds_down) <= self._slack
        most_gained = self._unseen + self._slack
        paused = reading > most_gained and -self._slack <= reading - clock <= most_gained
        self._resumed = clock > 0 and (runs_on or paused)
        return self._resumed

    def follow(self, clock: float, reading: float, seconds: float) -> float:
        """The new clock. `reading` is NaN unless it is Good; `seconds` have passed since the last call."""
        self.joined_late = self.began_cycles_ago = self.ended_cycles_ago = None
        self._unconfirmed, self._unseen = self._unconfirmed + seconds, self._unseen + seconds
        if not 0 <= reading < math.inf:
            self._missing, self._near_zero = self._missing + 1, 0
            if self._missing >= _LASTING:
                self.problem = "it cannot be read, so the recipe holds where it was"
            return clock
        unseen, self._unseen, self._missing = self._unseen, 0.0, 0
        if clock - self._slack <= reading <= clock + self._unconfirmed + self._slack:
            if not (self.known or self._resumed):
                self.joined_late = not self._is_fresh(reading)
            # A vessel that has waited at zero holds its charge when the clock sets off, whatever the model made of it.
            if self._idle and reading > 0:
                self._start(reading)
            return self._believe(max(clock, reading))
        # A new batch's clock shows no more than the time since the old one's was last seen.
        self._restarted_for = unseen + (self._restarted_for if self._near_zero else 0)
        self._near_zero = self._near_zero + 1 if reading <= min(self._restarted_for + self._slack, clock) else 0
        if self._near_zero >= _LASTING:
            self.ended_cycles_ago = self._near_zero - 1
            self._start(reading)
            return self._believe(reading)
        if not self._near_zero:
            self.problem = f"it jumped from {clock:g} s to {reading:g} s, so the recipe holds where it was"
        return clock

    def _is_fresh(self, reading: float) -> bool:
        return reading <= FRESH_CYCLES * self._step

    def _start(self, reading: float) -> None:
        self.starts, self.joined_late = self.starts + 1, not self._is_fresh(reading)
        if reading and not self.joined_late:
            self.began_cycles_ago = round(reading / self._step)
            self.ended_cycles_ago = None if self.began_cycles_ago >= _LASTING - 1 else self.ended_cycles_ago

    def _believe(self, clock: float) -> float:
        self._unconfirmed, self._near_zero, self._idle, self.problem = 0.0, 0, clock == 0, ""
        return clock
