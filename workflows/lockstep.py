"""The real service against the simulator over OPC UA, with the plant advancing one sample time a cycle.

That is as fast as the machine allows, and a busy machine cannot trip the PLC's watchdog.
"""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable

from ..controller import Service
from ..plant_adapters.tags import LinkError
from ..simulator import PlcServer, Rig
from ..simulator.scenario import LINK_FAULTS

# Wall seconds that a cycle may take. A deadline that is certain to be missed need not be waited for at length.
_PATIENT, _SOLVER_HANGS, _SERVER_FROZEN = 20.0, 1.4, 0.06


class Lockstep:
    """A pace for the service. `between` is awaited after each cycle, and ends the run by returning False."""

    def __init__(self, rig: Rig, server: PlcServer, between: Callable[[], Awaitable[bool]]) -> None:
        self._rig, self._server, self._between = rig, server, between
        self._origin = time.time() - rig.seconds
        self.service: Service | None = None
        self._started = self._link_was_cut = self.solver_hangs = False
        self.period = _PATIENT

    async def next(self) -> int | None:
        if self._started:
            self._rig.advance(self._rig.scenario.sample_time)
            await self._server.publish()
        self._started = True
        if not await self._between():
            self._started = False
            return None
        active = {event.fault for event in self._rig.faults}
        cut = bool(active.intersection(LINK_FAULTS))
        if self._link_was_cut and not cut:
            await self._reconnected()
        self._link_was_cut = cut
        self.period = _SERVER_FROZEN if "server-frozen" in active else _SOLVER_HANGS if self.solver_hangs else _PATIENT
        return 1

    async def _reconnected(self) -> None:
        """In real time a reconnection fits into a cycle; here the plant waits for it."""
        assert self.service
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_PATIENT):
                while True:
                    with contextlib.suppress(LinkError):
                        await self.service.link.read(1.0)
                        return
                    await asyncio.sleep(0.01)

    def now(self) -> float:
        return self._origin + self._rig.seconds
