"""The scenario file: a simulated plant, its loops, what happens to it, and what is expected."""

import math
import tomllib
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, Protocol, Self

from pydantic import Field, model_validator

from ..common.errors import suggest
from ..common.files import read_bytes
from ..common.settings import MAX_FILE_BYTES, Bounded, NonNegative, Positive, SettingsFile, Table, decode_text
from ..models.expressions import parse_inequality
from ..models.model_file import Input, Output, check_expression

SENSOR_FAULTS = ("bad", "uncertain", "nan", "frozen", "offset", "stuck-at", "overridden", "saturated")
LOOP_FAULTS = ("manual", "stuck", "refuse-writes")
LINK_FAULTS = ("link-down", "server-frozen", "server-restart")
SERVICE_FAULTS = ("solver-crash", "solver-hang", "service-restart")
FAULTS = (*SENSOR_FAULTS, *LOOP_FAULTS, "plc-stop", *LINK_FAULTS, *SERVICE_FAULTS)
OBSERVED = ("request", "status", "writes")


class Signature(Protocol):
    """What a scenario can name in a plant. A model file is one."""

    @property
    def name(self) -> str: ...
    @property
    def seconds(self) -> float: ...
    @property
    def inputs(self) -> Mapping[str, Input]: ...
    @property
    def outputs(self) -> Mapping[str, Output]: ...
    @property
    def reported(self) -> list[str]: ...
    @property
    def constants(self) -> Collection[str]: ...
    @property
    def parameters(self) -> Collection[str]: ...


class _Connected(Bounded):
    """Of an FMU: its own name for the variable, and one of the display units that it defines for it."""

    variable: str | None = None
    unit: str | None = None


class SensorSpec(_Connected):
    """`min` and `max` are its range. With `every` it is an analyser, which samples and holds."""

    noise: NonNegative | None = None
    dead_time: NonNegative = 0.0
    every: Positive | None = None


class LoopSpec(_Connected):
    """`min` and `max` clamp the working setpoint."""

    initial: float | None = None
    lag: NonNegative = 0.0
    ramp: Positive | None = None
    stiction: NonNegative = 0.0
    test_range: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None


class Event(Table):
    at: NonNegative
    until: Positive | None = None
    request: Annotated[int, Field(ge=0, le=2)] | None = None
    set: dict[str, float | bool] = {}
    new_batch: bool = False
    fault: str | None = None
    target: str | None = None
    size: float = 0.0

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.fault is not None and self.fault not in FAULTS:
            raise ValueError(
                f"{self.fault!r} is no fault that can be simulated. {suggest(self.fault, FAULTS)}".rstrip(".")
            )
        if (self.target is not None) != (self.fault in SENSOR_FAULTS + LOOP_FAULTS):
            raise ValueError(
                f"`target` goes with the faults {', '.join(SENSOR_FAULTS + LOOP_FAULTS)}, and they need it"
            )
        if self.until is not None and (self.fault is None or self.until <= self.at):
            raise ValueError("`until` ends a `fault`, and must be later than `at`")
        if self.request is None and not self.set and not self.new_batch and self.fault is None:
            raise ValueError("nothing happens in this event. Give it `request`, `set`, `new_batch` or `fault`")
        return self


class Expectation(Table):
    name: str
    at: NonNegative = 0.0
    until: Positive | None = None
    that: str | None = None
    status: Annotated[int, Field(ge=0, le=3)] | None = None
    holds: Literal["always", "eventually", "on average"] = "always"

    @model_validator(mode="after")
    def _one_claim(self) -> Self:
        if (self.that is None) == (self.status is None):
            raise ValueError("give exactly one of `that` (an inequality) and `status`")
        return self

    @property
    def inequality(self) -> str:
        return self.that or f"abs(status - {self.status}) <= 0"


def is_fmu(path: Path | str) -> bool:
    return Path(path).suffix.lower() == ".fmu"


class Scenario(SettingsFile):
    """Times are in seconds."""

    plant: str
    sample_time: Positive = 1.0
    duration: Positive | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    request: Annotated[int, Field(ge=0, le=2)] = 0
    step_hold: Positive | None = None
    communication_step: Positive | None = None
    refuse_timestamps: bool = False
    variables: dict[str, float] = {}
    loops: dict[str, LoopSpec] = {}
    sensors: dict[str, SensorSpec] = {}
    events: list[Event] = []
    expect: list[Expectation] = []

    @classmethod
    def open(cls, path: Path | str) -> "Scenario":
        """A scenario file, or a model file, bundle or FMU, which then is the plant of a scenario where nothing happens."""
        path = Path(path)
        if not (path.is_dir() or is_fmu(path)):
            text = decode_text(read_bytes(path, MAX_FILE_BYTES))
            with suppress(tomllib.TOMLDecodeError, RecursionError):
                if not tomllib.loads(text).keys() & {"plant", "events", "loops", "sensors", "expect"}:
                    return cls(plant=str(path))
            return cls.parse(text, path)
        return cls(plant=str(path))

    def length(self, settling: float) -> float:
        """`duration`, or else long enough for the plant to settle after all that is scheduled."""
        moments = [item.until or item.at for items in (self.events, self.expect) for item in items]
        return self.duration or max(moments, default=0) + 5 * settling

    def loops_for(self, spec: Signature, whole: Collection[str] = ()) -> dict[str, LoopSpec]:
        """Every input's loop, with what the file leaves out taken from the plant. `whole` inputs step by 1 or more."""
        loops = {}
        for name, table in spec.inputs.items():
            loop = self.loops.get(name, LoopSpec())
            low, high = max(loop.min, table.min), min(loop.max, table.max)
            if low > high:
                problem = f"its range lies outside the plant's ({table.min:g}..{table.max:g}). Correct `min` and `max`."
                raise self.error(("loops", name), problem)
            initial = table.start if loop.initial is None else loop.initial
            reach = 0.25 * (high - low) if math.isfinite(high - low) else 0.1 * (abs(initial) or 1)
            reach = max(reach, 1) if name in whole else reach
            test_range = loop.test_range or [max(initial - reach, low), min(initial + reach, high)]
            loops[name] = loop.model_copy(
                update={"min": low, "max": high, "initial": initial, "test_range": test_range}
            )
        return loops

    def refuse_fmu_keys(self) -> None:
        keys: list[tuple[str, ...]] = [("communication_step",)] if self.communication_step else []
        for section in ("loops", "sensors"):
            for name, table in getattr(self, section).items():
                keys += [(section, name, key) for key in _Connected.__annotations__ if getattr(table, key) is not None]
        for key in keys:
            raise self.error(key, "this key is for a plant that is an FMU. Remove it.")

    def check_against(self, spec: Signature, variables: list[str]) -> None:
        def require(key: tuple, name: str, known: list[str]) -> None:
            if name not in known:
                raise self.error(key, f"the plant has no {name!r} that fits here. {suggest(name, known)}")

        for name in self.loops:
            require(("loops", name), name, list(spec.inputs))
        for name in self.sensors:
            require(("sensors", name), name, list(spec.outputs))
        for index, event in enumerate(self.events):
            for name in event.set:
                require(("events", index, "set", name), name, [*spec.constants, *spec.parameters, *variables])
            if event.target:
                loops_only = event.fault in LOOP_FAULTS and event.fault != "refuse-writes"
                require(("events", index, "target"), event.target, list(spec.inputs) if loops_only else variables)
        known = {*spec.reported, *spec.inputs, *OBSERVED}
        for index, expectation in enumerate(self.expect):
            check_expression(self, ("expect", index, "that"), expectation.inequality, known, parse_inequality)
