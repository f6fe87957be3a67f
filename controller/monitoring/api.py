"""The API's changes: what each one's body holds, and the command that it sends."""

from typing import Annotated, Protocol

from pydantic import Field

from ...common.settings import NonNegative, Table

Name = Annotated[str, Field(max_length=200)]


class Commands(Protocol):
    """Each returns a sentence that says what was done, or raises HybridloopError."""

    async def setpoint(self, who: str, name: str, value: float) -> str: ...
    async def lab(self, who: str, name: str, value: float, age: float) -> str: ...
    async def acknowledge(self, who: str, key: str | None) -> str: ...
    async def rollback(self, who: str) -> str: ...
    async def step_test(self, who: str, seconds: float) -> str: ...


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


BODIES: dict[str, type[Change]] = {
    "setpoint": Setpoint,
    "lab": LabValue,
    "acknowledge": Acknowledgement,
    "rollback": Change,
    "step-test": StepTestLength,
}


async def send(commands: Commands, action: str, change: Change, address: str | None) -> str:
    command = getattr(commands, action.replace("-", "_"))
    return await command(f"{change.user or 'API'} at {address}", **change.model_dump(exclude={"user"}))
