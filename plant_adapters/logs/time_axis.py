"""Finding a log's time column, and reading it whatever its form."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import polars as pl

from ...common.errors import suggest
from .cells import VALUE_KINDS, Kind, folded, is_time_name, split_unit, time_unit_in
from .layout import Column
from .numbers import Numbers
from .options import Source
from .timestamps import DAY, SECOND, localise, parse_timestamps

_SERIAL_OF_1970 = 25_569
_MILLISECONDS = re.compile(r"[\[(]?(ms|msecs?|milli(s|tm|secs?|seconds?|sekunden?)?)[\])]?")


@dataclass
class TimeAxis:
    values: np.ndarray  # numbers or datetimes, on the `timed` rows
    timed: np.ndarray
    columns: list[Column]
    utc: bool = False
    unit: str | None = None


def read_time(
    columns: list[Column], lines: pl.Series, numbers: Numbers, source: Source, tags: Collection[str]
) -> TimeAxis:
    """`tags` are names that the model claims, which are taken for the time only if no other can be."""
    used = _time_columns(columns, numbers, source, tags)
    axis = _axis(used, columns, lines, numbers, source)
    if used and (fraction := _milliseconds(used, columns, axis)):
        counts = fraction.cells.cast(pl.Int64).fill_null(0).to_numpy()[axis.timed]
        axis.values = axis.values + (
            counts.astype("timedelta64[ms]") if axis.values.dtype.kind == "M" else counts / 1e3
        )
        axis.columns = [*used, fraction]
        source.note(f"{fraction.label} was read as the milliseconds of the time.")
    return axis


def _milliseconds(used: list[Column], columns: list[Column], axis: TimeAxis) -> Column | None:
    """The column just after a time in whole seconds, if its name and its values are those of milliseconds."""
    column = next((c for c in columns if c.position == max(u.position for u in used) + 1), None)
    if not column or column.kind != Kind.NUMBER or not _MILLISECONDS.fullmatch(folded(column.name)):
        return None
    dated = axis.values.dtype.kind == "M"
    if not (dated or axis.unit == "s") or (axis.values.astype(np.int64) % SECOND if dated else axis.values % 1).any():
        return None
    return column if column.cells.str.contains(r"^\d{1,3}$").all() else None


def _axis(used: list[Column], columns: list[Column], lines: pl.Series, numbers: Numbers, source: Source) -> TimeAxis:
    if not used:
        if source.options.sample_time is None and (stated := columns[0].step):
            source.note(f"the rows were taken to be {stated[1]:g} s apart, as its header says.")
            seconds = np.round(stated[0] + np.arange(len(lines)) * stated[1], 12)
            return TimeAxis(seconds, np.ones(len(lines), bool), [], unit="s")
        if source.options.sample_time is None:
            raise source.error(
                f"no column holds the time (they are: {', '.join(c.label for c in columns[:12])}). Name it with "
                "--time-column, or give the seconds between rows with --sample-time."
            )
        return TimeAxis(np.arange(len(lines)) * source.options.sample_time, np.ones(len(lines), bool), [], unit="s")
    main = used[0]
    timed = used[-1 if len(used) == 2 else 0].cells.is_not_null()
    lines, cells = lines.filter(timed), main.cells.filter(timed)
    if main.kind == Kind.NUMBER:
        values = numbers.values(main)[timed.to_numpy()]
        if len(used) == 2:  # A spreadsheet's date and time of day.
            values = values + np.nan_to_num(numbers.values(used[1])[timed.to_numpy()])
        _require_all(~np.isnan(values), cells, lines, source)
        return _numeric(values, timed.to_numpy(), used, lines, source)
    if main.kind == Kind.CLOCK:
        return TimeAxis(
            _elapsed(
                pl.select(pl.concat_str([c.cells for c in used], separator=" ")).to_series().filter(timed),
                lines,
                source,
            ),
            timed.to_numpy(),
            used,
            unit="s",
        )
    if len(used) > 1:  # The date may stand only where it changes, and a workbook gives it a midnight.
        dates = main.cells.forward_fill().str.replace(r"[ T]00:00:00(\.0+)?$", "")
        cells = (
            pl.select(pl.concat_str([dates, *(c.cells for c in used[1:])], separator=" ", ignore_nulls=True))
            .to_series()
            .filter(timed)
        )
    serial = next(
        (c for c in columns if folded(c.name) == "time_ms"), None
    )  # WinCC: a spreadsheet serial in millionths
    hint = (numbers.values(serial)[timed.to_numpy()] / 1e6 - _SERIAL_OF_1970) * DAY if serial else None
    moments, utc = parse_timestamps(cells, lines, source, hint, _header(used))
    return TimeAxis(moments.astype("datetime64[us]"), timed.to_numpy(), used, utc)


def _time_columns(columns: list[Column], numbers: Numbers, source: Source, tags: Collection[str]) -> list[Column]:
    def with_time_of_day(first: Column) -> list[Column]:
        later = [c for c in columns if c.position > first.position][:2]
        clocks = [c for c in columns if c.kind == Kind.CLOCK and abs(c.position - first.position) <= 2]
        halves = [c for c in later if c.kind == Kind.TEXT and c.cells.drop_nulls().str.contains("(?i)^[ap]m$").all()]
        if first.kind == Kind.DATE and clocks:
            dates_only = not first.cells.str.replace(r"00:00:00(\.0+)?$", "").str.contains(":", literal=True).any()
            return [first, *clocks[:1], *halves] if dates_only else [first]
        if (
            first.kind == Kind.NUMBER
            and re.match("date|datum", folded(first.name))
            and later
            and is_time_name(later[0].name)
        ):
            return [first, later[0]]
        return [first, *halves] if first.kind == Kind.CLOCK else [first]

    if wanted := source.options.time_column:
        named = [c for c in columns if c.label == wanted] or [
            c for c in columns if folded(wanted) in (folded(c.label), folded(split_unit(c.label)[0]))
        ]
        if not named:
            raise source.error(
                f"--time-column: there is no column {wanted!r}. {suggest(wanted, [c.label for c in columns])}"
            )
        if named[0].kind not in (Kind.NUMBER, Kind.DATE, Kind.CLOCK):
            raise source.error(f"--time-column: {wanted!r} holds no times. Choose another.")
        return with_time_of_day(named[0])
    if stated := [c for c in columns if c.is_clock and c.kind in VALUE_KINDS]:
        return stated[:1]
    free = [c for c in columns if c.name not in tags]
    # The bounds of a query's window are the last choice.
    dated = sorted((c for c in free if c.kind == Kind.DATE), key=lambda c: c.name in ("_start", "_stop"))
    candidates = [used for used in map(with_time_of_day, dated) if len(used) > 1 or _varies(used[0].cells)]
    counted = [
        c for c in free if c.kind == Kind.NUMBER and is_time_name(c.name) and c.cells.null_count() * 2 < len(c.cells)
    ]
    # A date with no time of day, beside a column that counts the time, is only a label.
    if candidates and (
        not counted or len(candidates[0]) > 1 or candidates[0][0].cells.str.contains(":", literal=True).any()
    ):
        return candidates[0]
    if others := [c for c in free if c.kind == Kind.CLOCK] or counted or dated:
        return with_time_of_day(others[0])
    first = columns[0]
    if source.options.sample_time is None and not first.step and first.kind == Kind.NUMBER and first in free:
        rising = bool((np.diff(numbers.values(first)) >= 0).all()) and len(columns) > 1
        if rising and (not any(c.name for c in columns) or first.name == "T" or time_unit_in("", first.unit)):
            return [first]
    if source.options.sample_time is None:
        for column in columns:
            claimed = column.kind == Kind.NUMBER and column.name in tags and is_time_name(column.name)
            if claimed and (np.diff(numbers.values(column)) > 0).all():
                source.note(f"{column.label} is read both as the time and as a column of the model.")
                return [column]
    return []


def _header(used: list[Column]) -> str:
    return " ".join(text for column in used for text in (column.name, column.unit, *column.aliases))


def _varies(cells: pl.Series) -> bool:
    return cells.ne_missing(cells.first()).any()


def _require_all(readable: np.ndarray, cells: pl.Series, lines: pl.Series, source: Source) -> None:
    if not readable.all():
        row = int(np.argmin(readable))
        raise source.error(f"{cells[row]!r} is not a time like the others. Correct or remove the line.", lines[row])


def _numeric(values: np.ndarray, timed: np.ndarray, used: list[Column], lines: pl.Series, source: Source) -> TimeAxis:
    name, stated = folded(used[0].name), time_unit_in(used[0].name, used[0].unit)
    form: str | None = source.options.time_unit
    low, high = values.min(), values.max()
    if form is None:
        # Days since 1900 at a sampling interval of minutes or seconds do not come out as short decimals.
        fractional = np.mean(np.abs(values * 1000 - np.round(values * 1000)) > 1e-4) > 0.3
        serial = 3e4 < low <= high < 7e4 and stated in (None, "d")
        if serial and (re.search("date|datum|serial|excel", name) or (fractional and high - low < 0.3 * len(values))):
            form = "serial"
        elif 19_000_101e6 < low <= high < 21_000_000e6:
            moments, utc = parse_timestamps(
                pl.Series(values.astype(np.int64)).cast(pl.String), lines, source, header=_header(used)
            )
            return TimeAxis(moments.astype("datetime64[us]"), timed, used, utc)
        for unit, factor in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
            if 6e8 < low / factor <= high / factor < 4.2e9 and stated in (None, unit):
                form, values = "epoch-s", values / factor
    elif form == "epoch-ms":
        form, values = "epoch-s", values / 1e3
    if form not in ("epoch-s", "serial"):
        if used[0].unit and not (form or stated) and used[0].unit != "-":
            raise source.error(f"the time's unit {used[0].unit!r} is not known. Give it with --time-unit.")
        return TimeAxis(values, timed, used, unit=form or stated)
    seconds = values if form == "epoch-s" else (values - _SERIAL_OF_1970) * 86_400
    if np.abs(seconds).max() > 2e11:
        raise source.error(f"{high:g} is no date. Check --time-unit.")
    source.note(
        f"{used[0].label} was read as {'a spreadsheet date' if form == 'serial' else 'time since 1970'}; if not, give --time-unit."
    )
    if form == "epoch-s":
        return TimeAxis(np.round(seconds * SECOND).astype("datetime64[us]"), timed, used, True)
    # A serial is a rounded fraction of a day, so the coarsest grid that fits is the one that was meant.
    grid = (
        1.0
        if np.abs(seconds - np.round(seconds)).max() < 0.05 or np.diff(np.unique(seconds)).min(initial=9) > 4
        else 1e-3
    )
    moments, utc = localise(
        (np.round(seconds / grid) * round(grid * SECOND)).astype(np.int64), lines, source, _header(used)
    )
    return TimeAxis(moments.astype("datetime64[us]"), timed, used, utc)


def _elapsed(cells: pl.Series, lines: pl.Series, source: Source) -> np.ndarray:
    """Seconds since the first midnight, for times of day with no date, or for a stopwatch."""
    parts = (
        cells.str.to_lowercase()
        .str.extract_groups(r"^(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?$")
        .struct.unnest()
    )
    hours, minutes, seconds = (parts[key].str.replace(",", ".").cast(pl.Float64).to_numpy() for key in "123")
    _require_all(~np.isnan(hours), cells, lines, source)
    half = parts["4"].fill_null("").to_numpy()
    if np.isnan(seconds).all() and source.options.time_unit not in ("h", "min") and (half == "").all():
        raise source.error(
            f"{cells[0]!r} could be hours and minutes, or minutes and seconds. Give --time-unit h or --time-unit min.",
            lines[0],
        )
    clock = np.where(half == "", hours, hours % 12 + 12 * (half == "p")) * 3600 + minutes * 60 + np.nan_to_num(seconds)
    clock = clock / (60 if np.isnan(seconds).all() and source.options.time_unit == "min" else 1)
    steps = np.diff(clock, prepend=clock[0])
    return clock + 86_400 * (np.cumsum(steps < -43_200) - np.cumsum((steps > 43_200) & (clock.max() < 86_400)))
