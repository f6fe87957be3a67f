"""A file that holds several tables, one below the other, such as one for each vessel."""

import re
from dataclasses import replace

import polars as pl

from .cells import Kind, is_time_name, kind_of, tidy
from .files import SAMPLE_ROWS, Cells
from .options import Source

_TITLE = re.compile(r"\[([^\[\]]+)\]")
_JUDGED = 12  # cells of a row


def split_sections(cells: Cells, source: Source) -> list[tuple[str, Cells]]:
    """Each table with its title. A new one begins where a title in brackets or another header follows data."""
    frame = cells.frame
    cuts = [0] if cells.headed else _cuts(frame)
    if len(cuts) == 1:
        return [("", cells)]
    sections = []
    for number, (begin, end) in enumerate(zip(cuts, [*cuts[1:], len(frame)]), 1):
        part = frame[begin:end]
        head = [_cells(row) for row in part.head(SAMPLE_ROWS).drop("line").rows()]
        width = max(map(len, head))
        first = next((index for index, row in enumerate(head) if _is_data(row)), len(head))
        dated = first < len(head) and Kind.DATE in map(kind_of, head[first][:2])
        if begin and not (first < len(head) and (dated or any(map(_names_time, head[:first])))):
            source.note(
                f"lines {part['line'][0]} to {part['line'][-1]} are no table of times and numbers, and were left out."
            )
            continue
        while first and _is_sample(head[first - 1]):
            first -= 1
        above = [row for row in head[:first] if row]
        if width == frame.width - 1 > max(map(len, cells.head)):
            raise source.error("this table is wider than the first. Put it in a file of its own.", part["line"][0])
        titles = [row[0].strip("[]") for row in above if len(row) == 1]
        # Empty cells at the end of a row still count as fields.
        fields = max(map(len, [*above[-1:], *head[first:]]), default=0)
        head[first:] = [row + [""] * (fields - len(row)) if row else row for row in head[first:]]
        sections.append((titles[-1] if titles else f"section {number}", replace(cells, head=head, frame=part)))
    return sections


def _cuts(frame: pl.DataFrame) -> list[int]:
    table = frame.drop("line")
    wordy = table.with_row_index("row")
    for name in table.columns[:_JUDGED]:
        wordy = wordy.filter(~pl.col(name).str.contains(r'^[\s"]*[-+]?\d').fill_null(False))
    wordy = wordy.filter(pl.any_horizontal(pl.col(table.columns[:2]).str.len_bytes() > 0))
    cuts, header, searched = [0], list[str](), 0
    for index, *raw in wordy.iter_rows():
        row = _cells(raw)
        titled = len(row) == 1 and _TITLE.fullmatch(row[0])
        if titled and index + 1 < len(table) and _is_data(_cells(table.row(index + 1))):
            continue
        if not (titled or _names_time(row)):
            continue
        begin, blank = index, None
        while begin > searched and not _is_sample(above := _cells(table.row(begin - 1))):
            begin -= 1
            blank = blank if above else begin
        # One row with a date and a number may be a title; two rows are a table.
        follows_data = begin > max(searched, 1) and _is_sample(_cells(table.row(begin - 2)))
        follows_data = follows_data and any(_is_data(_cells(table.row(i))) for i in range(begin - 1, searched - 1, -1))
        if follows_data and not (row == header and index - begin <= (blank is not None)):
            cuts.append(begin if blank is None else blank)
        header, searched = header if titled else row, index
    return cuts


def _cells(raw: tuple | list) -> list[str]:
    row = [tidy(cell or "").strip('"') for cell in raw]
    while row and not row[-1]:
        row.pop()
    return row


def _names_time(row: list[str]) -> bool:
    filled = [cell for cell in row[:_JUDGED] if cell]
    timely = any(is_time_name(cell.lstrip("_")) or cell == "X_Value" for cell in filled)
    return timely and len(filled) > 1 and all(kind_of(cell) == Kind.TEXT for cell in filled)


def _is_sample(row: list[str]) -> bool:
    """Data, or a time whose values are all empty."""
    return _is_data(row) or (bool(row) and all(kind_of(cell) in (Kind.DATE, Kind.CLOCK) for cell in row))


def _is_data(row: list[str]) -> bool:
    kinds = [kind_of(cell) for cell in row[:_JUDGED] if cell]
    timed = Kind.DATE in kinds or Kind.CLOCK in kinds
    return len(kinds) > 1 and (kinds[0] == Kind.NUMBER or (timed and (Kind.NUMBER in kinds or Kind.MISSING in kinds)))
