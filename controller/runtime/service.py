"""The service: each cycle it reads, lets the controller decide, and writes, every step within its deadline."""

import asyncio
import contextlib
import json
import math
import time
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

import numpy as np

from ...models import HybridloopError, InputError
from ...plant_adapters.historian import BATCH_BEGAN, BATCH_ENDED, Historian
from ...plant_adapters.opcua.link import OpcUaLink
from ...plant_adapters.opcua.session import Credentials
from ...plant_adapters.tags import LinkError
from ..decisions.alarms import CONTROL_LOST
from ..decisions.controller import Controller
from ..decisions.cycle import Cycle
from ..decisions.drift import DriftMonitor
from ..decisions.handshake import STATUS
from ..decisions.step_test import StepTest
from ..decisions.supervisor import Mode
from ..decisions.write_protocol import Delivery, Outgoing
from ..engine import FRESH_CYCLES, Handover
from ..monitoring.health import Health, notify_systemd
from ..monitoring.web import WebServer
from ..service_file import ServiceFile
from . import state_folder
from .checkpoint import Checkpoint, load_checkpoint
from .commands import OperatorCommands
from .journal import Journal
from .lifecycle import Helpers, Lifecycle
from .optimizer import Optimizer
from .pace import Pace, RealTime
from .records import historian_tables, snapshot_of, status_of
from .worker import MOST_CYCLES_MADE_UP, EngineProcess, EngineUnavailable

# Shares of a cycle by which the read, the solve and the sending of setpoints must be over.
_READ_BY, _SOLVED_BY, _SENT_BY = 0.5, 0.8, 0.9
_OVERRUN = "A cycle was missed: the machine is too busy, or sample_time is too short."


class Service:
    """`observers` are called with each finished cycle, and must return at once."""

    def __init__(self, settings: ServiceFile, pace: Pace | None = None, helpers: Helpers | None = None) -> None:
        self.settings, self.folder = settings, settings.resolve(settings.state_dir)
        self.pace = pace or RealTime(settings.sample_time)
        self.journal = Journal(self.pace.now)
        self.lifecycle = Lifecycle(settings, self.journal, helpers)
        self.controller = Controller(settings, self.lifecycle.registry.current(settings.resolve(settings.model)).spec)
        longest_wait = min(max(settings.sample_time / 2, 0.2), 5.0, self.pace.period)
        self.link = OpcUaLink(Credentials(settings.opcua, settings.path.parent), settings.tags(), longest_wait)
        self.observers: list[Callable[[Cycle], None]] = []
        self.step_test: StepTest | None = None
        self.optimizer = (
            Optimizer(self.controller, self.journal, helpers.optimize) if settings.optimizer and helpers else None
        )
        self._restored: Checkpoint | None = None
        self._saved: tuple = ()
        self._health = Health(self.pace)
        commands = OperatorCommands(
            self.controller, self.journal, self.lifecycle, self.set_step_test, bool(self.optimizer)
        )
        self.web = WebServer(settings, commands, self._health) if settings.http else None
        self.observers.append(self._health.observe)

    @property
    def engine(self) -> EngineProcess:
        return self.lifecycle.engine

    async def run(self) -> None:
        """Until the pace ends or the task is cancelled; either way, control is handed back at once."""
        settings, folder = self.settings, self.folder
        async with contextlib.AsyncExitStack() as stack:

            def in_background(work: Coroutine[Any, Any, None]) -> None:
                task = asyncio.create_task(work)
                stack.push_async_callback(lambda: asyncio.gather(task, return_exceptions=True))
                stack.callback(task.cancel)

            stack.enter_context(state_folder.exclusive_use(folder))
            self.controller.use_model(self.lifecycle.open().spec)
            self._restore(load_checkpoint(folder))
            self.historian = Historian(
                folder, settings.sample_time, settings.historian.kept_cycles(settings.sample_time)
            )
            self._checkpoints = state_folder.LatestWriter(folder / "checkpoint.json", 0.2)
            self._status = state_folder.LatestWriter(folder / state_folder.STATUS_FILE, 0.5)
            for writer in (self.historian, self._checkpoints, self._status):
                stack.callback(writer.close)
            self.journal.listeners.append(lambda e: self.historian.record_event(e.time, e.kind, e.who, e.text))
            if self.web and settings.http:
                await stack.enter_async_context(self.web.serving(settings.http.listen, self.historian))
                self.journal.record("start", f"The page is at {self.web.url}.")
            in_background(self._health.feed_watchdog())
            stack.push_async_callback(lambda: self.engine.stop())
            stack.push_async_callback(self.link.close)
            await self.engine.start()
            self.drift = DriftMonitor(settings, self.controller.spec, self.engine.disturbances)
            await self.link.open()
            self.journal.record(
                "start", f"Started with the model {self.controller.spec.name}, {self.lifecycle.version}."
            )
            in_background(self.lifecycle.run())
            if self.optimizer:
                in_background(self.optimizer.run())
            in_background(self._attend_to_requests())
            stack.push_async_callback(self._hand_back)
            while (cycles := await self.pace.next()) is not None:
                await self._cycle(cycles)

    def set_step_test(self, seconds: float, who: str) -> str:
        """Zero seconds stops a test."""
        if not (seconds or self.step_test):
            return "No step test is running."
        self.step_test = StepTest(self.controller, seconds) if seconds else None
        text = f"A step test of {seconds:g} s has started." if seconds else "The step test was stopped."
        self.journal.record("step test", text, who)
        return text

    async def _attend_to_requests(self) -> None:
        while True:
            await asyncio.sleep(0.2)
            if asked := await asyncio.to_thread(state_folder.take_step_test_request, self.folder):
                try:
                    answer = True, self.set_step_test(float(asked["seconds"]), str(asked["who"]))
                except (HybridloopError, KeyError, TypeError, ValueError) as error:
                    answer = False, str(error)
                with contextlib.suppress(HybridloopError):
                    await asyncio.to_thread(state_folder.answer_step_test, self.folder, *answer)

    async def _cycle(self, cycles: int) -> None:
        began, now, controller = time.monotonic(), self.pace.now(), self.controller
        if self.lifecycle.between_cycles():
            controller.use_model(self.engine.model.spec)
            self.drift = DriftMonitor(self.settings, controller.spec, self.engine.disturbances)

        if (alarm := self.journal.alarms.get(CONTROL_LOST)) and alarm.acknowledged:
            controller.lost_reason = ""
            self.journal.clear(CONTROL_LOST)

        def left(share: float) -> float:
            return began + share * self.pace.period - time.monotonic()

        values, link_problem = None, ""
        try:
            values = await self.link.read(left(_READ_BY))
        except LinkError as error:
            link_problem = str(error)
        session = self.link.session
        if self._restored and values is not None:
            self._resume(self._restored, values)
        cycle = controller.begin(values, self.link.encodings, cycles, session, now)
        if self.step_test and (why := self.step_test.apply(cycle, controller.mode)):
            self.step_test = None
            cycle.notices.append(f"The step test has ended: {why}.")
        result, problem, solving = None, "", time.monotonic()
        if cycle.request:
            try:
                result = await self.engine.step(cycle.request, left(_SOLVED_BY))
            except EngineUnavailable as error:
                problem = str(error)
        cycle.solve_seconds = time.monotonic() - solving
        outgoing = controller.decide(cycle, result, problem)
        self._save_checkpoint()
        try:
            await self._write(cycle, outgoing, session, left)
        except LinkError as error:
            link_problem = str(error)
        if link_problem:
            cycle.alarms["link"] = f"No link to the PLC: {link_problem}"
        cycle.time, cycle.seconds, cycle.version = now, time.monotonic() - began, self.lifecycle.version
        self._record(cycle)

    def _record(self, cycle: Cycle) -> None:
        problems = {
            "overrun": _OVERRUN if cycle.cycles > 1 else "",
            "checkpoint": self._checkpoints.problem,
            "historian": self.historian.problem,
            "registry": self.lifecycle.problem,
        }
        cycle.alarms |= {key: text for key, text in problems.items() if text}
        if self.optimizer:
            self.optimizer.observe(cycle, self.engine.disturbances, paused=bool(self.step_test))
        self.drift.observe(cycle, paused=bool(self.controller.batch and self.controller.batch.between_batches))
        facts = int(cycle.mode), cycle.version, cycle.seconds, cycle.solve_seconds
        self.historian.record_cycle(cycle.cycles, cycle.time, facts, historian_tables(self.controller, cycle))
        if cycle.request and cycle.result:
            for result, objection in zip(cycle.request.lab, cycle.result.lab_objections):
                if not objection:
                    cycles_ago = max(round(result.age / self.settings.sample_time), 0)
                    self.historian.record_lab(result.name, result.value, cycles_ago)
        if self.drift.began_cycles_ago is not None:
            self.historian.record_event(
                cycle.time, "drift", "service", "The drift began here.", self.drift.began_cycles_ago
            )
        self._mark_batches(cycle)
        self.journal.follow(cycle)
        self.lifecycle.observe(cycle, self.pace.period, self.drift.drifting)
        status = status_of(cycle, self.journal, self.lifecycle, self.drift, self.step_test, self.historian.dropped)
        self.state = status
        self._status.save(lambda: json.dumps(status))
        if self.web:
            snapshot = snapshot_of(
                cycle, self.controller, status, period=self.pace.period, optimized=bool(self.optimizer),
                can_roll_back=bool(self.lifecycle.ledger.earlier),
            )  # fmt: skip
            self.web.observe(snapshot)
        for observer in self.observers:
            observer(cycle)

    def _mark_batches(self, cycle: Cycle) -> None:
        if batch := self.controller.batch:
            for kind, text, cycles_ago in (
                (BATCH_ENDED, "The batch ended here.", batch.ended_cycles_ago),
                (BATCH_BEGAN, "A batch began here.", batch.began_cycles_ago),
            ):
                if cycles_ago is not None:
                    self.historian.record_event(cycle.time, kind, "service", text, cycles_ago)

    async def _write(self, cycle: Cycle, outgoing: Outgoing, session: int, left: Callable[[float], float]) -> None:
        """Setpoints leave in time or not at all; the status and the heartbeat that follow them may be a little late."""
        delivery = Delivery()
        while call := outgoing.next_call(delivery):
            try:
                if call is outgoing.values and left(_SENT_BY) <= 0:
                    raise LinkError("the cycle ran late, so its writes were dropped.")
                if self.link.session != session:
                    raise LinkError("the connection was made anew since the read, so the cycle's writes were dropped.")
                refused = await self.link.write(call, max(left(1), (1 - _SENT_BY) * self.pace.period))
            except BaseException:
                self.controller.settle(cycle, delivery.after(call, None))
                raise
            delivery = delivery.after(call, refused)
        self.controller.settle(cycle, delivery)

    async def _hand_back(self) -> None:
        notify_systemd("STOPPING=1")
        if words := self.controller.parting_words():
            with contextlib.suppress(LinkError):
                await self.link.write(words, 1.0)
        self._save_checkpoint()
        self.journal.record("stop", "Stopped; the PLC has its loops.")

    def _save_checkpoint(self) -> None:
        controller, handover = self.controller, self.engine.handover
        changed = {
            name: (objective.settings.setpoint, objective.setpoint)
            for name, objective in controller.objectives.items()
            if objective.settings.setpoint not in (None, objective.setpoint) and not objective.settings.setpoint_node
        }
        history = None if handover.input_history is None else handover.input_history.tolist()
        shed_reason = controller.shed_reason if controller.mode == Mode.SHED else ""
        requested = bool(controller.handshake and controller.handshake.request == Mode.CONTROL)
        vital = shed_reason, changed, requested, controller.lost_reason
        checkpoint = Checkpoint(
            shed_reason,
            handover.memory,
            history,
            changed,
            self.pace.now(),
            requested,
            controller.lost_reason,
            controller.clock,
            controller.missed_a_part,
        )
        self._checkpoints.save(checkpoint.to_json, urgent=vital != self._saved)
        self._saved = vital

    def _restore(self, checkpoint: Checkpoint | None) -> None:
        self._restored, controller = checkpoint, self.controller
        if checkpoint is None:
            return
        if controller.batch:
            controller.clock = checkpoint.clock
        elif checkpoint.clock:
            controller.clock = checkpoint.clock + max(self.pace.now() - checkpoint.time, 0)
        if checkpoint.shed_reason and controller.handshake:
            controller.mode, controller.shed_reason = Mode.SHED, checkpoint.shed_reason
        if controller.handshake and controller.loops:
            controller.lost_reason = checkpoint.lost_reason
            if checkpoint.control_requested:
                controller.handshake.request = Mode.CONTROL  # so that a fall meanwhile is noticed at the first read
        for name, (in_file, entered) in checkpoint.setpoints.items():
            # An edit of the file is newer than the operator's entry.
            objective = controller.objectives.get(name)
            if objective and objective.settings.setpoint == in_file:
                with contextlib.suppress(InputError):
                    objective.change_setpoint(entered)

    def _resume(self, checkpoint: Checkpoint, values: Mapping[str, float]) -> None:
        """Take from the checkpoint what the first reading bears out."""
        controller, settings, memory = self.controller, self.settings, checkpoint.memory
        # A power cut can fall between telling the PLC of a shed and saving it. The PLC then still shows it.
        if values.get(STATUS) == Mode.SHED and controller.mode != Mode.SHED:
            controller.mode, controller.shed_reason = Mode.SHED, "It had shed before the restart."
        batch, reading = controller.batch, values.get("batch.time_node", math.nan)
        if batch and not 0 <= reading < math.inf:
            return  # Only the clock can tell whether this is still the same batch.
        self._restored, down = None, self.pace.now() - checkpoint.time
        under_way = bool(settings.batch and checkpoint.clock)
        same_batch = batch.resume(checkpoint.clock, reading, max(down, 0)) if batch else under_way
        fits = memory and memory.states == list(controller.spec.states)
        if not (memory and fits and len(memory.inputs) >= len(controller.spec.inputs)):
            memory = None
        stored = dict(zip(controller.spec.inputs, memory.inputs)) if memory else {}
        # If a loop has been moved since, the plant is no longer the one that was estimated.
        unmoved = bool(memory) and all(
            abs(values[f"manipulated.{name}.readback"] - stored[name]) < 0.05 * (loop.high - loop.low)
            for name, loop in controller.loops.items()
        )
        recent = abs(down) < max(settings.horizon or 0, 20 * settings.sample_time, 30)
        handover = Handover(memory, np.array(checkpoint.input_history) if checkpoint.input_history else None)
        if same_batch:
            gap = max(down, reading - checkpoint.clock) if batch else down
            missed = max(round(gap / settings.sample_time) - 1, 0)
            # A batch's past cannot be read from its sensors, so even an old estimate, run forward, beats a new one.
            self.engine.take_over(handover, missed)
            followed = (unmoved and recent) or (bool(memory) and missed <= FRESH_CYCLES)
            controller.missed_a_part = checkpoint.missed_a_part or not followed or missed >= MOST_CYCLES_MADE_UP
        elif unmoved and recent and not batch:
            self.engine.take_over(handover)
