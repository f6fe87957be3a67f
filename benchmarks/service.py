"""The service in real time, over OPC UA, while models are swapped or clients crowd it. The plant is simulated."""

import asyncio
import contextlib
import multiprocessing
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import aiohttp
import numpy as np
import psutil
from hybridloop.controller import Service, ServiceFile
from hybridloop.controller.decisions.cycle import Cycle
from hybridloop.controller.runtime.pace import RealTime
from hybridloop.controller.service_file import HttpSettings
from hybridloop.models import load_model
from hybridloop.models.registry import Ledger
from hybridloop.simulator import PlcServer, Scenario
from hybridloop.workflows import run_demo
from hybridloop.workflows.wiring import rewired, rig_for

from .cases import tank_files
from .figures import show, target

_SPEED, _SWAPS, _CLIENTS = 32, 100, 50


async def _until(condition: Callable[[], object]) -> None:
    async with asyncio.timeout(300):
        while not condition():
            await asyncio.sleep(0.02)


@contextlib.asynccontextmanager
async def _in_control(settings: ServiceFile, scenario: Scenario, folder: Path) -> AsyncIterator[tuple[Service, list]]:
    """Gives the service, and for each cycle its mode, the sample times it spanned, its duration, model and inputs."""
    rig, rows = rig_for(settings, scenario.model_copy(update={"events": []})), []

    def observe(cycle: Cycle) -> None:
        inputs = [loop.readback for loop in service.controller.loops.values()]
        rows.append((int(cycle.mode), cycle.cycles, cycle.seconds, int(cycle.version[1:]), *inputs))

    async with PlcServer(rig) as server:
        settings = rewired(
            settings, server.url, state_dir=str(folder / "timed"), http=HttpSettings(listen="127.0.0.1:0")
        )
        service = Service(settings, RealTime(settings.sample_time, _SPEED))
        service.observers.append(observe)
        tasks = [asyncio.create_task(work) for work in (service.run(), server.run(_SPEED))]
        try:
            await _until(lambda: len(rows) > 4)
            rig.plc.values["handshake.request"] = 2
            await _until(lambda: len(rows) > 10)
            yield service, rows
        finally:
            for task in tasks:
                task.cancel()
                await asyncio.gather(task, return_exceptions=True)


def _missed(rows: np.ndarray) -> int:
    return int((rows[:, 1] - 1).sum() + (rows[:, 0] != 2).sum())


def swaps() -> None:
    """The demo's story; then its models from before and after the fouling take turns, at 4 cycles a second."""
    with tempfile.TemporaryDirectory() as name:
        figures = run_demo(folder := Path(name)).figures
        show(*figures.items())
        target("the prediction error, new / old,", figures["Prediction error over the horizon, new / old"], "<=", 0.5)
        asyncio.run(_swaps(folder))


async def _swaps(folder: Path) -> None:
    settings, process = ServiceFile.load(folder / "service.toml"), psutil.Process()
    models = [load_model(folder / "state" / "models" / "v2"), load_model(folder / "bundles" / "v1")]
    sizes = []
    async with _in_control(settings, Scenario.load(folder / "rig.toml"), folder) as (service, rows):
        lifecycle = service.lifecycle
        await _until(lambda: len(rows) > 220)
        first, children = len(rows), len(process.children())
        for count in range(_SWAPS):

            def offer(ledger: Ledger, count: int = count) -> None:
                ledger.make_live(lifecycle.registry.add(ledger, models[count % 2]), "promoted", "benchmark", "")

            await lifecycle.change(offer)
            # The demo's idle workers may leave meanwhile.
            await _until(lambda: lifecycle.version == lifecycle.ledger.live and len(process.children()) <= children)
            files = [path for part in ("models", "solvers") for path in (service.folder / part).rglob("*")]
            memory = sum(each.memory_info().rss for each in (process, *process.children(recursive=True)))
            sizes.append((memory / 2**20, sum(path.stat().st_size for path in files) / 2**20, process.num_fds()))
        table = np.array(rows)
    moves, swapped = np.abs(np.diff(table[:, 4:], axis=0)), np.flatnonzero(np.diff(table[:, 3]))
    usual, at_swaps = moves[120 : first - 1], moves[np.minimum(swapped + 1, len(moves) - 1)]
    between = moves[np.setdiff1d(np.arange(first, len(moves)), swapped + 1)]
    show(
        ("after swap", "memory [MiB]", "models and solvers on disk [MiB]", "descriptors"),
        *((n, *sizes[n - 1]) for n in (2, 26, 50, 76, 100)),
    )
    show(
        ("moves", "RMS", "largest"),
        *(
            (label, float(np.sqrt((m**2).mean())), float(m.max()))
            for label, m in (("before", usual), ("at swaps", at_swaps), ("between swaps", between))
        ),
    )
    target(f"the count of cycles missed or out of control in {len(swapped)} swaps", _missed(table[first:]), "<=", 0)
    target(
        "the RMS move at a swap, over the usual one,", float(np.sqrt((at_swaps**2).mean() / (usual**2).mean())), "<=", 1
    )


def _crowd(url: str, seconds: float) -> int:
    async def client(session: aiohttp.ClientSession, route: str) -> int:
        end, answers = time.monotonic() + seconds, 0
        while time.monotonic() < end:
            async with session.get(url + route, raise_for_status=True) as response:
                answers += bool(await response.read())
        return answers

    async def all_clients() -> int:
        routes = ("/api/state", "/metrics", "/", "/readyz", "/plotly.min.js")
        async with aiohttp.ClientSession() as session:
            return sum(await asyncio.gather(*(client(session, routes[index % 5]) for index in range(_CLIENTS))))

    return asyncio.run(all_clients())


def clients() -> None:
    """50 clients in another process ask without pause for 15 s, at 4 cycles a second."""

    async def measure(folder: Path) -> None:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            await asyncio.wrap_future(pool.submit(_crowd, "", 0))
            async with _in_control(*tank_files(folder), folder) as (service, rows):
                await _until(lambda: len(rows) > 50)
                assert service.web
                first, answers = len(rows), await asyncio.wrap_future(pool.submit(_crowd, service.web.url, 15))
                table = np.array(rows)
        parts = ("no clients", 1e3 * table[10:first, 2]), (f"{answers} requests", 1e3 * table[first:, 2])
        show(
            ("cycle [ms]", "median", "longest"),
            *((label, float(np.median(ms)), float(ms.max())) for label, ms in parts),
        )
        target("the count of cycles missed or out of control", _missed(table[first:]), "<=", 0)

    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(measure(Path(folder)))


CASES = (swaps, clients)
