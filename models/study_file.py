"""The study file: its schema, and its agreement with the model."""

import math
from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import Field, model_validator

from ..common.errors import suggest
from ..common.settings import Key, NonNegative, Positive, SettingsFile, Table
from .expressions import NAME, parse_inequality
from .model_file import Family, ModelFile, check_expression


class OptimizeSettings(Table):
    maximize: str | None = None
    """The expression to maximise. Give this or `minimize`."""
    minimize: str | None = None
    """The expression to minimise. Give this or `maximize`."""
    decide: Annotated[list[str], Field(min_length=1)]
    """The inputs to choose."""
    fixed: dict[str, float] = {}
    """Values for all other inputs, for `time` if the model uses it, and for any constant or parameter."""
    time_limit: NonNegative = 20.0
    """Seconds for the global certificate; 0 leaves it out."""

    @model_validator(mode="after")
    def _one_objective(self) -> Self:
        if (self.maximize is None) == (self.minimize is None):
            raise ValueError("give exactly one of `maximize` and `minimize`")
        return self


class Uncertain(Table):
    nominal: float
    """Its usual value."""
    minus: NonNegative
    """Its expected deviation downward."""
    plus: NonNegative
    """Its expected deviation upward."""

    @model_validator(mode="after")
    def _deviates(self) -> Self:
        if not (self.minus or self.plus):
            raise ValueError("`minus` and `plus` are both 0. Give a deviation, or move it to `fixed`")
        return self


class FlexibilitySettings(Table):
    controls: list[str] = []
    """The inputs that may respond."""
    uncertain: Annotated[dict[str, Uncertain], Field(min_length=1)]
    """The inputs, constants or parameters that deviate, by name."""
    fixed: dict[str, float] = {}
    """Values for all other inputs, for `time` if the model uses it, and for any constant or parameter."""
    max_index: Positive = 64.0
    """The search stops at this index."""


class SurrogateSettings(Table):
    inputs: Annotated[list[str], Field(min_length=1)]
    """The inputs of the study's model that it depends on."""
    table: str | None = None
    """A file of samples, with a column for each input. Give this or `simulate`."""
    column: str | None = None
    """The quantity's column in `table`, if that has another name."""
    simulate: str | None = None
    """A dynamic model with the same inputs, to be sampled. Give this or `table`."""
    duration: Positive | None = None
    """How long each simulation runs, in that model's time unit."""
    value: str | None = None
    """The variable that is read at the end of each simulation."""
    samples: Annotated[int, Field(ge=30, le=100_000)] = 200
    """The number of simulations, on a Latin hypercube within the inputs' limits."""
    family: Family = "auto"
    """The kind of function to fit."""
    max_terms: Annotated[int, Field(ge=1, le=50)] = 12
    """The most fitted constants in a formula."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.table is None) == (self.simulate is None) or (self.simulate and not (self.duration and self.value)):
            raise ValueError("give either `table`, or `simulate` with its `duration` and `value`")
        return self


class Study(SettingsFile):
    model: str
    """A bundle, or a model file with nothing left to fit, relative to this file."""
    constraints: list[str] = []
    """Inequalities over the model's names and the surrogates."""
    optimize: OptimizeSettings | None = None
    """For `hybridloop optimize`: the best steady operating point."""
    flexibility: FlexibilitySettings | None = None
    """For `hybridloop flexibility`: how large a deviation the controls can take."""
    surrogates: dict[str, SurrogateSettings] = {}
    """Fitted quantities that the model has no equation for, by name."""

    def check_against(self, spec: ModelFile) -> None:
        known = {*spec.names, *self.surrogates}
        for index, text in enumerate(self.constraints):
            check_expression(self, ("constraints", index), text, known, parse_inequality)
        for name, table in self.surrogates.items():
            if name in spec.names or not NAME.fullmatch(name):
                raise self.error(("surrogates", name), "this is the model's name, or no valid one. Rename it.")
            self._require(("surrogates", name, "inputs"), table.inputs, list(spec.inputs), "an input")
            for used in table.inputs if table.simulate else ():
                if math.isinf(spec.inputs[used].max - spec.inputs[used].min):
                    raise self.error(
                        ("surrogates", name), f"{used} is sampled between its limits. Give it `min` and `max`."
                    )
        if settings := self.optimize:
            key = "maximize" if settings.minimize is None else "minimize"
            check_expression(self, ("optimize", key), getattr(settings, key), known)
            self._check_roles("optimize", spec, {"decide": settings.decide, "fixed": list(settings.fixed)})
        if flexible := self.flexibility:
            roles = {
                "controls": flexible.controls,
                "uncertain": list(flexible.uncertain),
                "fixed": list(flexible.fixed),
            }
            self._check_roles("flexibility", spec, roles)

    def _require(self, key: Key, names: Iterable[str], allowed: list[str], kind: str) -> None:
        for name in names:
            if name not in allowed:
                raise self.error(key, f"{name!r} is not {kind} of the model. {suggest(name, allowed)}")

    def _check_roles(self, section: str, spec: ModelFile, roles: dict[str, list[str]]) -> None:
        needed = [*spec.inputs, *(channel.key for channel in spec.channels if channel.source is None)]
        for role, names in roles.items():
            if role in ("decide", "controls"):
                self._require((section, role), names, list(spec.inputs), "an input")
            self._require(
                (section, role),
                names,
                [*needed, *spec.constants, *spec.parameters],
                "an input, constant or parameter",
            )
        listed = [name for names in roles.values() for name in names]
        for name in dict.fromkeys([*needed, *listed]):
            if listed.count(name) != 1:
                problem = "is listed twice" if name in listed else "has no value"
                raise self.error((section,), f"{name} {problem}. Put it in exactly one of {', '.join(roles)}.")
