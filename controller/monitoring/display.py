"""Which variables the page shows, and in which units: those of [display], or else ones that make them readable."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Sequence

from ...models import ModelFile
from ...models.expressions import parse
from ...plant_adapters.conversion import Conversion, conversion
from ..service_file import ServiceFile

CONTROLLED, MANIPULATED, SOFT_SENSOR, MEASURED = "controlled", "manipulated", "soft sensor", "measured"
ECONOMICS = "economics"
_MAX_SOFT_SENSORS = 8  # unless the file asks for more
# Each is a thousand times the one before.
LADDERS = [
    ladder.split()
    for ladder in ("µL mL L m3", "µg mg g kg", "µmol mmol mol kmol", "µm mm m", "Pa kPa MPa", "W kW MW", "J kJ MJ")
]
_READABLE = 0.01, 1e5  # sizes that need neither a row of zeros nor an exponent


def roles(settings: ServiceFile, spec: ModelFile, estimated: Sequence[str]) -> dict[str, str]:
    """Each variable of the page, in its order."""
    named = [name for name in settings.display if name in estimated and name not in settings.measured]
    asked = dict.fromkeys([*settings.publish, *settings.lab, *named])
    hidden = [name for name in spec.states if name not in spec.sources_of(*settings.measured)]
    internal = _internal(spec)
    offered = [name for name in (*hidden, *spec.closures) if name not in internal]
    names = dict.fromkeys([*asked, *offered, *settings.estimator.parameters])
    soft = [name for name in names if name not in settings.controlled][: max(_MAX_SOFT_SENSORS, len(asked))]
    found = (
        dict.fromkeys(settings.controlled, CONTROLLED)
        | dict.fromkeys(settings.manipulated, MANIPULATED)
        | dict.fromkeys(soft, SOFT_SENSOR)
    )
    return found | {name: MEASURED for name in settings.measured if name not in found}


def _internal(spec: ModelFile) -> set[str]:
    """States that only shape a response, as a draft's lags do, and the curves at either end of them."""
    states = {name for name, state in spec.states.items() if name.startswith("_") and not state.unit}
    driving = {used for name in states for used in parse(spec.states[name].rate).names}
    return states | {
        name
        for name, closure in spec.closures.items()
        if not closure.unit and (name in driving or any(parse(text).names & states for text in closure.inputs or ()))
    }


def display_units(settings: ServiceFile, spec: ModelFile) -> dict[str, Conversion]:
    """For each of the model's names. They follow from the files alone, so none changes under an operator's hand."""
    chosen = {name: conversion(spec.unit_of(name), unit) for name, unit in settings.display.items()}
    alike: dict[str, list[str]] = defaultdict(list)
    for name in spec.names:
        alike[spec.unit_of(name)].append(name)
    units: dict[str, Conversion] = {}
    for unit, names in alike.items():
        choices = {chosen[name] for name in names if name in chosen}
        # Of two variables in kelvin, one may be a temperature and the other a difference.
        if len(choices) == 1 and not _is_temperature(unit):
            (shared,) = choices
        else:
            sizes = [size for name in names if (size := _size(settings, spec, name))]
            shared = _readable(unit, statistics.median(sizes)) if sizes else Conversion(unit)
        units |= dict.fromkeys(names, shared)
    return units | chosen


def _is_temperature(unit: str) -> bool:
    try:
        conversion(unit, "K")
    except ValueError:
        return False
    return True


def _size(settings: ServiceFile, spec: ModelFile, name: str) -> float:
    """The largest number that the files give for it, or 0."""
    sections = (
        *(spec.parameters, spec.inputs, spec.states, spec.outputs),
        *(settings.measured, settings.lab, settings.manipulated, settings.controlled),
    )
    keys = "min", "max", "initial", "guess", "setpoint"
    numbers = [getattr(section.get(name), key, None) for section in sections for key in keys]
    return max((abs(n) for n in numbers if isinstance(n, int | float) and math.isfinite(n)), default=0.0)


def _readable(unit: str, size: float) -> Conversion:
    """Steps the unit's first part by thousands: m3/s becomes mL/s."""
    head, per, rest = unit.partition("/")
    head = re.sub(r"^m(³|\^3|\*\*3)$", "m3", head.strip())
    ladder = next((ladder for ladder in LADDERS if head in ladder), None)
    if ladder is None or _READABLE[0] <= size <= _READABLE[1]:
        return Conversion(unit)
    own = ladder.index(head)
    rung = min(max(own + math.floor(math.log10(size) / 3), 0), len(ladder) - 1)
    return Conversion(unit if rung == own else ladder[rung] + per + rest, 1000.0 ** (own - rung))
