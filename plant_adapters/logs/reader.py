"""The one reader behind every command: files in, one log in time order out."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from ...models import InputError
from ..historian import Recorded, historian_at, read_cycles
from .limits import check_size
from .options import TIME_UNIT_SECONDS, Log, LogOptions, Source
from .tables import Signal, read_signals
from .time_axis import TimeAxis
from .timestamps import parse_timestamps


def files_of(log: Path | str) -> list[Path]:
    """`a.csv+b.csv` is two files that make one experiment."""
    parts = [Path(part) for part in str(log).split("+")]
    return parts if not Path(log).exists() and any(part.is_file() for part in parts) else [Path(log)]


def read_log(
    logs: Path | str | Sequence[Path | str], options: LogOptions | None = None, tags: Collection[str] = ()
) -> Log:
    """Several files are merged on time. `tags` are the model's columns: the last choice for the time."""
    options = options or LogOptions()
    paths = [path for log in ([logs] if isinstance(logs, Path | str) else logs) for path in files_of(log)]
    if len(paths) == 1 and (historian := historian_at(paths[0])):
        source, recorded = Source(str(historian), options), read_cycles(historian)
        if not recorded.columns:
            raise source.error("the historian has recorded no values yet.")
        return _within_windows(log_of_cycles(recorded, historian.name), source)
    signals, notes, own = [], [], set[str]()
    for path in paths:
        source = Source(str(path), options)
        historian = historian_at(path)
        if historian:
            signals += _signals_of(recorded := read_cycles(historian))
            own |= recorded.columns.keys()
        else:
            signals += (read := _with_fine_times(read_signals(path, source, tags), source))
            _note_unused_sample_time(read, source)
        notes += source.notes
    source = Source("+".join(map(str, paths)), options)
    log = _within_windows(_merged(_told_apart(signals), source), source)
    return replace(
        log, name="+".join(path.name for path in paths), notes=notes + source.notes, from_historian=frozenset(own)
    )


def log_of_cycles(recorded: Recorded, name: str) -> Log:
    return Log(
        recorded.time,
        recorded.columns,
        True,
        name=name,
        bad=recorded.bad,
        breaks=recorded.breaks,
        from_historian=frozenset(recorded.columns),
    )


def _signals_of(recorded: Recorded) -> list[Signal]:
    axis = TimeAxis(recorded.time, np.ones(len(recorded.time), bool), [], utc=True)
    return [Signal(name, axis, slice(None), values, recorded.bad[name]) for name, values in recorded.columns.items()]


def _with_fine_times(signals: list[Signal], source: Source) -> list[Signal]:
    """Notes rows out of order or repeated, and refuses a time so coarse that most rows would be lost."""
    longest = max(signals, key=lambda signal: len(signal.values))
    axis, times = longest.axis, longest.axis.values[longest.rows]
    if (times[1:] > times[:-1]).all():
        return signals
    order = np.argsort(times, kind="stable")
    repeated = times[order][1:] == times[order][:-1]
    clashing = repeated & np.any(
        [
            np.abs(np.diff(s.values[order])) > 0
            for s in signals
            if s.rows is longest.rows or (isinstance(s.rows, slice) and s.axis is axis)
        ],
        axis=0,
    )
    if clashing.sum() > max(0.3 * len(times), 5):
        problem = f"{clashing.sum()} of its {len(times)} rows repeat a time with other values"
        if not isinstance(longest.rows, slice):
            raise source.error(
                f"for {longest.name}, {problem}. Name each column that tells its tags apart with --tag-column, "
                "or export finer times."
            )
        if len({id(signal.axis) for signal in signals}) > 1:
            raise source.error(f"for {longest.name}, {problem}. Export finer times.")
        if source.options.sample_time is None:
            raise source.error(
                f"{problem}. If a column says which tag or run a row belongs to, name it with --tag-column. "
                "Only if all rows are one series, whose time is too coarse, give the seconds between them with --sample-time."
            )
        axis.values, axis.unit, axis.utc = np.arange(len(times)) * source.options.sample_time, "s", False
        return signals
    if (times[1:] < times[:-1]).any():
        source.note("rows were out of order, and were sorted by time.")
    if repeated.any():
        source.note(f"{repeated.sum()} rows repeat a time; the last value of each was kept.")
    return signals


def _note_unused_sample_time(signals: list[Signal], source: Source) -> None:
    """A log's own times win. If they only count its rows, every lag and dead time would be wrong unnoticed."""
    axis, given = max(signals, key=lambda signal: len(signal.values)).axis, source.options.sample_time
    if given is None or not len(steps := np.diff(np.unique(axis.values))):
        return
    dated = axis.values.dtype.kind == "M"
    step, unit = float(np.median(steps / (np.timedelta64(1, "s") if dated else 1))), "s" if dated else axis.unit or ""
    if not np.isclose(step * TIME_UNIT_SECONDS.get(unit, 1), given, atol=0):
        source.note(
            f"--sample-time is not used, as the log has times of its own, {f'{step:g} {unit}'.strip()} apart. "
            "If that column only counts the rows, call it `row`, in the file or with --names."
        )


def _told_apart(signals: list[Signal]) -> list[Signal]:
    """Where different entities would run together under one name, each takes its own."""
    entities = Counter(name for name, _ in {(signal.name, signal.entity) for signal in signals})
    return [
        replace(s, name=s.entity, aliases=[s.name, *s.aliases]) if s.entity and entities[s.name] > 1 else s
        for s in signals
    ]


def _merged(signals: list[Signal], source: Source) -> Log:
    axes = list({id(signal.axis): signal.axis for signal in signals}.values())
    if len({axis.values.dtype.kind == "M" for axis in axes}) > 1:
        raise source.error("some files have dates and others only count time, so they cannot be merged.")
    if len({axis.utc for axis in axes}) > 1:
        raise source.error(
            "some files are in UTC or have a zone, and others are in local time. Give that zone with --timezone."
        )
    units = {axis.unit for axis in axes}
    if len(units) > 1:
        if None in units:
            raise source.error(
                "only some files state the unit of their time. Give it with --time-unit, or state it in each header."
            )
        for axis in axes:
            axis.values, axis.unit = np.round(axis.values * TIME_UNIT_SECONDS[str(axis.unit)], 9), "s"
    # np.unique hashes, which is far slower than sorting what is nearly in order.
    time = np.sort(np.concatenate([axis.values for axis in axes]), kind="stable")
    time = np.delete(time, np.flatnonzero(time[1:] == time[:-1]))
    check_size(len(time) * len({signal.name for signal in signals}), 1, source)
    places = {
        id(axis): None if np.array_equal(axis.values, time) else np.searchsorted(time, axis.values) for axis in axes
    }
    columns, bad, stated = {}, {}, dict[str, str]()
    for signal in signals:
        name, place = signal.name if signal.name != "time" else "time (2)", places[id(signal.axis)]
        if signal.unit and stated.setdefault(name, signal.unit) != signal.unit:
            raise source.error(
                f"{name} is in {stated[name]} in one file and in {signal.unit} in another. Export it in one unit."
            )
        if place is None and isinstance(signal.rows, slice) and name not in columns:
            columns[name], bad[name] = signal.values, signal.bad
            continue
        rows, known = (np.arange(len(time)) if place is None else place)[signal.rows], ~np.isnan(signal.values)
        values = columns.setdefault(name, np.full(len(time), np.nan))
        if clashes := int((np.abs(values[rows[known]] - signal.values[known]) > 0).sum()):
            source.note(f"{name}: the files disagree at {clashes} times; the later file's values were kept.")
        values[rows[known]] = signal.values[known]
        bad.setdefault(name, np.zeros(len(time), bool))[rows[signal.bad]] = True
    aliases = {signal.name: signal.aliases for signal in signals}
    return Log(time, columns, axes[0].utc, time_unit=axes[0].unit, units=stated, aliases=aliases, bad=bad)


def _within_windows(log: Log, source: Source) -> Log:
    options = source.options
    if not (options.start or options.end or options.exclude):
        return log

    def moment(text: str, flag: str) -> np.datetime64 | float:
        try:
            if not log.dated:
                return float(text)
            cells = pl.Series([text.strip()])
            (value,), utc = parse_timestamps(cells, pl.Series([0]), Source(flag, options))
        except (ValueError, InputError):
            like = "2024-05-31T14:00" if log.dated else "a number"
            raise InputError(
                f"{flag}: {text!r} is not a time like those of {source.label}. Write it as {like}."
            ) from None
        if utc and not log.utc:
            raise InputError(
                f"{flag}: {text!r} has a zone, and {source.label} has none. Leave it out, or give --timezone."
            )
        return np.datetime64(int(value), "us")

    kept = np.ones(len(log.time), bool)
    kept &= log.time >= moment(options.start, "--from") if options.start else True
    kept &= log.time <= moment(options.end, "--until") if options.end else True
    for window in options.exclude:
        if window.count("..") != 1:
            raise InputError(f"--exclude: write {window!r} as FROM..UNTIL.")
        begin, end = (moment(text, "--exclude") for text in window.split(".."))
        kept &= (log.time < begin) | (log.time > end)
    if not kept.any():
        raise source.error(f"no row is left in the chosen times; the log runs from {log.time[0]} to {log.time[-1]}.")
    columns, bad = ({name: values[kept] for name, values in table.items()} for table in (log.columns, log.bad))
    breaks = (np.diff(np.flatnonzero(kept), prepend=np.argmax(kept)) > 1) | (
        False if log.breaks is None else log.breaks[kept]
    )
    return replace(log, time=log.time[kept], columns=columns, bad=bad, breaks=breaks)
