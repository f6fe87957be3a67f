"""One file as a log, whether it is wide (a column a tag) or long (a row a value)."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl

from .cells import Kind, folded, is_time_name, split_unit
from .files import read_cells
from .layout import Column, find_columns
from .limits import MAX_COLUMNS
from .numbers import Numbers
from .options import TIME_UNIT_SECONDS, Source
from .quality import good_rows, quality_of, speaks_in_words
from .sections import split_sections
from .tag_columns import find_tag_columns, is_unit, sole_entity, value_columns
from .time_axis import TimeAxis, read_time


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
    entity: str = ""  # whose values these are, if the file says so apart from the column's name


def read_signals(path: Path, source: Source, tags: Collection[str]) -> list[Signal]:
    sections, tables = split_sections(read_cells(path, source), source), []
    while sections:  # Each section's text is freed as soon as it is read.
        title, cells = sections.pop(0)
        delimiter, (columns, lines) = cells.delimiter, find_columns(cells, source)
        del cells
        tables.append((title, _table(columns, lines, delimiter, path, source, tags)))
    signals = tables[0][1] if len(tables) == 1 else _joined(tables, source)
    if not signals:
        raise source.error("it has no column of numbers beside the time.")
    return signals


def _table(
    columns: list[Column], lines: pl.Series, delimiter: str, path: Path, source: Source, tags: Collection[str]
) -> list[Signal]:
    columns = [column for column in columns if _is_claimed(column, tags) or not _is_row_number(column, columns)]
    # WinCC's own rows mark the runtime's stops and count the others.
    for marks in [c.cells.str.starts_with("$RT_").fill_null(False) for c in columns if c.kind == Kind.TEXT]:
        if marks.any():
            columns, lines = [replace(c, cells=c.cells.filter(~marks)) for c in columns], lines.filter(~marks)
            break
    if not len(lines):
        raise source.error("it has no rows of data.")
    numbers = Numbers(columns, lines, delimiter, source)
    signals, blocks = [], _blocks(columns, source)
    for block in blocks:
        axis = read_time(block, lines, numbers, source, tags)
        rest = [c for c in block if all(c is not used for used in axis.columns)]
        if keys := find_tag_columns(rest, axis, numbers, source, tags) if len(blocks) == 1 else []:
            signals += _long(keys, [c for c in rest if all(c is not k for k in keys)], axis, lines, numbers, source)
        elif entity := sole_entity(rest):
            states = _wide(rest, axis, lines, numbers, source, path, tags)
            signals += [replace(state, entity=entity, aliases=[entity, *state.aliases]) for state in states]
        else:
            signals += _wide(rest, axis, lines, numbers, source, path, tags)
        signals += _wide([c for c in axis.columns if _is_claimed(c, tags)], axis, lines, numbers, source, path, tags)
    if len(blocks) > 1 and (twins := [name for name, n in Counter(s.name for s in signals).items() if n > 1]):
        raise source.error(f"two channels are named {twins[0]!r}. Rename one, or give --names.")
    return signals


def _joined(tables: list[tuple[str, list[Signal]]], source: Source) -> list[Signal]:
    """A name that recurs in sections is one tag if they follow each other in time, and several if they overlap."""
    by_name: dict[str, list[tuple[str, Signal]]] = {}
    distinct = len({title for title, _ in tables}) == len(tables)
    for number, (title, signals) in enumerate(tables, 1):
        for signal in signals:
            by_name.setdefault(signal.name, []).append((title if distinct else f"section {number}", signal))
    joined = []
    for name, parts in by_name.items():
        if len({signal.axis.values.dtype.kind for _, signal in parts}) > 1:
            raise source.error("some of its tables have dates and others only count time. Split the file.")
        times = [signal.axis.values[signal.rows] for _, signal in parts]
        spans = sorted((time.min(), time.max()) for time in times)
        if not any(later[0] < earlier[1] for earlier, later in pairwise(spans)):
            joined += [signal for _, signal in parts]
        elif all(_counts_time(signal) for _, signal in parts):
            source.note(f"{name} only counts each section's time, and was left out.")
        elif _agree(np.concatenate(times), np.concatenate([signal.values for _, signal in parts])):
            joined += [signal for _, signal in parts]
        else:
            source.note(f"{name} is in several sections at once, so each has its section's name before it.")
            joined += [replace(signal, name=f"{title}.{name}") for title, signal in parts]
    return joined


def _agree(times: np.ndarray, values: np.ndarray) -> bool:
    """Exports of one tag that overlap have the same values at the same times."""
    order = np.argsort(times, kind="stable")
    shared = times[order][1:] == times[order][:-1]
    return bool(shared.any()) and not (np.abs(np.diff(values[order]))[shared] > 0).any()


def _counts_time(signal: Signal) -> bool:
    time = signal.axis.values[signal.rows]
    if time.dtype.kind != "M" or not (is_time_name(signal.name) or re.match("duration|dauer|age", folded(signal.name))):
        return False
    seconds, counted = (time - time[0]) / np.timedelta64(1, "s"), signal.values - signal.values[0]
    # The stamps may be rounded to a second.
    return any(np.allclose(counted * unit, seconds, rtol=1e-3, atol=1) for unit in TIME_UNIT_SECONDS.values())


def _is_claimed(column: Column, tags: Collection[str]) -> bool:
    """Numbers that the model asks for are a tag, whatever else their name suggests."""
    return column.kind == Kind.NUMBER and (column.name in tags or split_unit(column.name)[0] in tags)


def _is_row_number(column: Column, columns: list[Column]) -> bool:
    """What a dataframe leaves behind, as long as something else can be the time."""
    if folded(column.name) == "number" and column.position == 0 and len(columns) > 2:
        return bool((column.cells.cast(pl.Int64, strict=False).diff().fill_null(0).slice(1) == 1).all())
    stray = re.fullmatch(r"|unnamed: ?[\d.]+|index|level_0|#|no\.?|nr\.?|row|__index_level_\d+__", folded(column.name))
    if not stray or not any(c.name for c in columns) or column.kind != Kind.NUMBER:
        return False
    return not column.cells.cast(pl.Int64, strict=False).null_count() and (column.position < 3 or bool(column.name))


def _blocks(columns: list[Column], source: Source) -> list[list[Column]]:
    """A trend export gives each tag a time column of its own, just before it, or a time step of its own."""
    if source.options.time_column:
        return [columns]
    clocks = [i for i, c in enumerate(columns) if c.is_clock]
    if not clocks and columns[0].kind in (Kind.NUMBER, Kind.CLOCK) and is_time_name(columns[0].name):
        # A dataframe tells columns of one name apart by .1, .2 and so on.
        stems = [split_unit(re.sub(r"\.\d+$", "", c.name))[0] for c in columns]
        clocks = [i for i, stem in enumerate(stems) if stem == stems[0]]
    if len(clocks) > 1 and clocks[0] == 0 and min(np.diff([*clocks, len(columns)])) > 1:
        ranges = pairwise([*clocks, len(columns)])
        return [[replace(columns[begin], is_clock=True), *columns[begin + 1 : end]] for begin, end in ranges]
    steps = dict.fromkeys(c.step for c in columns if c.step)
    if len(steps) > 1 and columns[0].step and not clocks:
        return [[c for c in columns if (c.step or columns[0].step) == step] for step in steps]
    starts = [
        i
        for i, c in enumerate(columns[:-1])
        if c.kind == Kind.DATE and columns[i + 1].kind in (Kind.NUMBER, Kind.MISSING)
    ]
    regular = len(starts) > 1 and starts[0] == 0 and len(set(np.diff([*starts, len(columns)]))) == 1
    if not regular:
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
    judges: dict[int, list[Column]] = {}
    for quality in columns:
        for column in judged.get(quality.position, ()):
            judges.setdefault(column.position, []).append(quality)
    signals: dict[str, Signal] = {}
    tags = [c for c in columns if c.position not in judged]
    for column in tags:
        if column.kind in (Kind.DATE, Kind.CLOCK) or (
            column.kind == Kind.TEXT and np.isnan(numbers.values(column)).all()
        ):
            hint = " If it names the tags, give --tag-column." if column.kind == Kind.TEXT else ""
            source.note(f"{column.label} holds no numbers, and was left out.{hint}")
            continue
        values, bad = _values(column, axis, lines, numbers, source)
        for quality in judges.get(column.position, ()):
            _apply_quality(quality, column.label, values, bad, axis, source)
        name = column.name or (path.stem if len(tags) == 1 else column.label)
        if twin := signals.get(name):
            if np.array_equal(twin.values, values, equal_nan=True):
                continue
            raise source.error(f"two columns are named {name!r}, with different values. Rename one, or give --names.")
        aliases = [*column.aliases, f"column {column.position + 1}"]
        signals[name] = Signal(name, axis, slice(None), values, bad, column.unit, aliases)
    return list(signals.values())


def _long(
    keys: list[Column], columns: list[Column], axis: TimeAxis, lines: pl.Series, numbers: Numbers, source: Source
) -> list[Signal]:
    measured = value_columns(columns)
    labels = pl.DataFrame({str(key.position): key.cells for key in keys})
    tag = labels.select(pl.concat_str(pl.all(), separator=".", ignore_nulls=True)).to_series()
    if not measured or tag.n_unique() * len(measured) > MAX_COLUMNS:
        raise source.error(
            f"it has a column of tags, but no column of values or over {MAX_COLUMNS:,} tags. Check the export."
        )
    if tag.n_unique() < labels.n_unique():
        raise source.error("two of its tags have the same name once their columns are joined by dots. Rename one.")
    rest = [c for c in columns if all(c is not value for value in measured)]
    qualities = [c for c in rest if quality_of(c) is not None] or [c for c in rest if speaks_in_words(c)]
    unit = next((c.cells for c in rest if is_unit(c)), None) if len(measured) == 1 else None
    source.note(f"it was read as a long table, with the tags in {' and '.join(key.label for key in keys)}.")
    if unused := [c.label for c in rest if c.kind == Kind.NUMBER and quality_of(c) is None]:
        source.note(f"the values are in {measured[0].label}; left out: {', '.join(unused)}.")
    signals = []
    for value in measured:
        values, bad = _values(value, axis, lines, numbers, source)
        if (nameless := (tag == "").to_numpy()[axis.timed] & ~np.isnan(values)).any():
            line = lines.filter(axis.timed)[int(nameless.argmax())]
            raise source.error("this line has a value but no tag. Give it one, or remove it.", line)
        for quality in qualities:
            subject = quality_of(quality)
            if len(measured) == 1 or not subject or subject == folded(split_unit(value.name)[0]):
                _apply_quality(quality, value.label, values, bad, axis, source)
        groups = (
            pl.DataFrame(
                {"tag": tag, "unit": unit if unit is not None else pl.repeat(value.unit, len(tag), eager=True)}
            )
            .filter(axis.timed)
            .with_row_index()
            .filter(pl.col("tag") != "")
            .group_by("tag", maintain_order=True)
            .agg("index", pl.col("unit").drop_nulls().unique())
        )
        for name, indices, units in zip(groups["tag"], groups["index"], groups["unit"]):
            if len(units) > 1:
                raise source.error(f"{name} is given in several units ({', '.join(units)}). Export it in one.")
            rows, name = indices.to_numpy(), name if len(measured) == 1 else f"{name}.{value.label}"
            signals.append(Signal(name, axis, rows, values[rows], bad[rows], split_unit(name)[1] or "".join(units)))
    return signals
