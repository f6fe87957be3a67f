"""The model file: its schema, and the checks that need no arithmetic."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ..common.errors import suggest
from ..common.settings import Bounded, Key, Limit, NonNegative, Positive, SettingsFile
from .channels import TIME, Channel, Timing
from .expressions import NAME, Expression, ExpressionError, parse, parse_inequality

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
Family = Literal["mlp", "constant", "affine", "polynomial", "power-law", "symbolic", "auto"]
# A model's own name wins over any other built-in one, so that a new function never changes what a file means.
RESERVED = ("sqrt", "exp", "log", "abs", "sign", "min", "max", "tanh", "sin", "cos", "pi", TIME)
_SECTIONS = ("constants", "parameters", "inputs", "states", "algebraics", "outputs", "closures")


def _dead_time(value: object) -> float | str:
    if isinstance(value, bool) or not (
        isinstance(value, str) or (isinstance(value, int | float) and 0 <= value < math.inf)
    ):
        raise ValueError(
            f"found {value!r}, expected a number from 0 up, or the name of a constant or parameter in quotes"
        )
    return value if isinstance(value, str) else float(value)


DeadTime = Annotated[NonNegative | str, BeforeValidator(_dead_time)]


class Parameter(Bounded):
    guess: float | None = None
    """Where the fit starts. By default the middle of the limits, or 1."""
    unit: str = ""
    """Its unit."""
    per_experiment: bool = False
    """Fit one value a log, as for a room temperature."""

    @model_validator(mode="after")
    def _inside(self) -> Self:
        self.require_inside("guess", self.guess)
        return self

    @property
    def start(self) -> float:
        return _middle(self, 1.0) if self.guess is None else self.guess


class Input(Bounded):
    unit: str = ""
    """Its unit. A log's column in another unit is converted to it."""
    column: str | None = None
    """Its name in logs, if that differs."""
    dead_time: DeadTime = 0.0
    """The equations feel it this much later: a number, or the name of a constant or parameter."""
    log_shift: float = 0.0
    """Added to this column's times in logs. The service ignores it."""

    @property
    def start(self) -> float:
        return _middle(self, 1.0)


class State(Bounded):
    rate: str
    """The expression for its time derivative."""
    unit: str = ""
    """Its unit."""
    initial: float | None = None
    """A guess of its value at the start of a run; data correct it."""
    initial_sd: NonNegative | None = None
    """How well `initial` is known, as a standard deviation. With 0 it is exact."""
    min: Limit = -math.inf
    """The least that is physically possible. The state stops there."""
    max: Limit = math.inf
    """The most that is physically possible. The state stops there, as a tank overflows."""

    @model_validator(mode="after")
    def _inside(self) -> Self:
        self.require_inside("initial", self.initial)
        if self.initial_sd is not None and self.initial is None:
            raise ValueError("`initial_sd` says how well `initial` is known. Give that too")
        return self

    @property
    def start(self) -> float:
        return _middle(self, 1.0) if self.initial is None else self.initial


class Algebraic(Bounded):
    equals: str | None = None
    """An explicit definition. Give this or `residual`."""
    residual: str | None = None
    """An implicit definition: an expression that is zero. Give this or `equals`."""
    guess: float = 1.0
    """Where the search for the root of `residual` starts."""
    unit: str = ""
    """Its unit."""
    min: Limit = -math.inf
    """With `residual` only: the root that is meant lies above this."""
    max: Limit = math.inf
    """With `residual` only: the root that is meant lies below this."""

    @model_validator(mode="after")
    def _one_definition(self) -> Self:
        if (self.equals is None) == (self.residual is None):
            raise ValueError("give exactly one of `equals` (explicit) and `residual` (implicit)")
        if self.equals is not None and self.model_fields_set & {"min", "max"}:
            raise ValueError(
                "`min` and `max` choose the root of a `residual`. To limit a value, write min(…) or max(…)"
            )
        self.require_inside("guess", self.guess if "guess" in self.model_fields_set else None)
        return self

    @property
    def start(self) -> float:
        """The guess; or, if its default is not between the limits, a value that is."""
        if "guess" in self.model_fields_set or self.min < self.guess < self.max:
            return self.guess
        if math.isfinite(self.max - self.min):
            return (self.min + self.max) / 2
        return self.min + abs(self.min) if math.isfinite(self.min) else self.max - (abs(self.max) or 1.0)


class Output(Bounded):
    equals: str
    """The expression for what the sensor reports."""
    unit: str = ""
    """Its unit. A log's column in another unit is converted to it."""
    column: str | None = None
    """Its name in logs, if that differs."""
    noise: Positive | None = None
    """The noise's standard deviation. Estimated from the data if absent."""
    relative_noise: NonNegative = 0.0
    """Noise as a share of the reading."""
    inferred: bool = False
    """It is in logs, but rare or absent in operation, so a soft sensor must supply it."""
    dead_time: DeadTime = 0.0
    """The reading shows the plant as it was this much earlier: a number, constant or parameter."""
    log_shift: float = 0.0
    """Added to this column's times in logs. The service ignores it."""
    min: Limit = -math.inf
    """The sensor saturates here, and reads no lower."""
    max: Limit = math.inf
    """The sensor saturates here, and reads no higher."""


class ClosureSpec(Bounded):
    unit: str = ""
    """Its unit."""
    inputs: list[str] | None = None
    """What it depends on. Chosen from the data if absent."""
    guess: float | None = None
    """Its usual value, and what it shrinks toward where the data say nothing. By default 0."""
    sign: Literal["positive", "negative"] | None = None
    """The sign that it keeps for any input."""
    family: Family | None = None
    """The kind of function to fit. It goes before `identify --family`."""
    max_terms: Annotated[int, Field(ge=1, le=50)] | None = None
    """The most fitted constants in a formula."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.require_inside("guess", self.guess)
        if not self.bounds[0] < self.bounds[1]:
            raise ValueError(f"min and max leave no {self.sign} value. Remove `sign` or correct them")
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        low = max(self.min, 0.0) if self.sign == "positive" else self.min
        high = min(self.max, 0.0) if self.sign == "negative" else self.max
        return low, high

    @property
    def start(self) -> float:
        return float(np.clip(self.guess or 0.0, *self.bounds))


def _middle(limits: Bounded, otherwise: float) -> float:
    return (limits.min + limits.max) / 2 if math.isfinite(limits.max - limits.min) else limits.clip(otherwise)


def limits_of(tables: Mapping[str, Bounded]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([t.min for t in tables.values()], float), np.array([t.max for t in tables.values()], float)


class ModelFile(SettingsFile):
    """A plant as its model file describes it, before anything is fitted."""

    name: str = "model"
    """Shown in reports and on the page."""
    time_unit: Literal["s", "min", "h", "d"] = "s"
    """Of the rates, of dead times, and of a log's numeric time column."""
    constraints: list[str] = []
    """Inequalities that hold along every run, such as `a + b <= 1`. Identification respects them."""
    constants: dict[str, float] = {}
    """Known numbers, by name."""
    parameters: dict[str, Parameter] = {}
    """Unknown numbers to fit, by name."""
    inputs: dict[str, Input] = {}
    """What drives the plant, manipulated or not, by name."""
    states: dict[str, State] = {}
    """What accumulates, each with its `rate`, by name."""
    algebraics: dict[str, Algebraic] = {}
    """Values that follow at once from others, by name."""
    outputs: dict[str, Output] = {}
    """What the sensors report, by name."""
    closures: dict[str, ClosureSpec] = {}
    """Unknown functions to learn from data, by name."""

    @property
    def seconds(self) -> float:
        """Seconds in one time unit."""
        return SECONDS[self.time_unit]

    @property
    def names(self) -> list[str]:
        return [name for section in _SECTIONS for name in getattr(self, section)]

    @property
    def reported(self) -> list[str]:
        """What a prediction or an estimate reports, in order."""
        return [*self.states, *self.algebraics, *self.outputs, *self.closures]

    @property
    def varying(self) -> list[str]:
        return [name for name, table in self.parameters.items() if table.per_experiment]

    @property
    def implicit(self) -> list[str]:
        return [name for name, algebraic in self.algebraics.items() if algebraic.residual is not None]

    @property
    def definitions(self) -> dict[str, str]:
        explicit = {name: a.equals for name, a in self.algebraics.items() if a.equals is not None}
        return explicit | {name: output.equals for name, output in self.outputs.items()}

    @property
    def channels(self) -> list[Channel]:
        """The entries of the vector that drives the equations."""
        index, nodes = {name: i for i, name in enumerate(self.inputs)}, [node for _, node in self._clocked_nodes()]
        channels = {name: Channel(name, index[name], (table.dead_time,)) for name, table in self.inputs.items()}
        for node in nodes:
            if node.kind == "delay":
                source, time = (part.value for part in node.parts)
                channels[str(node)] = Channel(str(node), index[source], (self.inputs[source].dead_time, time))
        timed = any(node.kind == "name" for node in nodes)
        return [*channels.values(), *([Channel(TIME, None)] if timed else [])]

    @property
    def dead_time_parameters(self) -> list[str]:
        delays = {delay for channel in self.channels for delay in channel.delays}
        return [
            name
            for name in self.parameters
            if name in delays or any(o.dead_time == name for o in self.outputs.values())
        ]

    def timing(self, parameters: Mapping[str, float] | None = None) -> Timing:
        """A parameter that is not given is at its guess."""
        values = (
            self.constants | {name: table.start for name, table in self.parameters.items()} | dict(parameters or {})
        )
        return Timing.of(self.channels, [table.dead_time for table in self.outputs.values()], values, self.seconds)

    def unit_of(self, name: str) -> str:
        """An output that simply reports a variable has that variable's unit."""
        for section in _SECTIONS[1:]:
            if table := getattr(self, section).get(name):
                inherits = section == "outputs" and not table.unit
                return self.unit_of(table.equals.strip()) if inherits else table.unit
        return ""

    def sources_of(self, *names: str) -> set[str]:
        """These names and all that their definitions use, down to states, inputs and closures."""
        texts = self.definitions | {name: str(self.algebraics[name].residual) for name in self.implicit}
        found, pending = set(names), list(names)
        while pending:
            new = parse(texts[name]).names - found if (name := pending.pop()) in texts else set()
            found |= new
            pending += new
        return found

    def evaluation_order(self, closure_inputs: Mapping[str, Sequence[str]]) -> list[str]:
        """Explicit algebraics, outputs and closures, each after all that it uses."""
        uses = {name: parse(text).names for name, text in self.definitions.items()}
        for name in self.closures:
            uses[name] = {used for text in closure_inputs.get(name, ()) for used in parse(text).names}
        try:
            order = TopologicalSorter({name: sorted(used) for name, used in uses.items()}).static_order()
            return [name for name in order if name in uses]
        except CycleError as error:
            cycle = error.args[1][::-1]
            section = next(section for section in _SECTIONS if cycle[0] in getattr(self, section))
            raise self.error(
                (section, cycle[0]),
                f"circular definition: {' uses '.join(cycle)}. Break the circle, or give one of them a `residual`.",
            ) from None

    def check(self) -> None:
        self._check_names()
        if not (self.states or self.algebraics or self.outputs):
            raise self.error((), "the model has no equations. Add [states] with a `rate`, or [outputs] with `equals`.")
        known = {*self.names, TIME}
        used: set[str] = set()
        for key, text, parser in self._expressions():
            used |= check_expression(self, key, text, known, parser, delays=True).names
        self.evaluation_order({name: closure.inputs or [] for name, closure in self.closures.items()})
        self._check_dead_times()
        for name in self.closures:
            if name not in used:
                raise self.error(("closures", name), "no equation uses this closure. Use it in one, or remove it.")

    def _check_dead_times(self) -> None:
        times: list[tuple[Key, float | str]] = [
            ((section, name, "dead_time"), table.dead_time)
            for section in ("inputs", "outputs")
            for name, table in getattr(self, section).items()
        ]
        for key, node in self._clocked_nodes():
            if node.kind == "delay":
                source, time = (part.value for part in node.parts)
                if source not in self.inputs:
                    remedy = "To delay a reading, give its output a `dead_time`."
                    raise self.error(key, f"`delay` takes an input, and {source!r} is none. {remedy}")
                times.append((key, time))
        for key, name in times:
            if not isinstance(name, str):
                continue
            table, known = self.parameters.get(name), [*self.constants, *self.parameters]
            if name not in known:
                raise self.error(key, f"the dead time {name!r} is no constant or parameter. {suggest(name, known)}")
            if (table.start if table else self.constants[name]) < 0 or (table and table.per_experiment):
                raise self.error(key, f"the dead time {name} is negative, or varies by experiment. It can do neither.")

    def _clocked_nodes(self) -> Iterator[tuple[Key, Expression]]:
        """Each `delay` and each `time` in the expressions."""
        for key, text, parser in self._expressions():
            if "delay" in text or TIME in text:
                nodes = (node for _, node in parser(text).walk())
                yield from ((key, n) for n in nodes if n.kind == "delay" or (n.kind, n.value) == ("name", TIME))

    def trees(self) -> dict[str, Expression]:
        """Each equation, by the name of its state, algebraic or output."""
        sections = ("states", "algebraics", "outputs")
        return {str(key[1]): parser(text) for key, text, parser in self._expressions() if key[0] in sections}

    def _check_names(self) -> None:
        seen: dict[str, str] = {}
        for section in _SECTIONS:
            for name in getattr(self, section):
                if not NAME.fullmatch(name):
                    problem = "a name has only letters, digits and _, and starts with no digit. Rename it"
                    raise self.error((section, name), f"{problem}; `column` can hold its name in logs.")
                if name in RESERVED:
                    raise self.error((section, name), "this name is reserved. Rename it.")
                if name in seen:
                    raise self.error((section, name), f"this name is already used in [{seen[name]}]. Rename one.")
                seen[name] = section

    def _expressions(self) -> Iterator[tuple[Key, str, Callable[[str], Expression]]]:
        for section, keys in (("states", ["rate"]), ("algebraics", ["equals", "residual"]), ("outputs", ["equals"])):
            for name, table in getattr(self, section).items():
                yield from (
                    ((section, name, k), getattr(table, k), parse) for k in keys if getattr(table, k) is not None
                )
        for name, closure in self.closures.items():
            yield from ((("closures", name, "inputs"), text, parse) for text in closure.inputs or [])
        yield from ((("constraints", index), text, parse_inequality) for index, text in enumerate(self.constraints))


def check_expression(
    file: SettingsFile,
    key: Key,
    text: str,
    known: set[str],
    parser: Callable[[str], Expression] = parse,
    delays: bool = False,
) -> Expression:
    """Parse the expression that stands at `key` of a file, and make sure that it uses known names only."""
    try:
        expression = parser(text)
    except ExpressionError as error:
        raise file.error(key, f"{error}{'' if str(error).endswith('?') else '.'}") from None
    if not delays and any(node.kind == "delay" for _, node in expression.walk()):
        raise file.error(key, "`delay` belongs in the model file. Name it there, as an algebraic, and use that name.")
    for name in sorted(expression.names - known):
        raise file.error(key, f"unknown name {name!r}. {suggest(name, sorted(known))} Or declare it in the model.")
    return expression
