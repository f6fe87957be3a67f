"""Events: what changed, when, and who caused it. A fault that lasts is one event, not one a cycle."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from ..decisions.alarms import CONTROL_LOST
from ..decisions.cycle import Cycle
from ..decisions.supervisor import Mode

LOG = logging.getLogger("hybridloop")
# An alarm must stay away this long to count as cleared, so that one that flickers does not flood the log.
_CLEAR_CYCLES = 3


@dataclass(frozen=True)
class Entry:
    time: float
    kind: str
    who: str
    text: str


@dataclass
class Alarm:
    text: str
    since: float
    acknowledged: bool = False
    absent: int = 0


class Journal:
    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._mode: Mode | None = None
        self.recent: deque[Entry] = deque(maxlen=100)
        self.alarms: dict[str, Alarm] = {}
        self.listeners: list[Callable[[Entry], None]] = []

    def record(self, kind: str, text: str, who: str = "service", abnormal: bool = False) -> None:
        entry = Entry(self._now(), kind, who, text)
        self.recent.append(entry)
        LOG.log(logging.WARNING if abnormal else logging.INFO, "%s", text, extra={"kind": kind, "who": who})
        for listener in self.listeners:
            listener(entry)

    def clear(self, key: str) -> None:
        self.record("cleared", f"Cleared: {self.alarms.pop(key).text}")

    def follow(self, cycle: Cycle) -> None:
        for key, text in cycle.alarms.items():
            if key not in self.alarms:
                self.alarms[key] = Alarm(text, cycle.time)
                self.record("alarm", text, abnormal=True)
            elif key == "link" and text != self.alarms[key].text and text not in (e.text for e in self.recent):
                self.record("alarm", text, abnormal=True)
            self.alarms[key].text, self.alarms[key].absent = text, 0
        for key in self.alarms.keys() - cycle.alarms.keys():
            self.alarms[key].absent += 1
            if self.alarms[key].absent >= _CLEAR_CYCLES:
                self.clear(key)
        for notice in cycle.notices:
            self.record("notice", notice)
        if cycle.mode != self._mode:
            requested = cycle.values is not None and cycle.values.get("handshake.request") == cycle.mode
            who = "PLC request" if requested and CONTROL_LOST not in cycle.alarms else "service"
            self.record("mode", f"Mode {cycle.mode.name.lower()}. {cycle.reason}", who, cycle.mode == Mode.SHED)
            self._mode = cycle.mode
