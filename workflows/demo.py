"""The whole story on the simulated three-tank rig, over real OPC UA."""

import asyncio
import os
import secrets
import tempfile
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..controller import ServiceFile
from ..controller.decisions.cycle import Cycle
from ..controller.monitoring.web import TOKEN_VARIABLE
from ..controller.service_file import HttpSettings
from ..identification import identify
from ..identification.numerics.workers import Progress
from ..models import HybridloopError, InputError, ModelFile, Series
from ..plant_adapters import read_experiments
from ..simulator import Rig, Scenario, write_example
from ..simulator.scenario import Event
from .acceptance import TestStand
from .apart import run_apart
from .promotion import promote
from .retraining import retrain
from .signals import run_until_signalled
from .trace import Trace

_STEP_TEST_SECONDS, _PHASE_SECONDS = 10_000, 1600
_LEAK, _FOULED = 3e-6, 0.33


@dataclass(frozen=True)
class DemoResult:
    figures: dict[str, float]
    plot: Path
    report: Path


@dataclass(frozen=True)
class Playground:
    result: DemoResult
    page: str
    token: str
    opcua_url: str


def run_demo(
    folder: Path | None = None, progress: Progress = lambda *_: None, keep: Callable[[Playground], None] | None = None
) -> DemoResult:
    """Its files go to `folder`, which must be new or empty, or else to a new temporary folder.

    `keep` is called when the story is over; plant and page then run on, a cycle a second, until Ctrl-C.
    """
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
    service = ServiceFile.load(folder / "service.toml").model_copy(update={"http": HttpSettings(listen="127.0.0.1:0")})
    if keep:
        os.environ.setdefault(TOKEN_VARIABLE, secrets.token_urlsafe(9))
    story = Story(service, scenario, progress, serve_http=bool(keep))
    result = DemoResult(story.figures, folder / "demo.html", folder / "bundles" / "v1" / "report.html")

    def conclude() -> None:
        note = "Simulated data. The three flows were learned from a noisy step test; offsets are of the true level."
        rows = [("figure", "value"), *story.figures.items()]
        story.trace.write_plot(result.plot, "hybridloop on the simulated three-tank rig", [note], rows)
        if keep and (web := story.stand.service.web):
            keep(Playground(result, web.url, os.environ[TOKEN_VARIABLE], story.stand.server.url))

    (run_until_signalled if keep else asyncio.run)(story.play(conclude, go_on=bool(keep)))
    return result


class Story:
    """The closed loop's part. `_script` is the operator: each of its yields lets one cycle pass."""

    def __init__(self, service: ServiceFile, scenario: Scenario, progress: Progress, serve_http: bool = False) -> None:
        sound = Event(at=0, set={"leak": 0.0, "c23": 0.48})
        scenario = scenario.model_copy(update={"request": 2, "events": [sound], "seed": 1})
        self.stand = TestStand(service, scenario, service.resolve(service.state_dir), serve_http)
        self._progress, self._cycle_seconds = progress, list[float]()
        self.figures: dict[str, float] = {}

    async def play(self, conclude: Callable[[], None], go_on: bool = False) -> None:
        stand, script, over = self.stand, self._script(), False

        async def between() -> None:
            nonlocal over
            if over:
                await asyncio.sleep(1)
            elif over := await anext(script, True) is True:
                self.figures["Median cycle, with OPC UA [ms]"] = 1e3 * float(np.median(self._cycle_seconds))
                if not stand.audit.outcome().passed:
                    raise HybridloopError(f"The demo saw an unsafe write: {stand.audit.first}.")
                conclude()
                stand.finished = not go_on

        def observe(cycle: Cycle) -> None:
            if not over:
                self.trace.add(stand.rig.seconds, cycle, stand.rig.plant.truth())
                self._cycle_seconds.append(cycle.seconds)

        stand.between.append(between)
        stand.observers.append(observe)
        await stand.run(np.inf)

    async def _passing(
        self, label: str, seconds: float, until: Callable[[], bool] = lambda: False
    ) -> AsyncIterator[None]:
        began = self.stand.rig.seconds
        self.trace.marks.append((began, label))
        while (passed := self.stand.rig.seconds - began) < seconds and not until():
            self._progress(label, int(passed), int(seconds))
            yield
        self._progress(label, int(seconds), int(seconds))

    async def _holding(self, label: str, setpoint: float) -> AsyncIterator[None]:
        self.stand.service.controller.objectives["LI2"].change_setpoint(setpoint)
        async for _ in self._passing(label[0].upper() + label[1:], _PHASE_SECONDS):
            yield
        settled = self.trace.rows[-int(_PHASE_SECONDS / 2 / self.stand.settings.sample_time) :]
        if any(row["mode"] != 2 for row in settled):
            raise HybridloopError(f"The demo lost control after {label}.")
        self.figures[f"Mean offset of LI 2 after {label} [mm]"] = 1e3 * float(
            np.mean([row["true.LI2"] for row in settled]) - setpoint
        )

    async def _script(self) -> AsyncIterator[None]:
        stand, plant = self.stand, self.stand.rig.plant
        service, self.trace = stand.service, Trace(stand.service.controller)
        for label, setpoint, leak in (
            ("setpoint 0.30 m", 0.3, 0),
            ("setpoint 0.22 m", 0.22, 0),
            ("setpoint 0.33 m", 0.33, 0),
            ("a leak in tank 2", 0.33, _LEAK),
            ("the leak is mended", 0.3, 0),
        ):
            plant.adjust("leak", leak)
            async for _ in self._holding(label, setpoint):
                yield
        plant.adjust("c23", _FOULED)
        fouled = stand.rig.seconds
        async for _ in self._passing("Pipe 2-3 fouls", _PHASE_SECONDS, lambda: service.drift.drifting):
            yield
        if "drift:correction:q23" not in service.journal.alarms:
            raise HybridloopError("The demo's fouling was not flagged.")
        self.figures["Drift of q23 flagged after [s]"] = stand.rig.seconds - fouled
        service.set_step_test(2400, "demo")
        async for _ in self._passing("Drift is flagged; a step test runs under control", 2400):
            yield
        # The simulated plant waits meanwhile; a real one would just go on being controlled.
        self._progress("Retraining in another process", 0, 1)
        await asyncio.to_thread(service.historian.flush)
        bundle, _ = await run_apart(retrain, stand.settings)
        self._progress("Retraining in another process", 1, 1)
        promotion = asyncio.create_task(run_apart(promote, stand.settings, bundle, False, "demo"))
        while not (promotion.done() or "shadow" in service.lifecycle.activity):
            await asyncio.sleep(0.02)
        async for _ in self._passing(
            "The new model runs in shadow",
            100 * stand.settings.sample_time,
            lambda: service.lifecycle.version != "v1" or promotion.done(),
        ):
            await asyncio.sleep(0.1)
            yield
        comparison = (await promotion).comparison
        self.figures["Prediction error over the horizon, new / old"] = comparison.ratio
        async for _ in self._holding("the swap", 0.27):
            yield
