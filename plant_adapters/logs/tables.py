"""One file as a log, whether it is wide (a column a tag) or long (a row a value)."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from .cells import Kind, folded, split_unit
from .files import MAX_COLUMNS, read_cells
from .layout import Column, find_columns
from .numbers import Numbers
from .options import Source
from .quality import good_rows, quality_of, speaks_in_words
from .time_axis import TimeAxis, read_time

_TAG_NAME = re.compile(
    r"(var|tag|point|signal|item|variable|sensor|node|parameter|channel)[ _]?(name|id|path)?|name|id|path"
)
_VALUE_NAME = re.compile(r"(var|real|tag|_)?[ _]?(value|val|wert|valor|valeur|reading|messwert)")


@dataclass
class Signal:
    """One tag's samples, in the file's order."""

    name: str
    axis: TimeAxis
    rows: np.ndarray | slice  # of the axis's values
    values: np.ndarray
    bad: np.ndarray
    unit: str = ""
    aliases: list[str] = field(default_factory=list)


def read_signals(path: Path, source: Source, tags: Collection[str]) -> list[Signal]:
    cells = read_cells(path, source)
    delimiter, (columns, lines) = cells.delimiter, find_columns(cells, source)
    del cells
    columns = [column for column in columns if not _is_row_number(column, columns)]
    if tag := _tag_column(columns):
        # WinCC's own rows mark the runtime's stops and count the others.
        kept = ~tag.cells.fill_null("$RT_").str.starts_with("$RT_")
        columns = [Column(c.name, c.cells.filter(kept), c.position, c.unit) for c in columns]
        lines, tag = lines.filter(kept), next(c for c in columns if c.position == tag.position)
        if not len(lines):
            raise source.error("it has no rows of data.")
    numbers = Numbers([c for c in columns if c is not tag], lines, delimiter, source)
    signals = []
    for block in [columns] if tag else _blocks(columns, source):
        axis = read_time(block, lines, numbers, source, tags)
        rest = [c for c in block if c is not tag and all(c is not used for used in axis.columns)]
        signals += (
            _long(tag, rest, axis, lines, numbers, source)
            if tag
            else _wide(rest, axis, lines, numbers, source, path, tags)
        )
        signals += _wide([c for c in axis.columns if _is_claimed(c, tags)], axis, lines, numbers, source, path, tags)
    if not signals:
        raise source.error("it has no column of numbers beside the time.")
    return signals


def _is_claimed(column: Column, tags: Collection[str]) -> bool:
    """Numbers that the model asks for are a tag, whatever else their name suggests."""
    return column.kind == Kind.NUMBER and (column.name in tags or split_unit(column.name)[0] in tags)


def _is_row_number(column: Column, columns: list[Column]) -> bool:
    """What a dataframe leaves behind, as long as something else can be the time."""
    stray = re.fullmatch(r"|unnamed: ?[\d.]+|index|level_0|#|no\.?|nr\.?|row|__index_level_\d+__", folded(column.name))
    if not stray or not any(c.name for c in columns) or column.kind != Kind.NUMBER:
        return False
    return not column.cells.cast(pl.Int64, strict=False).null_count() and (column.position < 3 or bool(column.name))


def _tag_column(columns: list[Column]) -> Column | None:
    has_value = any(_VALUE_NAME.fullmatch(folded(split_unit(c.name)[0])) for c in columns)
    named = [c for c in columns if _TAG_NAME.fullmatch(folded(c.name)) and c.cells.n_unique() < max(len(c.cells), 2)]
    if has_value and named:
        return max(named, key=lambda column: column.kind == Kind.TEXT)
    # With other names, or none: a column of repeating text that takes turns, beside one column of numbers.
    texts = [
        c
        for c in columns
        if c.kind == Kind.TEXT and quality_of(c) is None and not speaks_in_words(c) and not c.cells.null_count()
    ]
    numeric = [c for c in columns if c.kind == Kind.NUMBER and quality_of(c) is None]
    dated = [c for c in columns if c.kind in (Kind.DATE, Kind.CLOCK)]
    if texts and len(numeric) == (1 if dated else 2) and 1 < texts[0].cells.n_unique() <= len(texts[0].cells) / 2:
        times = (dated or numeric)[-1 if dated else 0].cells
        if not texts[0].name or times.n_unique() < 0.8 * len(times):
            return texts[0]
    return None


def _blocks(columns: list[Column], source: Source) -> list[list[Column]]:
    """A trend export gives each tag a time column of its own, just before it."""
    starts = [
        i
        for i, c in enumerate(columns[:-1])
        if c.kind == Kind.DATE and columns[i + 1].kind in (Kind.NUMBER, Kind.MISSING)
    ]
    regular = len(starts) > 1 and starts[0] == 0 and len(set(np.diff([*starts, len(columns)]))) == 1
    if not regular or source.options.time_column:
        return [columns]
    return [columns[begin:end] for begin, end in zip(starts, [*starts[1:], len(columns)])]


def _values(
    column: Column, axis: TimeAxis, lines: pl.Series, numbers: Numbers, source: Source
) -> tuple[np.ndarray, np.ndarray]:
    """On the timed rows: the numbers, and where a cell holds something else."""
    values, filled = numbers.values(column), column.cells.is_not_null().to_numpy()
    untimed = ~axis.timed & ~np.isnan(values)
    if untimed.any():
        raise source.error("this line has values but no time. Give it one, or remove it.", lines[int(untimed.argmax())])
    bad = np.isnan(values) & filled
    if bad.any():
        words = Counter(column.cells.filter(bad)).most_common(3)
        source.note(
            f"{column.label}: {bad.sum()} cells are missing values ({', '.join(f'{n} × {word[:30]!r}' for word, n in words)})."
        )
    return (values, bad) if axis.timed.all() else (values[axis.timed], bad[axis.timed])


def _apply_quality(
    quality: Column, label: str, values: np.ndarray, bad: np.ndarray, axis: TimeAxis, source: Source
) -> None:
    refused = ~good_rows(quality, source)[axis.timed]
    if count := int((refused & ~np.isnan(values)).sum()):
        source.note(f"{label}: {count} values are missing because {quality.label} is not good.")
    values[refused], bad[refused] = np.nan, True


def _wide(
    columns: list[Column],
    axis: TimeAxis,
    lines: pl.Series,
    numbers: Numbers,
    source: Source,
    path: Path,
    wanted: Collection[str],
) -> list[Signal]:
    speaks_of = {c.position: None if _is_claimed(c, wanted) else quality_of(c) for c in columns}
    stems = {
        re.sub(r"[ _.:/-]*valuey?$", "", folded(split_unit(c.name)[0])): c
        for c in columns
        if speaks_of[c.position] is None
    }
    anonymous = [c for c in columns if speaks_of[c.position] == "" or (not c.name and speaks_in_words(c))]
    judged: dict[int, list[Column]] = {}
    for index, column in enumerate(columns):
        if (subject := speaks_of[column.position]) and subject in stems:
            judged[column.position] = [stems[subject]]
        elif any(column is c for c in anonymous) and len(anonymous) > 1 and index:
            judged[column.position] = [columns[index - 1]]
        elif any(column is c for c in anonymous) and (
            speaks_in_words(column) or len(columns) == 2 or "qual" in folded(column.name)
        ):
            judged[column.position] = columns
    signals: list[Signal] = []
    tags = [c for c in columns if c.position not in judged]
    for column in tags:
        if column.kind in (Kind.DATE, Kind.CLOCK) or (
            column.kind == Kind.TEXT and np.isnan(numbers.values(column)).all()
        ):
            source.note(f"{column.label} holds no numbers, and was left out.")
            continue
        values, bad = _values(column, axis, lines, numbers, source)
        for quality in columns:
            if any(column is subject for subject in judged.get(quality.position, ())):
                _apply_quality(quality, column.label, values, bad, axis, source)
        name = column.name or (path.stem if len(tags) == 1 else column.label)
        if twin := next((signal for signal in signals if signal.name == name), None):
            if np.array_equal(twin.values, values, equal_nan=True):
                continue
            raise source.error(f"two columns are named {name!r}, with different values. Rename one, or give --names.")
        signals.append(
            Signal(
                name, axis, slice(None), values, bad, column.unit, [*column.aliases, f"column {column.position + 1}"]
            )
        )
    return signals


def _long(
    tag: Column, columns: list[Column], axis: TimeAxis, lines: pl.Series, numbers: Numbers, source: Source
) -> list[Signal]:
    qualities = [c for c in columns if quality_of(c) is not None or speaks_in_words(c)]
    named = [c for c in columns if _VALUE_NAME.fullmatch(folded(split_unit(c.name)[0]))]
    value = next(iter(named or [c for c in columns if c.kind == Kind.NUMBER and quality_of(c) is None]), None)
    if value is None or tag.cells.n_unique() > MAX_COLUMNS:
        raise source.error(
            f"it has a column of tags, but no column of values or over {MAX_COLUMNS:,} tags. Check the export."
        )
    values, bad = _values(value, axis, lines, numbers, source)
    for quality in qualities:
        if quality is not value:
            _apply_quality(quality, value.label, values, bad, axis, source)
    unit = next(
        (c.cells for c in columns if re.fullmatch(r"(eng(ineering)?[ _]?)?units?|uom|einheit", folded(c.name))), None
    )
    table = pl.DataFrame(
        {"tag": tag.cells, "unit": unit if unit is not None else pl.repeat(value.unit, len(tag.cells), eager=True)}
    )
    groups = (
        table.filter(axis.timed)
        .with_row_index()
        .group_by("tag", maintain_order=True)
        .agg("index", pl.col("unit").drop_nulls().unique())
    )
    signals = []
    for name, indices, units in zip(groups["tag"], groups["index"], groups["unit"]):
        if len(units) > 1:
            raise source.error(f"{name} is given in several units ({', '.join(units)}). Export it in one.")
        rows = indices.to_numpy()
        signals.append(Signal(name, axis, rows, values[rows], bad[rows], split_unit(name)[1] or "".join(units)))
    return signals
