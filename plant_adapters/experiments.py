"""Logs as experiments in a model's own terms: its names, its units, its inputs held between samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from ..common.errors import suggest
from ..models import Experiment, InputError, ModelFile, Series
from .log_shifts import ShiftedRows
from .logs.cells import folded, split_unit
from .logs.options import Log, LogOptions
from .logs.reader import TIME_UNIT_SECONDS, read_log
from .logs.units import convert, is_unit, obstacle

Note = Callable[[str], None]

# What loggers and PLCs write for a broken or overrange signal.
_MARKERS = (-999, -999.25, -999.9, -9999, -99999, -32768, -32767, 9999, 99999, 32767, 65535)


def read_experiments(
    spec: ModelFile, logs: Sequence[Path | str], options: LogOptions | None = None, note: Note = lambda _: None
) -> list[Experiment]:
    """Each log is one experiment, unless a long gap or an excluded window splits it."""
    options = options or LogOptions()
    recordings = [
        read_recording(spec, group, options, note) for group in ([logs] if options.merge else [[log] for log in logs])
    ]
    if problems := [
        f"{recordings[0].absent[name]} If it was not measured, say so with --map {name}=."
        for name in spec.outputs
        if options.columns.get(name) != "" and all(name in recording.absent for recording in recordings)
    ]:
        raise InputError("\n".join(problems))
    experiments = [piece for recording in recordings for piece in recording.pieces(options.max_gap, note)]
    names = [experiment.name for experiment in experiments]
    return [replace(e, name=f"{e.name} ({i + 1})") if names.count(e.name) > 1 else e for i, e in enumerate(experiments)]


@dataclass(frozen=True)
class Recording:
    """A whole log. Its first rows may lack an input, which has had no value yet."""

    whole: Experiment
    absent: dict[str, str]  # outputs with no column, and what to say about each
    unknown_inputs: np.ndarray  # rows where an input's last word was that it is bad
    breaks: np.ndarray
    logged: np.ndarray  # the log's own rows; a `log_shift` may add others between them

    @property
    def known(self) -> Experiment:
        return self.whole.take(slice(int(np.isfinite(self.whole.inputs).all(axis=1).argmax()), None))

    def padded(self, series: Series) -> Series:
        """A result over the `known` rows, on the log's own rows: those before the known ones are empty."""
        blank = np.full(len(self.whole) - len(series.time), np.nan)
        return replace(
            series,
            time=self.whole.time[self.logged],
            columns={name: np.append(blank, values)[self.logged] for name, values in series.columns.items()},
        )

    def pieces(self, max_gap: float | None, note: Note) -> list[Experiment]:
        whole = self.whole
        steps = np.diff(whole.seconds[self.logged])
        if max_gap is None:
            max_gap = max(40 * np.median(steps), 10 * np.quantile(steps, 0.9)) if len(steps) else np.inf
        rows = np.flatnonzero(np.isfinite(whole.inputs).all(axis=1) & ~self.unknown_inputs)
        if not len(rows):
            raise InputError(
                f"{whole.name}: there is no row at which every input is known. Check the log's times and quality."
            )
        cuts = (np.diff(whole.seconds[rows]) > max_gap) | (np.diff(np.cumsum(self.breaks)[rows]) > 0)
        edges = [0, *(np.flatnonzero(cuts) + 1), len(rows)]
        pieces = [whole.take(slice(rows[begin], rows[end - 1] + 1)) for begin, end in pairwise(edges)]
        if len(pieces) == 1:
            return pieces
        usable = [piece for piece in pieces if np.isfinite(piece.outputs).any(axis=1).sum() >= 3] or pieces
        note(
            f"{whole.name}: split into {len(usable)} experiments at excluded windows and at gaps over {max_gap:.4g} s (--max-gap)."
        )
        return [replace(piece, name=f"{whole.name}, part {index}") for index, piece in enumerate(usable, 1)]


def _wanted_columns(spec: ModelFile, options: LogOptions) -> dict[str, str]:
    tables = spec.inputs | spec.outputs
    for flag, given in (("--map", options.columns), ("--unit", options.units)):
        for name in given.keys() - tables.keys():
            raise InputError(f"{flag}: the model has no input or output {name!r}. {suggest(name, tables)}")
    return {name: options.columns.get(name, table.column or name) for name, table in tables.items()}


def read_recording(
    spec: ModelFile, files: Sequence[Path | str], options: LogOptions, note: Note = lambda _: None
) -> Recording:
    return recording_of(spec, read_log(files, options, set(_wanted_columns(spec, options).values())), options, note)


def recording_of(spec: ModelFile, log: Log, options: LogOptions, note: Note = lambda _: None) -> Recording:
    wanted = _wanted_columns(spec, options)
    for text in log.notes:
        note(text)
    columns, absent, lacking = {}, {}, False
    unknown, shifts, sampled = {}, {}, {}
    for name, label in wanted.items():
        found = _find(log, label, set(wanted.values()) - {label}) or (
            name not in options.columns and _find(log, name, set(wanted.values()) - {name})
        )
        if not found or not label:
            problem = (
                f"{log.name}: there is no column {label!r} for {name}. {suggest(label, log.columns)} "
                f"Map one with --map {name}=COLUMN."
            )
            lacking |= name in spec.inputs or bool(label and name in options.columns)
            absent[name] = problem
            continue
        if (marker := _likely_marker(log.columns[found])) is not None:
            note(
                f"{log.name}: {found} holds {marker:g}, far from the rest. If that means no value, give --missing {marker:g}."
            )
        columns[name] = _in_model_unit(log, found, name, options.units.get(name), spec.unit_of(name), note)
        sampled[name] = np.isfinite(columns[name])
        if (shift := (spec.inputs.get(name) or spec.outputs[name]).log_shift) and found not in log.from_historian:
            shifts[name] = shift * spec.seconds
        if name in spec.inputs:
            if not sampled[name].any():
                raise InputError(
                    f"{log.name}: the column {found!r} for the input {name} has no value at all. Check the export."
                )
            unknown[name] = _held(np.where(sampled[name], 0.0, np.where(log.bad[found], 1.0, np.nan))) == 1
            columns[name] = _held(columns[name])
    if lacking:
        raise InputError("\n".join(problem for name, problem in absent.items() if wanted[name] or name in spec.inputs))
    if log.dated:
        time, seconds = log.time, (log.time - log.time[0]) / np.timedelta64(1, "s")
    else:
        # A log that counts in its own unit keeps its numbers; one timed by --sample-time gets the model's unit.
        unit = TIME_UNIT_SECONDS[log.time_unit] if log.time_unit else spec.seconds
        time, seconds = log.time * (unit / spec.seconds if options.sample_time else 1), (log.time - log.time[0]) * unit
    logged = np.ones(len(time), bool)
    breaks = ~logged if log.breaks is None else log.breaks
    if shifts:
        rows = ShiftedRows(seconds, breaks, shifts, sampled)
        for name, values in columns.items():
            shift = shifts.get(name, 0.0)
            if name in spec.inputs:
                columns[name] = rows.held(values, shift)
                unknown[name] = (rows.held(unknown[name], shift) == 1) | rows.beyond_log(shift)
            else:
                columns[name] = rows.samples(values, shift)
            if name in shifts and sampled[name].any() and not np.isfinite(columns[name]).any():
                raise InputError(
                    f"{log.name}: the log_shift of {name}, {shift / spec.seconds:g} {spec.time_unit}, moves all its "
                    "samples out of the log. Give it in the model's time unit."
                )
        breaks = rows.samples(breaks, 0.0) == 1
        time = _times_of(rows, time, seconds)
        seconds, logged = rows.seconds, rows.logged
    whole = replace(Experiment.of(spec, seconds, columns, log.name), seconds=seconds, time=time, utc=log.utc)
    return Recording(whole, absent, np.any([np.zeros(len(time), bool), *unknown.values()], axis=0), breaks, logged)


def _times_of(rows: ShiftedRows, time: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The log's times, with the added rows in the same form."""
    if time.dtype.kind == "M":
        times = time[0] + np.round(rows.seconds * 1e6).astype("timedelta64[us]")
    else:
        times = time[0] + rows.seconds * ((time[-1] - time[0]) / seconds[-1] if seconds[-1] else 1.0)
    times[rows.logged] = time
    return times


def columns_for(spec: ModelFile, log: Log, labels: Sequence[str]) -> dict[str, np.ndarray]:
    """The log's columns, with these under their plain labels too, in the model's unit where it has such an input."""
    columns = dict(log.columns)
    for label in labels:
        if found := _find(log, label, set(labels) - {label}):
            unit = spec.unit_of(label) if label in spec.inputs else ""
            columns[label] = _in_model_unit(log, found, label, None, unit, lambda _: None)
    return columns


def _likely_marker(values: np.ndarray) -> float | None:
    """Only the user knows whether such a number is a reading, so it is pointed out and left as it is."""
    marked = np.isin(values, _MARKERS)
    others = values[~marked & np.isfinite(values)]
    if marked.any() and len(others):
        for marker in np.unique(values[marked]).tolist():
            if abs(marker - np.median(others)) > 5 * np.ptp(others):
                return marker
    return None


def _held(values: np.ndarray) -> np.ndarray:
    return values[np.maximum.accumulate(np.where(np.isfinite(values), np.arange(len(values)), 0))]


def _find(log: Log, label: str, claimed: set[str]) -> str | None:
    """Exactly if possible; then without its unit, in any case, or by another header row."""
    label = label.strip()
    free = [name for name in log.columns if name not in claimed and split_unit(name)[0] not in claimed]
    attempts = (
        [name for name in log.columns if name == label],
        [name for name in log.columns if split_unit(name)[0] == label],
        [name for name in free if folded(label) in (folded(name), folded(split_unit(name)[0]))],
        [
            name
            for name in free
            if (folded(name), log.units.get(name)) == (folded(split_unit(label)[0]), split_unit(label)[1])
        ],
        [name for name in free if name in log.units and folded(label) == folded(name.partition(", ")[0])],
        [name for name in free if folded(label) in map(folded, log.aliases.get(name, ()))],
    )
    matches = next(filter(None, attempts), [None])
    if len(matches) > 1 and label:
        raise InputError(
            f"{log.name}: {label!r} could be the column {' or '.join(map(repr, matches))}. Choose with --map."
        )
    return matches[0]


def _in_model_unit(log: Log, column: str, name: str, stated: str | None, unit: str, note: Note) -> np.ndarray:
    values, found = log.columns[column], stated or log.units.get(column, "")
    unread = (
        f"{log.name}: no unit could be read for {column}, so it was taken to be in {unit}. "
        f"If it is not, give --unit {name}=UNIT."
    )
    # The last alias is only the column's number.
    if unit and not found and ("," in column or any(log.aliases.get(column, ())[:-1]) or any(log.units.values())):
        note(unread)
    if not found or not unit or found == "-":
        return values
    converted = convert(values, found, unit)
    if converted is None:
        if not stated and column.endswith(")") and " " in found and not is_unit(found):
            note(unread)  # A remark in brackets, not a unit.
            return values
        raise InputError(
            f"{log.name}: {column!r} is in {found}, and the model's {name} is in {unit}; "
            f"{obstacle(found, unit)}. Correct the model's `unit`, or state the column's with --unit {name}=UNIT."
        )
    if converted is not values:
        note(f"{log.name}: {column} was converted from {found} to {unit}.")
    return converted
