"""What a user can tell the reader, and what the reader returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ...models import InputError, Series
from ...models.model_file import SECONDS
from .cells import split_unit

TIME_UNIT_SECONDS = SECONDS | {"ms": 1e-3}
TimeUnit = Literal["ms", "s", "min", "h", "d", "epoch-s", "epoch-ms", "serial"]


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """Each is a flag of the commands that read logs. None is needed unless the reader asks for it."""

    sample_time: float | None = None
    time_column: str | None = None
    tag_columns: Sequence[str] = ()
    time_unit: TimeUnit | None = None
    day_first: bool | None = None
    timezone: str | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    names: Sequence[str] = ()
    missing: Sequence[float] = ()
    good: Sequence[str] = ()
    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    start: str | None = None
    end: str | None = None
    exclude: Sequence[str] = ()
    max_gap: float | None = None
    merge: bool = False

    def __post_init__(self) -> None:
        for flag, value in (("--sample-time", self.sample_time), ("--max-gap", self.max_gap)):
            if value is not None and not (value > 0 and (flag == "--max-gap" or value < np.inf)):
                raise InputError(f"{flag} is {value:g}; give a positive number of seconds.")


@dataclass(frozen=True)
class Log(Series):
    """A series in time order, with no time twice."""

    name: str = ""
    time_unit: str | None = None  # of numeric times, if the file says
    units: Mapping[str, str] = field(default_factory=dict)
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)  # from further header rows
    bad: Mapping[str, np.ndarray] = field(default_factory=dict)  # rows that say a value is bad, not just absent
    breaks: np.ndarray | None = None  # rows that follow an excluded window
    from_historian: frozenset[str] = frozenset()  # columns that the service recorded itself

    def __getitem__(self, name: str) -> np.ndarray:
        """Also by an alias that only one column has."""
        known_as = [column for column, aliases in self.aliases.items() if name in aliases]
        return self.columns[known_as[0] if name not in self.columns and len(known_as) == 1 else name]

    @property
    def _separate_units(self) -> dict[str, str]:
        return {name: unit for name, unit in self.units.items() if not split_unit(name)[1]}

    def with_units_in_names(self) -> "Log":
        units = self._separate_units
        columns, bad = (
            {f"{n} [{units[n]}]" if n in units else n: v for n, v in table.items()}
            for table in (self.columns, self.bad)
        )
        return replace(self, columns=columns, bad=bad, units={name: split_unit(name)[1] for name in columns})

    def summary(self) -> dict[str, Any]:
        notes = list(self.notes)
        if any(self._separate_units.values()):
            notes.append(
                "Some units stood apart from their names, and a clean CSV has no place for them; --with-units keeps them."
            )
        if self.time_unit:
            notes.append(
                f"The time is in {self.time_unit}. If a model has another time unit, "
                f"read the result with --time-unit {self.time_unit}."
            )
        first, last = (
            np.datetime_as_string(self.time[[0, -1]], "s").tolist() if self.dated else self.time[[0, -1]].tolist()
        )
        tags = {
            name: {
                "unit": self.units.get(name, ""),
                "values": int(np.isfinite(values).sum()),
                "bad": int(self.bad[name].sum()),
            }
            for name, values in self.columns.items()
        }
        return {"rows": len(self.time), "from": first, "until": last, "tags": tags, "notes": notes}


class Source:
    """The file being read: it words errors and collects notes."""

    def __init__(self, label: str, options: LogOptions) -> None:
        self.label, self.options = label, options
        self.notes: list[str] = []

    def error(self, problem: str, line: int | None = None) -> InputError:
        return InputError(f"{self.label}{f', line {line}' if line else ''}: {problem}")

    def note(self, text: str) -> None:
        if f"{self.label}: {text}" not in self.notes:
            self.notes.append(f"{self.label}: {text}")
