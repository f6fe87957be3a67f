"""The simulated PLC: its variables, and its side of the handshake."""

import math
from collections.abc import Mapping

from .scenario import LoopSpec

REQUEST, STATUS, HEARTBEAT, PLC_HEARTBEAT = (
    f"handshake.{key}" for key in ("request", "status", "heartbeat", "plc_heartbeat")
)
BATCH_TIME, BATCH_RUNNING = "batch.time", "batch.running"
WATCHDOG_CYCLES = 3
# After the operator has had a loop, the first heartbeat may still end a cycle that read the plant before.
_BEATS_TO_A_FRESH_SETPOINT = 2


class Plc:
    """For each loop X: X.setpoint is the working setpoint, X.local_setpoint the operator's, X.remote_setpoint ours."""

    def __init__(self, loops: Mapping[str, LoopSpec], sample_time: float) -> None:
        self._loops, self._timeout = loops, WATCHDOG_CYCLES * sample_time
        self.values: dict[str, float] = dict.fromkeys((REQUEST, STATUS, HEARTBEAT, PLC_HEARTBEAT), 0)
        for name, loop in loops.items():
            assert loop.initial is not None
            self.values |= {f"{name}.setpoint": loop.initial, f"{name}.local_setpoint": loop.initial}
            self.values |= {f"{name}.remote_setpoint": 0.0, f"{name}.remote": True}
            self.values |= {f"{name}.wound_up_low": False, f"{name}.wound_up_high": False}
        self.stuck: set[str] = set()
        # A real PLC has no remote setpoint on a loop that the service only measures.
        self.local_only = set(loops)
        self._heartbeat, self._still = 0.0, math.inf
        self._last_request, self._request_wait = 0.0, 0
        self._loop_waits = dict.fromkeys(loops, 0)

    @property
    def alive(self) -> bool:
        """Whether the service's heartbeat moves."""
        return self._still < self._timeout * (1 - 1e-9)

    def scan(self, since_last: float, until_next: float) -> None:
        values = self.values
        values[PLC_HEARTBEAT] = (values[PLC_HEARTBEAT] + 1) % 2**15
        beats = int(values[HEARTBEAT] != self._heartbeat)
        self._still = 0.0 if beats else self._still + since_last
        self._heartbeat = values[HEARTBEAT]
        if not self.alive and values[REQUEST] == 2:
            values[REQUEST] = 1
        # The operator has the loops, and the service may not know it yet.
        unnoticed = values[REQUEST] != 2 and 2 in (self._last_request, values[STATUS])
        self._request_wait = _BEATS_TO_A_FRESH_SETPOINT if unnoticed else max(self._request_wait - beats, 0)
        self._last_request = values[REQUEST]
        obey = values[REQUEST] == 2 and values[STATUS] == 2 and not self._request_wait
        for name, loop in self._loops.items():
            remote, working = values[f"{name}.remote"], values[f"{name}.setpoint"]
            self._loop_waits[name] = max(self._loop_waits[name] - beats, 0) if remote else _BEATS_TO_A_FRESH_SETPOINT
            obeying = obey and remote and name not in self.local_only
            if not obeying:
                wanted = values[f"{name}.local_setpoint"]
            else:
                wanted = working if self._loop_waits[name] else values[f"{name}.remote_setpoint"]
            if math.isfinite(wanted) and name not in self.stuck:
                reach = (loop.ramp or math.inf) * until_next
                clamped = loop.clip(wanted)
                working = (
                    clamped if abs(clamped - working) <= reach else working + math.copysign(reach, clamped - working)
                )
            values[f"{name}.setpoint"] = working
            values[f"{name}.wound_up_low"], values[f"{name}.wound_up_high"] = working <= loop.min, working >= loop.max
            if obeying:
                values[f"{name}.local_setpoint"] = working
