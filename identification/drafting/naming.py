"""A model file that holds only the names of a draft, so that logs can be read in its terms."""

import re
from collections.abc import Mapping, Sequence

from ...models import InputError, ModelFile
from ...models.model_file import RESERVED, SECONDS
from .toml_text import entry, quoted, sections


def unused_name(wanted: str, taken: set[str]) -> str:
    """Adds it to `taken`."""
    name, count = wanted, 1
    while name in taken or name in RESERVED:
        count += 1
        name = f"{wanted}_{count}"
    taken.add(name)
    return name


def bare_model(
    inputs: Sequence[str],
    outputs: Sequence[str],
    inferred: Sequence[str] = (),
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    late: Mapping[str, float] | None = None,
    name: str = "model",
    time_unit: str = "s",
) -> tuple[ModelFile, dict[str, str]]:
    """Also gives each label's name in it. A label is a column, unless `columns` gives it another.

    `late` is the seconds after its sampling at which a value enters the logs.
    """
    columns, units, ranges, late = columns or {}, units or {}, ranges or {}, late or {}
    outputs = [*outputs, *(label for label in dict.fromkeys(inferred) if label not in outputs)]
    if not inputs or not outputs:
        raise InputError("a draft needs an --input, and an --output or --inferred column. Each flag can be repeated.")
    labels = [*inputs, *outputs]
    for flag, given, known, kind in (
        ("--map", columns, labels, "input or output"),
        ("--unit", units, labels, "input or output"),
        ("--range", ranges, inputs, "input"),
        ("--late", late, outputs, "output"),
    ):
        for label in sorted(given.keys() - set(known)):
            raise InputError(f"{flag}: {label!r} is no {kind} of the draft. They are {', '.join(known)}.")
    sources = [columns.get(label, label).strip() for label in labels]
    for label, column in zip(labels, sources):
        if not column:
            raise InputError(f"the input or output {label!r} has no column. Name one, or leave it out.")
        if sources.count(column) > 1:
            raise InputError(f"the column {column!r} is given twice. Give it once, as an input or as an output.")
    taken: set[str] = set()
    names = {label: unused_name(_as_name(label), taken) for label in labels}

    def line(label: str, **fields: object) -> str:
        column = columns.get(label, label)
        fields |= {"unit": units[label]} if units.get(label) else {}
        fields |= dict(zip(("min", "max"), ranges.get(label, ())))
        fields |= {"log_shift": -late[label] / SECONDS[time_unit]} if late.get(label) else {}
        fields |= {"column": column} if column != names[label] else {}
        return entry(names[label], fields | ({"inferred": True} if label in inferred else {}))

    tables = {"inputs": [line(label) for label in inputs], "outputs": [line(label, equals="0") for label in outputs]}
    text = "\n".join([f"name = {quoted(name)}", f"time_unit = {quoted(time_unit)}", *sections(tables)])
    return ModelFile.parse(text, "the draft"), names


def _as_name(label: str) -> str:
    """Without a unit in brackets at its end."""
    name = re.sub(r"\W+", "_", re.sub(r"(?<=\S)\s*(\[.*\]|\s\(.*\))$", "", label.strip())).strip("_") or "tag"
    return f"tag_{name}" if name[0].isdigit() else name
