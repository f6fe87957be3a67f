"""The whole story on the simulated three-tank rig, over real OPC UA."""

import asyncio
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..controller import Service, ServiceFile
from ..controller.cycle import Cycle
from ..identification import identify
from ..identification.workers import Progress
from ..models import HybridloopError, InputError, ModelFile, Series
from ..plant_adapters import read_experiments
from ..plant_adapters.opcua_settings import OpcUaSettings
from ..simulator import PlcServer, Rig, Scenario, write_example
from ..simulator.scenario import Event
from .lockstep import Lockstep
from .trace import Trace

_STEP_TEST_SECONDS = 10_000
_PHASE_SECONDS = 1600
_PHASES = (("setpoint 0.30 m", 0.30), ("setpoint 0.22 m", 0.22), ("setpoint 0.33 m", 0.33), ("a leak in tank 2", 0.33))


@dataclass(frozen=True)
class DemoResult:
    figures: dict[str, float]
    plot: Path
    report: Path


def run_demo(folder: Path | None = None, progress: Progress = lambda *_: None) -> DemoResult:
    """Its files go to `folder`, which must be new or empty, or else to a new temporary folder."""
    folder = (folder or Path(tempfile.mkdtemp(prefix="hybridloop-demo-"))).absolute()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: is not an empty folder, and the demo replaces nothing. Choose another.")
    write_example(folder)
    scenario = Scenario.load(folder / "rig.toml")
    progress("Step test on the simulated rig", 0, 1)
    spec, log = ModelFile.load(folder / "model.toml"), Rig(scenario, step_test=True).record(_STEP_TEST_SECONDS)
    Series(log.time, {name: log[name] for name in (*spec.inputs, *spec.outputs)}).write_csv(folder / "step-test.csv")
    progress("Step test on the simulated rig", 1, 1)
    identify(spec, read_experiments(spec, [folder / "step-test.csv"]), progress=progress).save(
        folder / "bundles" / "v1"
    )
    trace, cycle_seconds = asyncio.run(_close_the_loop(folder, scenario, progress))
    series, figures = trace.series(), {}
    for index, (label, setpoint) in enumerate(_PHASES):
        settled = (series.time >= (index + 0.5) * _PHASE_SECONDS) & (series.time < (index + 1) * _PHASE_SECONDS)
        if not (series["mode"][settled] == 2).all():
            raise HybridloopError(f"The demo lost control during {label!r}.")
        figures[f"Mean offset of LI 2 after {label} [mm]"] = 1e3 * float(
            np.mean(series["true.LI2"][settled]) - setpoint
        )
    figures["Median cycle, with OPC UA [ms]"] = 1e3 * float(np.median(cycle_seconds))
    note = "Simulated data. The three flows were learned from a noisy step test; offsets are of the true level."
    trace.write_plot(
        folder / "demo.html",
        "hybridloop on the simulated three-tank rig",
        [note],
        [("figure", "value"), *figures.items()],
    )
    return DemoResult(figures, folder / "demo.html", folder / "bundles" / "v1" / "report.html")


async def _close_the_loop(folder: Path, scenario: Scenario, progress: Progress) -> tuple[Trace, list[float]]:
    leak = Event(at=3.0 * _PHASE_SECONDS, set={"leak": 3e-6})
    rig = Rig(scenario.model_copy(update={"request": 2, "events": [leak], "seed": 1}))
    total = len(_PHASES) * _PHASE_SECONDS
    cycle_seconds: list[float] = []

    async def between() -> bool:
        progress("Closed loop over OPC UA", int(rig.seconds), total)
        if rig.seconds < total and rig.seconds % _PHASE_SECONDS == 0:
            label, setpoint = _PHASES[int(rig.seconds // _PHASE_SECONDS)]
            service.controller.objectives["LI2"].change_setpoint(setpoint)
            trace.marks.append((rig.seconds, label))
        return rig.seconds < total

    def observe(cycle: Cycle) -> None:
        trace.add(rig.seconds, cycle, rig.plant.truth())
        cycle_seconds.append(cycle.seconds)

    async with PlcServer(rig) as server:
        settings = ServiceFile.load(folder / "service.toml")
        settings = settings.model_copy(update={"opcua": OpcUaSettings(url=server.url, security="none"), "http": None})
        pace = Lockstep(rig, server, between)
        pace.service = service = Service(settings, pace)
        trace = Trace(service.controller)
        service.observers.append(observe)
        await service.run()
    return trace, cycle_seconds
