"""The service: each cycle it reads, lets the controller decide, and writes, every step within its deadline."""

import contextlib
import time
from collections.abc import Callable, Mapping

import numpy as np

from ..models import InputError, Model, load_model
from ..plant_adapters.opcua_link import OpcUaLink
from ..plant_adapters.opcua_session import Credentials
from ..plant_adapters.tags import Link, LinkError
from .checkpoint import Checkpoint, CheckpointWriter, exclusive_use, load_checkpoint
from .cycle import Controller, Cycle
from .engine import Handover
from .handshake import STATUS
from .journal import Journal
from .pace import Pace, RealTime
from .service_file import ServiceFile
from .supervisor import Mode
from .worker import EngineProcess, EngineUnavailable

# Shares of a cycle by which the read, the solve and the sending of setpoints must be over.
_READ_BY, _SOLVED_BY, _SENT_BY = 0.5, 0.8, 0.9


class Service:
    """`observers` are called with each finished cycle, and must return at once."""

    def __init__(self, settings: ServiceFile, pace: Pace | None = None, link: Link | None = None) -> None:
        self.settings, self.folder = settings, settings.resolve(settings.state_dir)
        self.pace = pace or RealTime(settings.sample_time)
        model = load_model(settings.resolve(settings.model))
        self.controller = Controller(settings, model.spec)
        self.engine = self.new_engine(model)
        longest_wait = min(max(settings.sample_time / 2, 0.2), 5.0, self.pace.period)
        self.link = link or OpcUaLink(Credentials(settings.opcua, settings.path.parent), settings.tags(), longest_wait)
        self.journal = Journal(self.pace.now)
        self.observers: list[Callable[[Cycle], None]] = []
        self._restored: Checkpoint | None = None

    def new_engine(self, model: Model) -> EngineProcess:
        return EngineProcess(model, self.settings, self.folder / "solvers")

    async def run(self) -> None:
        """Until the pace ends or the task is cancelled; either way, control is handed back at once."""
        async with contextlib.AsyncExitStack() as stack:
            stack.enter_context(exclusive_use(self.folder))
            self._restore(load_checkpoint(self.folder))
            self._checkpoints = stack.enter_context(contextlib.closing(CheckpointWriter(self.folder)))
            stack.push_async_callback(lambda: self.engine.stop())
            stack.push_async_callback(self.link.close)
            await self.engine.start()
            await self.link.open()
            self.journal.record("start", f"Started with the model {self.engine.model.spec.name}.")
            stack.push_async_callback(self._hand_back)
            while (cycles := await self.pace.next()) is not None:
                await self._cycle(cycles)

    async def _cycle(self, cycles: int) -> None:
        began, now, controller = time.monotonic(), self.pace.now(), self.controller

        def left(share: float) -> float:
            return began + share * self.pace.period - time.monotonic()

        values, link_problem = None, ""
        try:
            values = await self.link.read(left(_READ_BY))
        except LinkError as error:
            link_problem = str(error)
        session = self.link.session
        self._latch_from_plc(values)
        cycle = controller.begin(values, self.link.encodings, cycles, session, now)
        result, problem, solving = None, "", time.monotonic()
        if cycle.request:
            try:
                result = await self.engine.step(cycle.request, left(_SOLVED_BY))
            except EngineUnavailable as error:
                problem = str(error)
        cycle.solve_seconds = time.monotonic() - solving
        controller.decide(cycle, result, problem)
        self._checkpoints.save(self._checkpoint())
        try:
            if values is not None:
                await self._write(cycle, session, left)
        except LinkError as error:
            link_problem = str(error)
        if link_problem:
            cycle.alarms["link"] = f"No link to the PLC: {link_problem}"
        if cycles > 1:
            cycle.alarms["overrun"] = "A cycle was missed: the machine is too busy, or sample_time is too short."
        if self._checkpoints.problem:
            cycle.alarms["checkpoint"] = self._checkpoints.problem
        cycle.time, cycle.seconds, cycle.version = now, time.monotonic() - began, self.engine.model.fingerprint
        self.journal.follow(cycle)
        for observer in self.observers:
            observer(cycle)

    async def _write(self, cycle: Cycle, session: int, left: Callable[[float], float]) -> None:
        """Setpoints first; status and heartbeat only once those are known to have arrived."""
        refused: Mapping[str, str] = {}
        try:
            if cycle.writes and (left(_SENT_BY) <= 0 or self.link.session != session):
                raise LinkError("the cycle ran late, so its writes were dropped.")
            if cycle.writes:
                refused = await self.link.write(cycle.writes, left(1))
        except LinkError:
            self.controller.abandon(cycle)
            raise
        if second := self.controller.confirm(cycle, refused):
            refused = {**refused, **await self.link.write(second, max(left(1), 0.1 * self.pace.period))}
        self.controller.finish(refused)

    async def _hand_back(self) -> None:
        controller = self.controller
        if controller.handshake and controller.handshake.has_written:
            with contextlib.suppress(LinkError):
                await self.link.write({STATUS: int(Mode.SHED if controller.mode == Mode.SHED else Mode.OFF)}, 1.0)
        self._checkpoints.save(self._checkpoint())
        self.journal.record("stop", "Stopped; the PLC has its loops.")

    def _checkpoint(self) -> Checkpoint:
        controller, handover = self.controller, self.engine.handover
        changed = {
            name: (objective.settings.setpoint, objective.setpoint)
            for name, objective in controller.objectives.items()
            if objective.settings.setpoint not in (None, objective.setpoint) and not objective.settings.setpoint_node
        }
        history = None if handover.input_history is None else handover.input_history.tolist()
        return Checkpoint(
            controller.shed_reason if controller.mode == Mode.SHED else "", handover.memory, history, changed
        )

    def _restore(self, checkpoint: Checkpoint | None) -> None:
        self._restored, controller = checkpoint, self.controller
        if checkpoint is None:
            return
        if checkpoint.shed_reason and controller.handshake:
            controller.mode, controller.shed_reason = Mode.SHED, checkpoint.shed_reason
        history = np.array(checkpoint.input_history or [])
        self.engine.take_over(
            Handover(checkpoint.memory, history if history.shape[1:] == (len(controller.spec.inputs),) else None)
        )
        for name, (in_file, entered) in checkpoint.setpoints.items():
            # An edit of the file is newer than the operator's entry.
            objective = controller.objectives.get(name)
            if objective and objective.settings.setpoint == in_file:
                with contextlib.suppress(InputError):
                    objective.change_setpoint(entered)

    def _latch_from_plc(self, values: Mapping[str, float] | None) -> None:
        """A power cut can fall between telling the PLC of a shed and saving it. The PLC then still shows it."""
        if self._restored and values is not None:
            if values.get(STATUS) == Mode.SHED and self.controller.mode != Mode.SHED:
                self.controller.mode, self.controller.shed_reason = Mode.SHED, "It had shed before the restart."
            self._restored = None
