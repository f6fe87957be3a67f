"""The real service over OPC UA on loopback, accelerated, under random faults. The plant is simulated."""

import asyncio
import os
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
from hybridloop.controller import ServiceFile
from hybridloop.controller.cycle import Cycle
from hybridloop.simulator import Scenario
from hybridloop.simulator.scenario import Event
from hybridloop.workflows.acceptance import TestStand

from .cases import tank_files
from .figures import show, target

CYCLES = int(os.environ.get("SOAK_CYCLES", 100_000))
_ODDS = {
    "bad": 8, "uncertain": 8, "nan": 8, "frozen": 8, "offset": 8, "manual": 8, "stuck": 8, "refuse-writes": 8, "plc-stop": 6,
    "link-down": 6, "server-restart": 6, "server-frozen": 3, "solver-crash": 0.6, "solver-hang": 0.3, "service-restart": 0.3,
}  # fmt: skip


def _random_events(random: np.random.Generator, at: float) -> list[Event]:
    """A fault of up to 12 cycles and, as often, a new setpoint just before it or a change in the leak."""
    fault = str(random.choice(list(_ODDS), p=np.array(list(_ODDS.values())) / sum(_ODDS.values())))
    targets = {0: ["LI1", "LI2", "LI3", "LI4"], 1: ["F1", "F2"]}.get(sum(list(_ODDS).index(fault) >= n for n in (5, 8)))
    size = float(random.choice([-1, -0.02, 0.02, 1]))
    until = None if fault.startswith("solver") else at + 16 + 8 * float(random.integers(1, 13))
    changes = [
        {"LI2.setpoint": float(random.uniform(0.22, 0.3))},
        {"leak": float(random.uniform(0, 1e-6))},
        {"c12": float(random.uniform(0.42, 0.5))},
    ]
    return [
        Event(at=at, set=changes[random.integers(3)]),
        Event(at=at + 16, until=until, fault=fault, target=str(random.choice(targets)) if targets else None, size=size),
    ]


def soak() -> None:
    """A fault about every 100 cycles. Four cycles after losing control, the operator steadies the pumps and asks again."""
    with tempfile.TemporaryDirectory() as folder:
        service, scenario = tank_files(Path(folder))
        adjustable = Event(at=0, set={"leak": 0.0, "c12": 0.46, "LI2.setpoint": 0.3})
        asyncio.run(_soak(service, scenario.model_copy(update={"request": 2, "events": [adjustable]}), Path(folder)))


async def _soak(service: ServiceFile, scenario: Scenario, folder: Path) -> None:
    stand, random = TestStand(service, scenario, folder / "state"), np.random.default_rng(0)
    rig, values, process = stand.rig, stand.rig.plc.values, psutil.Process()
    modes, faults, memory = Counter[str](), Counter[str](), []
    highest, next_fault, out_of_control = 0.0, 400.0, 0

    def observe(cycle: Cycle) -> None:
        nonlocal highest
        modes[cycle.mode.name.lower()] += 1
        highest = max(highest, rig.plant.state[:3].max())
        if modes.total() % (CYCLES // 20) == 0:
            memory.append(process.memory_info().rss / 2**20)

    async def between() -> None:
        nonlocal next_fault, out_of_control
        if rig.seconds >= next_fault:
            for event in _random_events(random, rig.seconds + 8):
                rig.schedule(event)
                faults.update(filter(None, [event.fault]))
            next_fault = rig.seconds + 8 * random.integers(30, 170)
            rig.plant.state[3] = 0.8  # What leaked is made up.
        out_of_control = 0 if values["handshake.request"] == values["handshake.status"] == 2 else out_of_control + 1
        if out_of_control and out_of_control % 4 == 0:
            values.update(
                {
                    "F1.local_setpoint": 2.6e-5,
                    "F2.local_setpoint": 2.5e-5,
                    "handshake.request": 1 + (values["handshake.request"] == 1),
                }
            )
        await stand.server.publish()

    stand.observers.append(observe)
    stand.between.append(between)
    await stand.run(CYCLES * service.sample_time)
    show(
        ("cycles", modes.total()),
        *((f"  in {mode}", count) for mode, count in modes.items()),
        ("faults", faults.total()),
        *((f"  {f}", n) for f, n in faults.most_common()),
    )
    show(("setpoint writes", stand.audit.writes))
    show(("memory in MiB, after each twentieth", *map(round, memory)))
    target(f"the count of unsafe writes {stand.audit.first}", stand.audit.unsafe, "<=", 0)
    target("the highest level, in m,", highest, "<=", 0.619)
    target("the growth of memory after the first fifth, in MiB,", max(memory[-4:]) - max(memory[:4]), "<=", 5)


CASES = (soak,)
