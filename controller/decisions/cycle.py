"""One cycle's decisions, from what was read to what may be written. No clock, socket or file is touched."""

import math
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ...models import ModelFile
from ...plant_adapters.tags import Encoding, Readings
from ..engine import Request, Result, reported_names
from ..planning.goals import Goals
from ..service_file import ServiceFile, physical_range
from .handshake import HEARTBEAT, STATUS, Handshake
from .laboratory import Laboratory
from .loops import Loop
from .objectives import Objective
from .signals import GOOD, SATURATED, SPIKE, Signal, Streak
from .supervisor import Event, Mode, classify, next_mode

# A closure this far outside its training range, as a share of that range, is extrapolating.
EXTRAPOLATING = 0.05
_CYCLES_OUT_OF_TOUCH = 3
CONTROL_LOST = "control-lost"


@dataclass(slots=True)
class Cycle:
    """What one cycle saw and did."""

    number: int
    cycles: int  # sample times since the cycle before
    values: Mapping[str, float] | None  # None if the link was down
    request: Request | None = None
    result: Result | None = None
    names: list[str] = field(default_factory=list)  # of the result's estimates
    qualities: dict[str, str] = field(default_factory=dict)
    mode: Mode = Mode.OFF
    reason: str = ""
    moves: dict[str, float] = field(default_factory=dict)  # written in control, only shown in shadow
    writes: dict[str, float] = field(default_factory=dict)  # by tag: the first call
    alarms: dict[str, str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    # Filled in by whoever owns the clock:
    time: float = 0.0
    seconds: float = 0.0
    solve_seconds: float = 0.0
    version: str = ""


class Controller:
    """Call `begin`, give the cycle's request to an engine, call `decide`, then write what `calls` yields."""

    def __init__(self, service: ServiceFile, spec: ModelFile) -> None:
        service.check_against(spec)
        self.service = service
        self.signals = {
            name: Signal(name, table, *physical_range(spec, name), name in spec.inputs)
            for name, table in service.measured.items()
        }
        self.loops = {
            name: Loop(name, table, *service.limits(name, spec)) for name, table in service.manipulated.items()
        }
        self.objectives = {n: Objective(n, table, *physical_range(spec, n)) for n, table in service.controlled.items()}
        self.handshake = service.handshake and Handshake(service.handshake, service.faults.plc_heartbeat_cycles)
        self.laboratory = Laboratory(service, spec)
        self.use_model(spec)
        self.mode, self.shed_reason = Mode.OFF, ""
        self.lost_reason = ""  # latched when the PLC takes the request back, until an operator acts
        self._last_inputs: list[float] | None = None
        self._inputs_moved = False
        self.preferred = np.array(
            [math.nan if t.preferred is None else t.preferred for t in service.manipulated.values()]
        )
        self._encodings: Mapping[str, Encoding] = {}
        self._unsolved, self._unwritten = Streak(service.faults.solver_failures), Streak(service.faults.write_failures)
        self._unread = Streak(_CYCLES_OUT_OF_TOUCH)
        self._number, self._session, self._write_problem = 0, -1, ""
        self._tuned_for_control, self._confirmed = False, False
        self._spare_plan: list[np.ndarray] = []

    def use_model(self, spec: ModelFile) -> None:
        self.spec, self.names = spec, reported_names(self.service, spec)
        self.service.check_against(spec)
        for name, loop in self.loops.items():
            loop.low, loop.high = self.service.limits(name, spec)
        for name, signal in self.signals.items():
            signal.physical = physical_range(spec, name)
        self._index = {name: index for index, name in enumerate(self.names)}
        self._outputs = [(i, self.signals[name]) for i, name in enumerate(spec.outputs) if name in self.signals]

    def begin(
        self,
        values: Mapping[str, float] | None,
        encodings: Mapping[str, Encoding],
        cycles: int = 1,
        session: int = 0,
        now: float = 0.0,
    ) -> Cycle:
        """`values` is None if the read failed. `now` is the wall clock, used only for the age of lab results."""
        self._number += 1
        self._encodings = encodings
        cycle = Cycle(self._number, cycles, values, names=self.names)
        self._unread.note(values is None)
        if self._unread.exhausted or session != self._session or cycles >= _CYCLES_OUT_OF_TOUCH:
            self._lose_touch()
        self._session = session
        held = {name: signal.last_good for name, signal in self.signals.items()}
        samples = {}
        marked = values if isinstance(values, Readings) else Readings()
        if self.handshake:
            self.handshake.let_pass(cycles)
        if values is not None:
            if self.handshake:
                self._follow_request(self.handshake, values)
                if self.mode == Mode.CONTROL and self.handshake.status in (Mode.OFF, Mode.SHADOW):
                    # The PLC has lost our status, and perhaps our setpoints with it.
                    self._change_mode(Mode.SHADOW, [])
            samples = {name: s.screen(values[s.key], s.key in marked.saturated) for name, s in self.signals.items()}
            cycle.qualities = {name: signal.quality for name, signal in self.signals.items()}
            for loop in self.loops.values():
                loop.observe(values, encodings[f"manipulated.{loop.name}.readback"])
            for objective in self.objectives.values():
                objective.observe(values)
        if self.service.lab:
            cycle.notices += self.laboratory.observe(values, now, cycles * self.service.sample_time)
        inputs = [
            self.loops[name].readback if name in self.loops else self.signals[name].last_good
            for name in self.spec.inputs
        ]
        if math.isfinite(sum(inputs)) and (values is not None or self._number > self._unread.count):
            # A measured input changed at some time since the last read; a setpoint, just after it.
            before = [
                (held[name] + value) / 2 if math.isfinite(held.get(name, math.nan)) else value
                for name, value in zip(self.spec.inputs, inputs)
            ]
            outputs = np.array([samples.get(name, math.nan) for name in self.spec.outputs])
            goals = (
                self._goals()
                if values is not None and self.loops and self.handshake and self.handshake.request
                else None
            )
            cycle.request = Request(cycles, np.array(before), np.array(inputs), outputs, goals, self.laboratory.waiting)
            if marked.saturated:
                cycle.request.beyond = np.zeros(len(outputs))
                for index, signal in self._outputs:
                    if signal.quality == SATURATED and not math.isnan(outputs[index]):
                        cycle.request.beyond[index] = 1 if signal.key in marked.at_high else -1
            self._inputs_moved, self._last_inputs = self._last_inputs not in (None, inputs), inputs
        return cycle

    def _follow_request(self, handshake: Handshake, values: Mapping[str, float]) -> None:
        before = handshake.request if handshake.request_known else None
        handshake.observe(values)
        if handshake.taken_back and self.loops:
            cause = f" It had shed: {self.shed_reason}" if self.mode == Mode.SHED else ""
            self.lost_reason = (
                "Control was lost: the PLC took the request back while it had no heartbeat from the service."
                f"{cause} To resume, set the request to 2."
            )
        elif handshake.request_known and (handshake.request == Mode.CONTROL or before not in (None, handshake.request)):
            self.lost_reason = ""

    def _lose_touch(self) -> None:
        """The PLC may have restarted with our nodes reset, so control has to be taken up anew, setpoints first."""
        if self.handshake:
            self.handshake.lose_touch()
        for loop in self.loops.values():
            loop.written = math.nan

    def _goals(self) -> Goals:
        assert self.handshake
        wanted = self.handshake.request == Mode.CONTROL
        retune, self._tuned_for_control = wanted and not self._tuned_for_control, wanted
        aims = np.array(
            [
                (o.setpoint, o.ramped if o.settings.ramp else o.setpoint, o.low, o.high, o.weight)
                for o in self.objectives.values()
            ]
        )
        limits = np.array(
            [(loop.live_low, loop.live_high, loop.may_fall, loop.may_rise) for loop in self.loops.values()]
        ).T
        setpoint, ramped, low, high, weight = aims.T
        falls, rises = limits[2:] > 0
        return Goals(
            setpoint, ramped, low, high, weight, limits[0], limits[1], falls, rises, self.preferred, retune=retune
        )

    def decide(self, cycle: Cycle, result: Result | None, problem: str = "") -> None:
        """Set the cycle's mode and its first writes. `problem` says why there is no result."""
        cycle.result = result
        self._absorb(cycle)
        moves = self._checked_moves(cycle)
        wanted = cycle.request is not None and cycle.request.goals is not None
        if cycle.values is not None:
            self._unsolved.note(wanted and moves is None and not any(loop.out_of_reach for loop in self.loops.values()))
        if (wanted and moves is None) or (cycle.request and not (result and result.estimate)):
            status = result and (result.problem or (result.plan and result.plan.status))
            cycle.alarms["solver"] = (
                f"The solver gave no usable answer: {problem or (status if status != 'ok' else 'its move failed the last check')}"
            )
        faults = self._survey(cycle)
        handshake = self.handshake
        if handshake is None:
            cycle.mode = self.mode = Mode.SHADOW
            cycle.reason = "This is a soft sensor: it moves nothing."
        else:
            ready = moves is not None and len(moves) == len(self.loops) and not self._riding()
            event = classify(handshake.request, bool(faults), handshake.in_touch, ready and bool(self.loops))
            # Until a request has been read, nothing is known that could release a shed.
            self._change_mode(next_mode(self.mode, event) if handshake.request_known else self.mode, faults)
            cycle.mode, cycle.reason = self.mode, self._reason(event, cycle)
        cycle.moves = moves or {}
        if cycle.values is not None and not (handshake and handshake.listening):
            if self.mode == Mode.CONTROL and handshake and not handshake.bad_request.count:
                cycle.moves = self._held() if self._misled() else self._fallback() if moves is None else moves
                cycle.writes = {self.loops[name].key: value for name, value in cycle.moves.items()}
            cycle.writes |= self._published(cycle)

    def _change_mode(self, mode: Mode, faults: list[str]) -> None:
        if mode == Mode.SHED and self.mode != Mode.SHED:
            self.shed_reason = " ".join(faults)
        if mode != Mode.CONTROL:
            self._confirmed = False
            for loop in self.loops.values():
                loop.written = math.nan
        self.mode = mode

    def _absorb(self, cycle: Cycle) -> None:
        estimate = cycle.result.estimate if cycle.result else None
        if cycle.result is None or cycle.request is None or estimate is None:
            return
        changes, noise = estimate.expected_change.tolist(), estimate.noise.tolist()
        for index, signal in self._outputs:
            signal.expect(changes[index], noise[index], bool(estimate.rejected[index]), self._inputs_moved)
            if estimate.rejected[index]:
                cycle.qualities[signal.name] = SPIKE
        for sent, objection in zip(cycle.request.lab, cycle.result.lab_objections):
            outcome = f"was refused: {objection}" if objection else f"was applied {sent.age:.0f} s back"
            cycle.notices.append(f"The lab result {sent.name} = {sent.value:g} {outcome}.")
            self.laboratory.refused[sent.name] = cycle.notices[-1] if objection else ""
        self.laboratory.waiting = [result for result in self.laboratory.waiting if result not in cycle.request.lab]
        for name, objective in self.objectives.items():
            seconds = cycle.cycles * self.service.sample_time
            objective.advance_ramp(seconds, estimate.values[self._index[name]], self.mode == Mode.CONTROL)

    def _checked_moves(self, cycle: Cycle) -> dict[str, float] | None:
        """None unless every movable loop's move passes. Another loop's setpoint tracks it, so that it returns smoothly."""
        plan = cycle.result.plan if cycle.result else None
        if plan is None or plan.status != "ok" or plan.inputs is None:
            return None
        moves = self._checked(plan.inputs[0])
        if moves is not None and self.service.faults.on_solver_failure == "plan":
            self._spare_plan = list(plan.inputs[1 : self._unsolved.allowed + 1])
        return moves

    def _checked(self, inputs: np.ndarray) -> dict[str, float] | None:
        moves = {}
        for (name, loop), value in zip(self.loops.items(), inputs.tolist()):
            encoding, movable = self._encodings[loop.key], loop.may_fall or loop.may_rise
            checked = loop.moving_to(value, encoding) if movable else loop.holding(encoding)
            if checked is not None:
                moves[name] = checked
            elif movable:
                return None
        return moves

    def _fallback(self) -> dict[str, float]:
        if self._spare_plan and (moves := self._checked(self._spare_plan.pop(0))) is not None:
            return moves
        return self._held()

    def _misled(self) -> bool:
        return any(s.settings.critical and s.standstill.misleading for s in self.signals.values())

    def _held(self) -> dict[str, float]:
        held = {name: loop.holding(self._encodings[loop.key]) for name, loop in self.loops.items()}
        return {name: value for name, value in held.items() if value is not None}

    def _riding(self) -> bool:
        """Control is never taken up in the middle of a fault, even one that could be ridden through."""
        assert self.handshake
        unsure = any(s.bad_cycles and s.settings.critical for s in self.signals.values())
        return bool(
            unsure
            or self._misled()
            or self.handshake.bad_request.count
            or self.handshake.still.count
            or any(o.unset.count for o in self.objectives.values())
        )

    def _survey(self, cycle: Cycle) -> list[str]:
        """Raise this cycle's alarms. Returns those that have outlasted their allowance."""
        faults = []

        def alarm(key: str, text: str, fatal: bool = False) -> None:
            cycle.alarms[key] = text
            faults.extend([text] * fatal)

        for name, signal in self.signals.items():
            if signal.bad_cycles:
                alarm(f"signal:{name}", f"The measurement {name} is {signal.quality}.", signal.failed)
            elif signal.standstill.misleading:
                alarm(f"signal:{name}", f"The measurement {name} stands still, though the model says that it moves.")
            elif signal.quality == SATURATED:
                alarm(f"signal:{name}", f"The measurement {name} is saturated: it stands at its sensor's limit.")
        for name, loop in self.loops.items():
            if loop.problem:
                alarm(f"loop:{name}", f"Loop {name}: {loop.problem}.", loop.unreadable.exhausted)
            if loop.disobedient.exhausted:
                alarm(f"follow:{name}", f"The read-back of {name} does not follow the setpoint written to it.", True)
            if loop.out_of_reach:
                problem = f"{name} stands more than one move outside its limits ({loop.low:g}..{loop.high:g}); bring it inside."
                # Even in manual: its setpoint could no longer track it, and it would jump on its return.
                alarm(f"reach:{name}", problem, True)
        for name, objective in self.objectives.items():
            if objective.problem:
                alarm(f"objective:{name}", f"{name}: {objective.problem}.", objective.unset.exhausted)
        for name, refusal in self.laboratory.refused.items():
            if refusal:
                alarm(f"lab:{name}", refusal)
        if handshake := self.handshake:
            if handshake.still.exhausted:
                alarm("plc", "The PLC's heartbeat stands still: its program is not running.", True)
            if handshake.bad_request.count:
                alarm("request", "The request cannot be read, or is not 0, 1 or 2.", handshake.bad_request.exhausted)
            if handshake.unheard.exhausted:
                alarm("status", "The PLC accepts our status, but goes on showing another.", True)
            if self.lost_reason:
                alarm(CONTROL_LOST, self.lost_reason)
            if handshake.second_writer:
                alarm("second-writer", "Another program is writing our heartbeat.", True)
        if self._unwritten.count:
            alarm("write", f"A write was refused: {self._write_problem}.", self._unwritten.exhausted)
        if self._unsolved.exhausted and "solver" in cycle.alarms:
            faults.append(f"{cycle.alarms['solver'].rstrip('.')}.")
        if estimate := cycle.result and cycle.result.estimate:
            for name, distance in zip(self.spec.closures, estimate.outside.tolist()):
                if distance > EXTRAPOLATING:
                    alarm(f"range:{name}", f"The closure {name} is outside its training range.")
        return faults

    def _reason(self, event: Event, cycle: Cycle) -> str:
        if self.mode == Mode.SHED:
            return f"{self.shed_reason} To resume, take the request away from 2 and back."
        if cycle.values is None:
            return "The PLC does not answer, so nothing is written."
        if self.lost_reason:
            return self.lost_reason
        if not self.loops:
            return "This is a soft sensor: it moves nothing."
        if self.mode == Mode.CONTROL:
            return "The operator asks for control." if event == Event.READY else "Riding through a fault."
        if event == Event.OUT_OF_TOUCH:
            return "Control is requested; waiting for the PLC's heartbeat to move."
        if event == Event.RIDING:
            return "Control is requested; waiting for good signals and a good move."
        return (
            "The operator asks for shadow: moves are shown, not written."
            if self.mode
            else "The operator has switched it off."
        )

    def _published(self, cycle: Cycle) -> dict[str, float]:
        estimate = cycle.result.estimate if cycle.result else None
        writes: dict[str, float] = {}
        if not self.service.publish:
            return writes
        blind = any(signal.bad_cycles > signal.settings.max_bad_cycles for signal in self.signals.values())
        blind |= bool(self._outputs) and all(signal.quality != GOOD for _, signal in self._outputs)
        blind |= self._misled() or bool(self.handshake and self.handshake.still.exhausted)
        doubtful = blind or any(key.startswith("range:") for key in cycle.alarms)
        for name, table in self.service.publish.items():
            value, sd = (
                (float(part[self._index[name]]) for part in (estimate.values, estimate.sd))
                if estimate
                else (math.nan,) * 2
            )
            known = math.isfinite(value + sd)
            if known:
                writes[f"publish.{name}.node"] = value
                writes |= {f"publish.{name}.sd_node": sd} if table.sd_node else {}
            writes |= {f"publish.{name}.quality_node": int(doubtful) if known else 2} if table.quality_node else {}
        return writes

    def calls(self, cycle: Cycle) -> Generator[dict[str, float], Mapping[str, str], None]:
        """The cycle's write calls in order. Send back each one's refusals; if one gets no answer, close the generator."""
        refused: Mapping[str, str] = {}
        try:
            if cycle.writes:
                refused = yield cycle.writes
        except GeneratorExit:
            self._abandon(cycle)
            raise
        for loop in self.loops.values():
            if loop.key in cycle.writes and loop.key not in refused:
                loop.written = cycle.writes[loop.key]
        if refused and self.mode == Mode.CONTROL:
            self._abandon(cycle)
        elif self.handshake and not self.handshake.listening:
            refused = yield from self._announce(self.handshake, dict(refused))
        self._finish(refused)

    def _announce(
        self, handshake: Handshake, refused: dict[str, str]
    ) -> Generator[dict[str, float], Mapping[str, str], dict[str, str]]:
        """A call is not atomic, so the heartbeat shares one with the status only if the PLC shows that status already."""
        handshake.has_written = True
        status: dict[str, float] = {STATUS: int(self.mode)} if handshake.settings.status else {}
        # Having accepted another status, the PLC still shows control: only its watchdog can end that.
        obeyed = handshake.status == Mode.CONTROL != self.mode and handshake.unheard.count > 0
        beats = not (refused or handshake.second_writer or obeyed)
        if status and not (beats and handshake.status == self.mode):
            refused |= yield status
            handshake.delivered(status, refused)
            status = {}
        if beats and not refused:
            call = status | {HEARTBEAT: handshake.next_heartbeat(self._encodings[HEARTBEAT])}
            refused |= yield call
            handshake.delivered(call, refused)
        return refused

    def parting_words(self) -> dict[str, float]:
        """What tells the PLC that the service has stopped, unless it never spoke."""
        handshake = self.handshake
        if handshake and not handshake.has_written:
            return {}
        words: dict[str, float] = {
            f"publish.{name}.quality_node": 2 for name, table in self.service.publish.items() if table.quality_node
        }
        if handshake and handshake.settings.status:
            words = {STATUS: int(Mode.SHED if self.mode == Mode.SHED else Mode.OFF)} | words
        return words

    def _abandon(self, cycle: Cycle) -> None:
        """The setpoints may not have arrived, so a PLC that is not yet obeying them must not be told to."""
        if self.mode == Mode.CONTROL and not self._confirmed:
            self._change_mode(Mode.SHADOW, [])
            cycle.mode = self.mode

    def _finish(self, refused: Mapping[str, str]) -> None:
        """Hear how the cycle's writes ended."""
        self._unwritten.note(bool(refused))
        self._write_problem = ", ".join(f"{key} ({reason})" for key, reason in refused.items())
        self._confirmed |= self.mode == Mode.CONTROL and not refused
