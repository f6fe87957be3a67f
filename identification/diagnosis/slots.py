"""The places in a model's equations where a correction could be added, and the model with corrections in them."""

from collections.abc import Collection, Iterator, Mapping, Set
from dataclasses import dataclass, replace
from functools import reduce
from itertools import count

import tomlkit

from ...common.errors import suggest
from ...models import InputError, ModelFile
from ...models.expressions import Expression, parse
from ...models.model_file import ClosureSpec
from ..closures.formula import Formula


@dataclass(frozen=True)
class Slot:
    """`path` leads to the part of the equation that the correction is added to; the empty path is the whole."""

    section: str
    equation: str
    key: str
    path: tuple[int, ...] = ()
    sensor: bool = False  # an output that reads one variable, so that only its calibration can be wrong

    @property
    def name(self) -> str:
        return "_".join(["slot_", self.equation, *map(str, self.path)])

    def tree(self, spec: ModelFile) -> Expression:
        return parse(getattr(getattr(spec, self.section)[self.equation], self.key))

    def part(self, spec: ModelFile) -> Expression:
        return reduce(lambda node, index: node.parts[index], self.path, self.tree(spec))


def slots_of(spec: ModelFile, inner: bool, protected: Collection[str]) -> list[Slot]:
    """An algebraic that only renames another variable is no equation of its own."""
    wholes = [Slot("states", name, "rate") for name in spec.states]
    wholes += [
        Slot("algebraics", name, "equals" if table.equals else "residual") for name, table in spec.algebraics.items()
    ]
    wholes += [Slot("outputs", name, "equals") for name in spec.outputs]
    equations = [slot.equation for slot in wholes]
    for name in protected:
        if name not in equations:
            raise InputError(f"--protect {name}: there is no such equation. {suggest(name, equations)}")
    slots = []
    for whole in wholes:
        tree = whole.tree(spec)
        alias = whole.key == "equals" and tree.kind == "name" and tree.value in equations
        if whole.equation not in protected and alias and whole.section == "outputs":
            slots.append(replace(whole, sensor=True))
        if whole.equation not in protected and not alias:
            slots.append(whole)
            slots += [replace(whole, path=path) for path in _inner_paths(tree, spec.constants.keys()) if inner]
    return slots


def _inner_paths(node: Expression, constants: Set[str], path: tuple[int, ...] = ()) -> Iterator[tuple[int, ...]]:
    """Adding to a term of a sum is adding to the sum, so only factors and arguments are places of their own."""
    parts = [(index, part) for index, part in enumerate(node.parts) if node.kind != "delay" and part.is_arithmetic]
    if node.kind not in ("sum", "negative"):
        yield from ((*path, index) for index, part in parts if part.names - constants and part.kind != "reciprocal")
    for index, part in parts:
        yield from _inner_paths(part, constants, (*path, index))


def extended(spec: ModelFile, additions: Mapping[Slot, str]) -> dict[Slot, str]:
    """The new text of each equation that gets an addition."""

    def rebuilt(slot: Slot, node: Expression) -> Expression:
        node = replace(
            node, parts=tuple(rebuilt(replace(slot, path=(*slot.path, i)), part) for i, part in enumerate(node.parts))
        )
        terms = (
            [term for part in (node, parse(additions[slot])) for term in (part.parts if part.kind == "sum" else [part])]
            if slot in additions
            else []
        )
        return Expression("sum", tuple(terms)) if terms else node

    return {whole: str(rebuilt(whole, whole.tree(spec))) for whole in (replace(slot, path=()) for slot in additions)}


def with_open_slots(spec: ModelFile, slots: Collection[Slot]) -> ModelFile:
    """Each slot becomes a closure, so that identification's own machinery can fit it."""
    tables = {section: dict(getattr(spec, section)) for section in ("states", "algebraics", "outputs", "closures")}
    for whole, text in extended(spec, {slot: slot.name for slot in slots}).items():
        tables[whole.section][whole.equation] = tables[whole.section][whole.equation].model_copy(
            update={whole.key: text}
        )
    tables["closures"] |= {slot.name: ClosureSpec() for slot in slots}
    return spec.model_copy(update=tables)


def improved_text(spec: ModelFile, corrections: Mapping[Slot, Formula], values: Mapping[str, float]) -> str:
    """The user's file, comments and all, with the corrections in it and `values` as its parameters' guesses."""
    document = tomlkit.parse(spec.text)
    fresh, additions = (name for number in count(1) if (name := f"correction{number}") not in spec.names), {}
    for slot, formula in corrections.items():
        constants = {next(fresh): value for value in formula.constants.tolist()}
        additions[slot] = formula.written_with(list(constants))
        document.setdefault("constants", tomlkit.table()).update(constants)
    for whole, text in extended(spec, additions).items():
        document[whole.section][whole.equation][whole.key] = text
    for name, value in values.items():
        document["parameters"][name]["guess"] = value
    return tomlkit.dumps(document)
