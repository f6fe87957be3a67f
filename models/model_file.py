"""The model file: its schema, and the checks that need no arithmetic."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..common.errors import suggest
from ..common.settings import Bounded, Key, NonNegative, Positive, SettingsFile, Table
from .expressions import FUNCTIONS, NAME, Expression, ExpressionError, parse, parse_inequality

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
Family = Literal["mlp", "polynomial", "power-law", "symbolic", "auto"]
_SECTIONS = ("constants", "parameters", "inputs", "states", "algebraics", "outputs", "closures")


class Parameter(Bounded):
    guess: float | None = None
    unit: str = ""
    per_experiment: bool = False

    @model_validator(mode="after")
    def _inside(self) -> Self:
        self.require_inside("guess", self.guess)
        return self

    @property
    def start(self) -> float:
        return _middle(self, 1.0) if self.guess is None else self.guess


class Input(Bounded):
    unit: str = ""
    column: str | None = None
    dead_time: NonNegative = 0.0

    @property
    def start(self) -> float:
        return _middle(self, 1.0)


class State(Bounded):
    rate: str
    unit: str = ""
    initial: float | None = None

    @model_validator(mode="after")
    def _inside(self) -> Self:
        self.require_inside("initial", self.initial)
        return self

    @property
    def start(self) -> float:
        return _middle(self, 1.0) if self.initial is None else self.initial


class Algebraic(Table):
    equals: str | None = None
    residual: str | None = None
    guess: float = 1.0
    unit: str = ""

    @model_validator(mode="after")
    def _one_definition(self) -> Self:
        if (self.equals is None) == (self.residual is None):
            raise ValueError("give exactly one of `equals` (explicit) and `residual` (implicit)")
        return self


class Output(Bounded):
    equals: str
    unit: str = ""
    column: str | None = None
    noise: Positive | None = None
    relative_noise: NonNegative = 0.0


class ClosureSpec(Bounded):
    unit: str = ""
    inputs: list[str] | None = None
    guess: float | None = None
    sign: Literal["positive", "negative"] | None = None
    family: Family | None = None
    max_terms: Annotated[int, Field(ge=1, le=50)] | None = None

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
    time_unit: Literal["s", "min", "h", "d"] = "s"
    constraints: list[str] = []
    constants: dict[str, float] = {}
    parameters: dict[str, Parameter] = {}
    inputs: dict[str, Input] = {}
    states: dict[str, State] = {}
    algebraics: dict[str, Algebraic] = {}
    outputs: dict[str, Output] = {}
    closures: dict[str, ClosureSpec] = {}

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
        known = set(self.names)
        used: set[str] = set()
        for key, text, parser in self._expressions():
            used |= check_expression(self, key, text, known, parser).names
        self.evaluation_order({name: closure.inputs or [] for name, closure in self.closures.items()})
        for name in self.closures:
            if name not in used:
                raise self.error(("closures", name), "no equation uses this closure. Use it in one, or remove it.")

    def _check_names(self) -> None:
        seen: dict[str, str] = {}
        for section in _SECTIONS:
            for name in getattr(self, section):
                if not NAME.fullmatch(name):
                    problem = "a name has only letters, digits and _, and starts with no digit. Rename it"
                    raise self.error((section, name), f"{problem}; `column` can hold its name in logs.")
                if name in FUNCTIONS or name in ("pi", "time"):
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
    file: SettingsFile, key: Key, text: str, known: set[str], parser: Callable[[str], Expression] = parse
) -> Expression:
    """Parse the expression that stands at `key` of a file, and make sure that it uses known names only."""
    try:
        expression = parser(text)
    except ExpressionError as error:
        raise file.error(key, f"{error}{'' if str(error).endswith('?') else '.'}") from None
    for name in sorted(expression.names - known):
        raise file.error(key, f"unknown name {name!r}. {suggest(name, sorted(known))} Or declare it in the model.")
    return expression
