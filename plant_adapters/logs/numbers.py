"""Columns of text as numbers: decimal marks, thousands marks, and words that mean no value."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from .cells import TRUTH_WORDS, Kind
from .layout import Column
from .options import Source

_MARKS = {"point": (".", ","), "comma": (",", ".")}
# 1,234 and 1.234 can each be read two ways. Any other shape shows which mark is the decimal one.
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"


def _grammar(decimal: str) -> str:
    mark, group = (f"[{sign}]" for sign in _MARKS[decimal])
    return rf"^[-+]?((\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?$"


def _normalised(column: Column) -> pl.Series:
    """Signs, spaces and a unit that every value carries are dealt with; the two marks are left."""
    cells = column.cells
    if not cells.str.contains(r"[^0-9.,eE+-]|[0-9]-$").any():
        return cells
    cells = cells.str.normalize("NFKC") if cells.str.contains("[０-９]").any() else cells
    cells = cells.str.replace(r"^([-+−]) +", "$1")
    cells = cells.str.replace(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", "-$1$2")
    cells = (
        cells.str.replace("−", "-", literal=True).str.replace(r"^'", "").str.replace(r"(\d)[dD]([-+]\d+)$", "${1}e$2")
    )
    cells = cells.str.replace_all(r"(\d)[ \u00a0\u202f\u2009'’](\d{3})", "$1$2").str.replace_all(
        r"(\d)[ \u00a0\u202f\u2009'’](\d{3})", "$1$2"
    )
    suffix = r"^([-+]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s*([%°µ\p{L}][\w/%³²]*)$"
    units = (
        cells.filter(cells.cast(pl.Float64, strict=False).is_null() & ~cells.str.contains(_grammar("comma")))
        .str.extract(suffix, 2)
        .drop_nulls()
    )
    if units.n_unique() == 1 and len(units) == cells.str.contains(r"^[-+]?[.,]?\d").sum():
        column.unit, cells = column.unit or units[0], cells.str.replace(suffix, "$1")
    return cells


class Numbers:
    """A column's own values decide its decimal mark; where they cannot, the rest of the file does."""

    def __init__(self, columns: Sequence[Column], lines: pl.Series, delimiter: str, source: Source) -> None:
        self._lines, self._delimiter, self._source = lines, delimiter, source
        self._cells: dict[int, pl.Series] = {}
        self._shown: dict[int, set[str]] = {}
        for column in columns:
            if column.kind not in (Kind.DATE, Kind.CLOCK):
                self._cells[column.position] = cells = (
                    _normalised(column) if column.kind == Kind.NUMBER else column.cells
                )
                self._shown[column.position] = self._marks_shown(cells)
        self._guessed = ""
        self._in_file = set().union(*self._shown.values())

    @staticmethod
    def _marks_shown(cells: pl.Series) -> set[str]:
        # The first rows usually settle it, unless a later cell has a mark that could speak for the other.
        for decimal, mark, rival in (("point", "[.]", ","), ("comma", ",", "[.]|,.*,")):
            telling = rf"^[-+]?(0?{mark}\d+|\d+{mark}(\d\d?|\d{{4,}}))$"
            if cells.head(200).str.contains(telling).any() and not cells.str.contains(rival).any():
                return {decimal}
        point, comma = (cells.str.contains(_grammar(decimal)) for decimal in _MARKS)
        return {decimal for decimal, only in (("point", point & ~comma), ("comma", comma & ~point)) if only.any()}

    def _decimal(self, column: Column) -> set[str]:
        cells, shown = self._cells[column.position], self._shown[column.position]
        if self._source.options.decimal:
            return {self._source.options.decimal}
        if len(shown) == 1:
            return shown
        open_rows = cells.str.contains(_EITHER).fill_null(False)
        if not open_rows.any():
            return shown or {"point"}
        example = cells.filter(open_rows)[0]
        if not shown and len(self._in_file) == 1:
            return self._in_file
        if not shown and not self._in_file:
            small_whole = cells.str.contains(r"^[-+]?[1-9]\d\d$").any()
            if "." in example and self._delimiter != ";":
                return {"point"}
            if "," in example and self._delimiter == ";" and not small_whole:
                self._guessed = self._guessed or f"{example} in {column.label}"
                self._source.note(
                    f"numbers like {self._guessed} were read with a decimal comma; if not, give --decimal point."
                )
                return {"comma"}
        raise self._source.error(
            f"{example} in {column.label} could hold a decimal mark or a thousands mark. Give --decimal point or --decimal comma.",
            self._lines.filter(open_rows)[0],
        )

    def values(self, column: Column) -> np.ndarray:
        """NaN where a cell is empty or is no number."""
        cells, result = self._cells.get(column.position, column.cells), None
        for decimal in self._decimal(column) if column.position in self._cells else ("point",):
            mark, group = _MARKS[decimal]
            text = cells
            if cells.str.contains(group, literal=True).any():
                text = pl.select(
                    pl.when(cells.str.contains(_grammar(decimal))).then(cells.str.replace_all(group, "", literal=True))
                ).to_series()
            parsed = (text if mark == "." else text.str.replace(mark, ".", literal=True)).cast(pl.Float64, strict=False)
            result = parsed if result is None else result.fill_null(parsed)
        assert result is not None
        if result.null_count() > cells.null_count():
            result = result.fill_null(
                cells.str.to_lowercase().replace_strict(TRUTH_WORDS, default=None, return_dtype=pl.Float64)
            )
            stray = result.is_null() & cells.str.contains(r"^[-+]?[\d.,]*\d[.,]\d[\d.,]*$")
            if self._source.options.decimal and stray.any():
                problem = f"{cells.filter(stray)[0]} in {column.label} is no number with a decimal {self._source.options.decimal}."
                raise self._source.error(f"{problem} Check --decimal.", self._lines.filter(stray)[0])
        values = result.to_numpy(writable=True)
        values[np.isinf(values) | np.isin(values, self._source.options.missing)] = np.nan
        return values
