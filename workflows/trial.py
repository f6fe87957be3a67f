"""A closed-loop simulation with no sockets: the service's own controller against a simulated rig."""

from ..controller import ServiceFile
from ..controller.decisions.controller import Controller
from ..controller.decisions.cycle import Cycle
from ..controller.decisions.write_protocol import Delivery, Outgoing
from ..controller.engine import Engine
from ..models import InputError, Model, load_model
from ..plant_adapters.tags import LinkError
from ..simulator import Scenario
from .trace import MAX_CYCLES, Trace
from .wiring import DirectLink, Operator, rig_for


class ClosedLoop:
    def __init__(self, service: ServiceFile, scenario: Scenario, model: Model | None = None) -> None:
        self.model = model or load_model(service.resolve(service.model))
        self.controller = Controller(service, self.model.spec)
        self.engine = Engine(self.model, service, service.resolve(service.state_dir) / "solvers")
        self.rig = rig_for(service, scenario)
        self.link, self._operator = DirectLink(self.rig, service.tags()), Operator(self.rig)
        self.trace = Trace(self.controller)

    def compute(self, values: dict[str, float] | None) -> tuple[Cycle, Outgoing]:
        """All of a cycle's computation: checks, estimate, target, NMPC, and checks again."""
        cycle = self.controller.begin(values, self.link.encodings, 1, self.link.session, self.rig.seconds)
        return cycle, self.controller.decide(cycle, self.engine.step(cycle.request) if cycle.request else None)

    def step(self) -> Cycle:
        controller, link, rig = self.controller, self.link, self.rig
        self._operator.enter_setpoints(controller)
        try:
            values = link.read_now()
        except LinkError:
            values = None
        (cycle, outgoing), delivery = self.compute(values), Delivery()
        while call := outgoing.next_call(delivery):
            delivery = delivery.after(call, link.write_now(call))
        controller.settle(cycle, delivery)
        self.trace.add(rig.seconds, cycle, rig.plant.truth())
        rig.advance(controller.service.sample_time)
        return cycle

    def run(self, duration: float) -> Trace:
        for _ in range(max(round(duration / self.controller.service.sample_time), 1)):
            self.step()
        self.trace.outcomes = self.rig.outcomes()
        self.trace.note_events(self.rig.scenario.events)
        return self.trace


def run_trial(service: ServiceFile, scenario: Scenario | None = None, duration: float | None = None) -> Trace:
    """With no scenario, the service's own model is the plant. The operator asks for control unless told otherwise."""
    scenario = scenario or Scenario(plant=str(service.resolve(service.model).absolute()))
    if "request" not in scenario.model_fields_set and all(event.request is None for event in scenario.events):
        scenario = scenario.model_copy(update={"request": 2})
    if service.batch and service.batch.duration and not (duration or scenario.duration):
        duration = max((event.at for event in scenario.events if event.new_batch), default=0) + service.batch.duration
    duration = duration or scenario.length(service.horizon or 30 * service.sample_time)
    if duration / service.sample_time > MAX_CYCLES:
        raise InputError(f"{duration:g} s is over {MAX_CYCLES:,} cycles. Give a shorter --duration.")
    return ClosedLoop(service, scenario).run(duration)
