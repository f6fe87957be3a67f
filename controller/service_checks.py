"""A service file's agreement with its model."""

import math
from typing import Any, Protocol

from ..common.errors import InputError, suggest
from ..common.settings import Key
from ..models import ModelFile
from ..models.expressions import ExpressionError, parse
from ..plant_adapters.conversion import conversion


class Service(Protocol):
    """What the checks read of a `ServiceFile`, whose module imports this one."""

    measured: dict[str, Any]
    lab: dict[str, Any]
    manipulated: dict[str, Any]
    controlled: dict[str, Any]
    prices: dict[str, Any]
    robust: dict[str, list[float]]
    display: dict[str, str]
    economics: Any
    estimator: Any

    def error(self, key: Key, problem: str) -> InputError: ...

    def limits(self, name: str, spec: ModelFile) -> tuple[float, float]: ...


def check_against(service: Service, spec: ModelFile) -> None:
    variables = [*spec.outputs, *spec.states, *spec.algebraics]
    allowed = {
        "measured": ([*spec.outputs, *spec.inputs], "an output or input"),
        "lab": (list(spec.outputs), "an output"),
        "manipulated": (list(spec.inputs), "an input"),
        "controlled": ([*variables, *spec.closures], "an output, state or algebraic"),
        "publish": ([*variables, *spec.closures, *service.estimator.parameters], "a variable"),
    }
    for section, (names, kind) in allowed.items():
        for name in getattr(service, section):
            if name not in names:
                raise service.error((section, name), f"{name!r} is not {kind} of the model. {suggest(name, names)}")
    for name in spec.inputs:
        if (name in service.measured) == (name in service.manipulated):
            problem = "is both measured and manipulated" if name in service.measured else "has no source"
            raise service.error(
                (),
                f"the model's input {name} {problem}. Give it one of [measured.{name}] and [manipulated.{name}].",
            )
    for name in service.lab.keys() & service.measured.keys():
        raise service.error(
            ("lab", name), "this output is in [measured] too. Give the model a second output for the lab."
        )
    for name in service.manipulated:
        _check_limits(service, name, spec)
    _check_plans(service, spec)
    _check_display(service, spec)
    for name, table in service.controlled.items():
        low, high = physical_range(spec, name)
        for key, value in (
            ("setpoint", table.setpoint),
            *(("profile", value) for _, value in table.profile or ()),
            ("min", max(table.min, low)),
            ("max", min(table.max, high)),
        ):
            if value is not None and not low <= value <= high:
                problem = f"{value:g} is outside what the model allows for {name} ({low:g}..{high:g})"
                raise service.error(("controlled", name, key), f"{problem}. Check its unit, and move it inside.")


def _check_plans(service: Service, spec: ModelFile) -> None:
    for name in (name for name, table in service.measured.items() if table.profile and name not in spec.inputs):
        raise service.error(
            ("measured", name, "profile"), "only an input has a plan. A recipe goes under [controlled]."
        )
    uncertain = [*spec.parameters, *spec.constants]
    for name in (name for name in service.robust if name not in uncertain):
        raise service.error(("robust", name), f"{name!r} is not a parameter or constant. {suggest(name, uncertain)}")
    for name in (name for name in service.prices if name in spec.names):
        raise service.error(("prices", name), "the model has this name too. Rename the price.")
    if service.economics:
        place, known = ("economics", service.economics.key), [*spec.names, *service.prices]
        try:
            unknown = sorted(parse(service.economics.expression).names - set(known))
        except ExpressionError as error:
            raise service.error(place, str(error)) from None
        if unknown:
            problem = f"{unknown[0]!r} is neither in the model nor under [prices]"
            raise service.error(place, f"{problem}. {suggest(unknown[0], known)}")


def _check_display(service: Service, spec: ModelFile) -> None:
    for name, unit in service.display.items():
        if name not in spec.names:
            raise service.error(("display", name), f"{name!r} is not in the model. {suggest(name, spec.names)}")
        if not (own := spec.unit_of(name)):
            raise service.error(("display", name), f"the model gives {name} no unit to convert from. Add its `unit`.")
        try:
            conversion(own, unit)
        except ValueError as error:
            problem = f"the model has {name} in {own!r}, and the page is to show {unit!r}: {error}"
            raise service.error(("display", name), f"{problem}. Correct one of them.") from None


def _check_limits(service: Service, name: str, spec: ModelFile) -> None:
    table, model = service.manipulated[name], spec.inputs[name]
    for key in ("min", "max"):
        value = getattr(table, key)
        if math.isfinite(value) and model.clip(value) != value:
            problem = f"{value:g} is outside the model's limits for {name} ({model.min:g}..{model.max:g})"
            raise service.error(("manipulated", name, key), f"{problem}. Move it inside, or widen the model's.")
    low, high = service.limits(name, spec)
    if not 0 < high - low < math.inf:
        raise service.error(
            ("manipulated", name), "it needs a finite `min` below its `max`, here or in the model file."
        )
    if table.min_move > (most := min(table.max_move or math.inf, high - low)):
        problem = f"{table.min_move:g} is more than the largest move ({most:g})"
        raise service.error(("manipulated", name, "min_move"), f"{problem}. Lower it, or raise `max_move`.")
    if table.preferred is not None and not low <= table.preferred <= high:
        raise service.error(("manipulated", name, "preferred"), f"it is outside {low:g}..{high:g}. Move it inside.")


def physical_range(spec: ModelFile, name: str) -> tuple[float, float]:
    """The model's limits for a name, or for the state that it simply reports."""
    low, high = -math.inf, math.inf
    while True:
        if table := (spec.states.get(name) or spec.inputs.get(name) or spec.outputs.get(name)):
            low, high = max(low, table.min), min(high, table.max)
        name = spec.definitions.get(name, "").strip()
        if not name.isidentifier():
            return low, high
