"""Our side of the handshake: the request, the PLC's proof of life, and our own heartbeat."""

import math
from collections import deque
from collections.abc import Mapping

from ...models import HybridloopError
from ...plant_adapters.tags import Encoding
from ..service_file import Handshake as HandshakeSettings
from .signals import Streak
from .supervisor import Mode

HEARTBEAT, STATUS, REQUEST, PLC_HEARTBEAT = (
    f"handshake.{key}" for key in ("heartbeat", "status", "request", "plc_heartbeat")
)
_BAD_REQUESTS = 4
_NEWCOMER_CYCLES = 3
# The PLC block lowers the request once our heartbeat has stood for this many sample times.
_WATCHDOG_CYCLES = 3
# A gateway may serve a value from its cache for a cycle or two after it was written.
_STATUS_LAG_CYCLES = 3


class Handshake:
    """A service that only estimates may have the heartbeat alone."""

    def __init__(self, settings: HandshakeSettings, still_cycles: int) -> None:
        self.settings = settings
        self.request, self.request_known, self.has_written = 0, False, False
        self.bad_request, self.still = Streak(_BAD_REQUESTS), Streak(still_cycles)
        self.in_touch = False  # the PLC's counter has moved on this connection
        self.status = self.told = math.nan  # as read, and as last accepted
        self.unheard = Streak(_STATUS_LAG_CYCLES)
        self.taken_back = False  # the request fell from 2 in this read, when the PLC had no sign of life from us
        self._counter = self._heartbeat = math.nan
        self._ours: deque[float] = deque(maxlen=2)  # a write that timed out may still land
        self._strangers: deque[bool] = deque(maxlen=8)
        self._reads, self._silence = 0, 0
        # The watchdog may trip between a read and the heartbeat that follows it, so a lapse counts for two reads.
        self._lapsed = False

    @property
    def listening(self) -> bool:
        """The first cycle writes nothing, to find out whether another instance is at work."""
        return self._reads < 2

    @property
    def second_writer(self) -> bool:
        """One strange value is a PLC that has reset its memory."""
        return sum(self._strangers) >= 3

    def lose_touch(self) -> None:
        self.in_touch, self._counter, self.still.count = False, math.nan, 0
        self.told, self._lapsed = math.nan, True

    def let_pass(self, cycles: int) -> None:
        self._silence += cycles

    def delivered(self, call: Mapping[str, float], refused: Mapping[str, str]) -> None:
        if STATUS in call and STATUS not in refused:
            self.told = call[STATUS]
        if HEARTBEAT in call and HEARTBEAT not in refused:
            self._silence = 0

    def observe(self, values: Mapping[str, float]) -> None:
        self._reads += 1
        request, heartbeat = values.get(REQUEST, Mode.SHADOW), values[HEARTBEAT]
        counter = values.get(PLC_HEARTBEAT, self._reads)
        self.status = values.get(STATUS, math.nan)
        self.unheard.note(abs(self.status - self.told) > 0)
        self.bad_request.note(request not in (0, 1, 2))
        silent = self._silence >= _WATCHDOG_CYCLES
        self.taken_back = self.request == Mode.CONTROL and request in (0, 1) and (silent or self._lapsed)
        self._lapsed = silent or (self._lapsed and request not in (0, 1, 2))
        if request in (0, 1, 2):
            self.request, self.request_known = int(request), True
        moved = counter == counter and self._counter == self._counter and counter != self._counter
        self.still.note(not moved and (self._counter == self._counter or counter != counter))
        self.in_touch |= moved
        self._counter = counter if counter == counter else self._counter
        changed = heartbeat == heartbeat and self._heartbeat == self._heartbeat and heartbeat != self._heartbeat
        stranger = changed and heartbeat not in self._ours
        self._strangers.append(stranger)
        self._heartbeat = heartbeat
        if stranger and self._reads <= _NEWCOMER_CYCLES and heartbeat != 0:
            self.has_written = False  # so that our leaving does not take the other one out of control
            raise HybridloopError(
                "Another program is already writing handshake.heartbeat, so this one refuses to run: two controllers "
                "would fight over the same loops. Stop the other first."
            )

    def next_heartbeat(self, encoding: Encoding) -> float:
        last = self._heartbeat if self._heartbeat == self._heartbeat or not self._ours else self._ours[-1]
        self._ours.append(encoding.next_count(last))
        return self._ours[-1]
