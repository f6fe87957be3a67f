"""The changes that an operator may make. None of them can touch the PLC's request."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from ...common.errors import suggest
from ...common.settings import NonNegative, Table
from ...models import InputError

if TYPE_CHECKING:
    from ..runtime.service import Service

Name = Annotated[str, Field(max_length=200)]


class Change(Table):
    user: Name = ""


class Setpoint(Change):
    name: Name
    value: float


class LabValue(Setpoint):
    age: NonNegative = 0.0


class Acknowledgement(Change):
    key: Name | None = None


class StepTestLength(Change):
    seconds: NonNegative


async def _setpoint(service: "Service", change: Setpoint, who: str) -> str:
    objective = service.controller.objectives.get(change.name)
    if objective is None:
        raise InputError(f"{change.name!r} is not controlled. {suggest(change.name, service.controller.objectives)}")
    if service.optimizer:
        raise InputError(f"The setpoint of {change.name} comes from the optimizer, so it cannot be changed here.")
    before = objective.setpoint
    objective.change_setpoint(change.value)
    return _recorded(
        service, "setpoint", f"The setpoint of {change.name} was changed from {before:g} to {change.value:g}.", who
    )


async def _lab(service: "Service", change: LabValue, who: str) -> str:
    service.controller.laboratory.enter(change.name, change.value, change.age)
    return _recorded(
        service,
        "lab",
        f"The lab result {change.name} = {change.value:g}, sampled {change.age:g} s ago, was entered. "
        "An alarm follows if the estimator refuses it.",
        who,
    )


async def _acknowledge(service: "Service", change: Acknowledgement, who: str) -> str:
    alarms = [alarm for key, alarm in service.journal.alarms.items() if change.key in (None, key)]
    if change.key and not alarms:
        raise InputError(f"There is no alarm {change.key!r}.")
    for alarm in alarms:
        alarm.acknowledged = True
    return _recorded(
        service, "acknowledge", f"Acknowledged: {' '.join(alarm.text for alarm in alarms) or 'nothing'}", who
    )


async def _rollback(service: "Service", _: Change, who: str) -> str:
    await service.lifecycle.change(lambda ledger: ledger.roll_back(who))
    return _recorded(service, "rollback", f"Rolling back to {service.lifecycle.ledger.live}.", who)


async def _step_test(service: "Service", change: StepTestLength, who: str) -> str:
    return service.set_step_test(change.seconds, who)


def _recorded(service: "Service", kind: str, text: str, who: str) -> str:
    service.journal.record(kind, text, who)
    return text


ACTIONS: dict[str, tuple[type[Change], Callable[["Service", Any, str], Awaitable[str]]]] = {
    "setpoint": (Setpoint, _setpoint),
    "lab": (LabValue, _lab),
    "acknowledge": (Acknowledgement, _acknowledge),
    "rollback": (Change, _rollback),
    "step-test": (StepTestLength, _step_test),
}
