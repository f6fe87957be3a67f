"""Whether the loop is alive and ready, for HTTP probes and for systemd."""

import asyncio
import contextlib
import os
import socket
import time
from typing import Protocol

from ..decisions.cycle import Cycle

_START_SECONDS = 600.0


class Paced(Protocol):
    period: float  # wall seconds that a cycle may take


class Health:
    def __init__(self, pace: Paced) -> None:
        self._pace, self._last = pace, time.monotonic()
        self._cycle: Cycle | None = None

    def observe(self, cycle: Cycle) -> None:
        if self._cycle is None:
            notify_systemd("READY=1")
        if self._cycle is None or cycle.mode != self._cycle.mode:
            notify_systemd(f"STATUS=Mode {cycle.mode.name.lower()}")
        self._cycle, self._last = cycle, time.monotonic()

    @property
    def age(self) -> float:
        """Wall seconds since the last cycle ended."""
        return time.monotonic() - self._last

    def why_not_alive(self) -> str:
        """It follows the loop alone: a restart would not cure a PLC that is away."""
        limit = 3 * self._pace.period + 1 if self._cycle else _START_SECONDS
        return f"no cycle has ended for {self.age:.0f} s" if self.age > limit else ""

    def why_not_ready(self) -> str:
        if self._cycle is None:
            return "starting"
        return self.why_not_alive() or self._cycle.alarms.get("link", "") or self._cycle.alarms.get("solver", "")

    async def feed_watchdog(self) -> None:
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        while microseconds.isdigit():
            if not self.why_not_alive():
                notify_systemd("WATCHDOG=1")
            await asyncio.sleep(int(microseconds) / 4e6)


def notify_systemd(message: str) -> None:
    """The protocol of sd_notify(3): one datagram. A leading @ names an abstract socket."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
