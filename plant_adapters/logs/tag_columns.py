"""Whether a table is long, and which of its columns say whose value a row holds."""

import re
from collections.abc import Collection

import numpy as np
import polars as pl

from ...common.errors import suggest
from .cells import Kind, folded, split_unit
from .layout import Column
from .numbers import Numbers
from .options import Source
from .quality import quality_of, speaks_in_words
from .time_axis import TimeAxis

_TAG_NAME = re.compile(
    r"(?P<plain>_?(var|tag|point|signal|item|variable|sensor|node|parameter|channel|entity|field|metric)"
    r"[ _]?(name|id|path|index)?)|name|id|path"
)
_VALUE_NAME = re.compile(r"(var|real|tag|_)?[ _]?(value|val|wert|valor|valeur|reading|messwert)")
_ID = re.compile(r"(?i:(^|[ _])id)$|[a-z]I[dD]$")
_UNIT_NAME = re.compile(r"(eng(ineering)?[ _]?)?units?|uom|einheit|unit_of_measurement")


def is_value(column: Column) -> bool:
    return bool(_VALUE_NAME.fullmatch(folded(split_unit(column.name)[0])))


def is_unit(column: Column) -> bool:
    return bool(_UNIT_NAME.fullmatch(folded(column.name)))


def value_columns(columns: list[Column]) -> list[Column]:
    named = [c for c in columns if is_value(c)]
    return named[:1] or [c for c in columns if c.kind == Kind.NUMBER and quality_of(c) is None]


def sole_entity(columns: list[Column]) -> str | None:
    """The name in a Home Assistant export of one entity, whose values stand under `state`."""
    by_name = {column.name: column for column in columns if column.kind != Kind.DATE}
    if by_name.keys() != {"entity_id", "state"}:
        return None
    names = by_name["entity_id"].cells.drop_nulls().unique()
    return names[0] if len(names) == 1 else None


def find_tag_columns(
    columns: list[Column], axis: TimeAxis, numbers: Numbers, source: Source, claimed: Collection[str]
) -> list[Column]:
    """None for a wide table. Names settle the plain cases, and the shape of the rows the rest."""
    if source.options.tag_columns:
        return [_named(name, columns, source) for name in source.options.tag_columns if name]
    named = [c for c in columns if _TAG_NAME.fullmatch(folded(c.name)) and c.cells.n_unique() < max(len(c.cells), 2)]
    named = [c for c in named if c.kind != Kind.EMPTY]
    keys = [max(named, key=lambda c: c.kind == Kind.TEXT)] if named and any(map(is_value, columns)) else []
    rising = bool((axis.values[1:] > axis.values[:-1]).all())
    texts = [c for c in columns if c.kind == Kind.TEXT]
    # Numbers are labels only where the times alone do not make one series.
    codes = [
        c for c in columns if c.kind == Kind.NUMBER and c.name not in claimed and (not rising or _ID.search(c.name))
    ]
    for column in texts + codes:
        if any(column is key for key in keys) or not _could_label(column):
            continue
        values = value_columns([c for c in columns if all(c is not key for key in [*keys, column])])
        if values and _separates(column, keys, values, axis, numbers):
            keys.append(column)
    return sorted(keys, key=lambda column: column.position)


def _named(name: str, columns: list[Column], source: Source) -> Column:
    for column in columns:
        if folded(column.label) == folded(name):
            return column
    raise source.error(f"--tag-column: there is no column {name!r}. {suggest(name, [c.label for c in columns])}")


def _could_label(column: Column) -> bool:
    cells = column.cells
    if is_value(column) or is_unit(column) or quality_of(column) is not None or cells.null_count() * 2 > len(cells):
        return False
    if column.kind == Kind.NUMBER and cells.cast(pl.Int64, strict=False).null_count():
        return False
    return 1 < cells.n_unique() <= len(cells) / 2 and not speaks_in_words(column, only=True)


def _codes(columns: list[Column], axis: TimeAxis) -> np.ndarray:
    if not columns:
        return np.zeros(len(axis.values), int)
    table = pl.DataFrame({str(c.position): c.cells.fill_null("") for c in columns}).filter(axis.timed)
    return table.select(pl.struct(pl.all()).rank("dense")).to_series().to_numpy().astype(int)


def _separates(column: Column, keys: list[Column], values: list[Column], axis: TimeAxis, numbers: Numbers) -> bool:
    """Tags run side by side in time, while the phases or modes of one series follow each other."""
    whole, part = _codes(keys, axis), _codes([*keys, column], axis)
    if part.max() == max(whole.max(), 1):
        return False
    time, text = axis.values, column.kind == Kind.TEXT
    found = _TAG_NAME.fullmatch(folded(column.name))
    if text and not keys and len(values) == 1 and (not column.name or (found and found["plain"])):
        return True
    merged, split = np.lexsort((time, whole)), np.lexsort((time, part))

    def repeats(order: np.ndarray, group: np.ndarray) -> int:
        return int(((np.diff(group[order]) == 0) & (time[order][1:] == time[order][:-1])).sum())

    def roughness(series: np.ndarray, order: np.ndarray, group: np.ndarray) -> float:
        order = order[~np.isnan(series[order])]
        steps = np.abs(np.diff(series[order]))[np.diff(group[order]) == 0]
        return float(steps.mean()) if len(steps) else np.inf

    sizes = pl.DataFrame({"whole": whole, "part": part}).group_by("whole", "part").len()
    # The rows that do not belong to the commonest label: each can take a turn, or share a time.
    others = len(time) - int(sizes.group_by("whole").agg(pl.col("len").max())["len"].sum())
    within = np.diff(whole[merged]) == 0
    turns = int((within & (np.diff(part[merged]) != 0)).sum())
    if turns * 2 < others:
        return False
    share_times = (repeats(merged, whole) - repeats(split, part)) * 2 >= others
    series = [numbers.values(value)[axis.timed] for value in values]
    smoother = [2 * roughness(v, split, part) < roughness(v, merged, whole) for v in series]
    if not text:
        return (share_times or bool(found) or is_value(values[0])) and (any(smoother) or (share_times and bool(found)))
    listed_in_turn = (np.diff(part) != 0).sum() < part.max() < turns
    # A remark that repeats a few rows is no tag, so times count as shared only if a tenth of the rows do.
    common = others * 10 >= len(time)
    alternates = turns == within.sum() and (len(values) == 1 or any(smoother))
    return bool(listed_in_turn or alternates or (share_times and common) or (all(smoother) and len(values) == 1))
