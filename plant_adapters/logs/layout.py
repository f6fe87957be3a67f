"""Which rows of a table are titles, names, units, data and footers."""

import re
from collections import Counter
from dataclasses import dataclass, field

import polars as pl

from .cells import VALUE_KINDS, Kind, is_time_name, kind_of
from .files import Cells
from .footers import without_footer
from .header_block import read_header_block, states_step
from .options import Source
from .units import share_of_units, unit_in_header


@dataclass
class Column:
    name: str  # empty if the file gives none
    cells: pl.Series  # trimmed text; null where empty
    position: int
    unit: str = ""
    aliases: list[str] = field(default_factory=list)
    is_clock: bool = False  # a header block says that it holds the time
    step: tuple[float, float] | None = None  # its first time and its time step, in seconds, from a header block

    def __post_init__(self) -> None:
        filled = self.cells.drop_nulls()
        kinds = Counter(map(kind_of, filled.gather_every(len(filled) // 100 + 1)))
        kinds.pop(Kind.MISSING, None)
        values = {kind: kinds[kind] for kind in VALUE_KINDS if kinds[kind]}
        self.kind = max(values, key=values.__getitem__) if sum(values.values()) > 0.15 * kinds.total() else Kind.TEXT
        self.kind = self.kind if kinds else Kind.MISSING if len(filled) else Kind.EMPTY

    @property
    def label(self) -> str:
        return self.name or f"column {self.position + 1}"


def find_columns(cells: Cells, source: Source) -> tuple[list[Column], pl.Series]:
    """The data's columns, and each row's line in the file."""
    first, key = (1, None) if cells.headed else _first_data_row(cells.head, source)
    preamble = [row for row in cells.head[:first] if any(row)]
    trimmed = pl.exclude("line").str.strip_chars(' \t\u00a0"').replace("", None)
    body = cells.frame.slice(first).with_columns(trimmed)
    filled = pl.any_horizontal(pl.exclude("line").is_not_null())
    # In a table of one column, a blank line is a sample that is missing.
    single = max(map(len, cells.head[first:]), default=0) == 1
    body = body.filter(filled | (single & filled.cum_max(reverse=True)))
    comment = pl.col("0").fill_null("").str.contains(r"^(#+[^A-Z#]|//)")
    # Beside values, ##### is a cell that was too narrow for a spreadsheet to show.
    rule = pl.col("0").fill_null("").str.contains("^##+$") & pl.all_horizontal(pl.exclude("line", "0").is_null())
    body = body.filter(~(comment | rule))
    width = Counter(len(row) for row in cells.head[first:] if any(row)).most_common(1)
    block = read_header_block(preamble, width[0][0] if width else 0)
    names, units, others = _header(block.rest, width[0][0] if width else 0, cells.delimiter == " ")
    if names:  # Exports that were pasted together repeat their header.
        repeats = pl.all_horizontal(pl.col(str(i)).eq_missing(name) for i, name in enumerate(names[:2]) if name)
        body = body.filter(~repeats) if any(names[:2]) else body
    names = block.names or names
    body = without_footer(body, key, source)
    if body.is_empty():
        raise source.error("it has no rows of data.")
    used = [index for index in range(body.width - 1) if body[str(index)].null_count() < len(body)]
    if source.options.names:
        names, units, others = list(source.options.names), [], []
    positions = _positions(names, used, body, cells, source) if names else {index: index for index in used}

    def at(row: list[str], index: int | None) -> str:
        return row[index] if index is not None and index < len(row) else ""

    columns = []
    for position, index in positions.items():
        name = at(names, index)
        unit = unit_in_header(name, at(units, index))
        if name or position in used:
            columns.append(Column(name, body[str(position)], position, unit, [at(row, index) for row in others]))
    for column in columns:
        column.unit = column.unit or block.units.get(column.position, "")
        column.is_clock, column.step = column.position in block.clocks, block.steps.get(column.position)
    if block.clocks:  # Such a writer names its columns for times and comments even when it leaves them empty.
        columns = [column for column in columns if column.kind != Kind.EMPTY]
    return columns, body["line"]


def _first_data_row(head: list[list[str]], source: Source) -> tuple[int, int]:
    """Also the key column: one that holds a value in every row of data, and so tells them from titles."""
    kinds = {number: [kind_of(cell) for cell in row[:12]] for number, row in enumerate(head) if any(row)}
    kinds = {n: row for n, row in kinds.items() if set(row) & set(VALUE_KINDS) or head[n] not in head[:n]}
    valued = [n for n, row in kinds.items() if set(row) & set(VALUE_KINDS)]
    numeric = [kinds[n] for n in [n for n in valued if not states_step(head[n])] or valued]
    if not numeric:
        raise source.error("it has no rows of numbers. Check that this is the right file.")
    body = numeric[len(numeric) // 2 :]
    counts = Counter((index, kind) for row in body for index, kind in enumerate(row) if kind in VALUE_KINDS)
    most = max(counts.values())
    key, kind = min(
        (pair for pair, n in counts.items() if n >= 0.8 * most), key=lambda pair: (pair[1] == Kind.NUMBER, pair[0])
    )
    width = Counter(map(len, body)).most_common(1)[0][0]
    fits = [(number, len(row) > max(key, width // 2 - 1) and row[key] == kind) for number, row in kinds.items()]
    if sum(row[0] == Kind.EMPTY for row in body) * 2 > len(body):  # Then a row with a label there is no data.
        fits = [(number, fit and kinds[number][0] != Kind.TEXT) for number, fit in fits]
    if kind == Kind.NUMBER:  # With no time to show it, a row of NaN is still a sample.
        fits = [(number, fit or _is_gap(head[number], kinds[number])) for number, fit in fits]
    # A title can look like data, but hardly three in a row; what precedes the first such run and fits is data too.
    run = next((i for i in range(len(fits)) if all(fit for _, fit in fits[i : i + 3])), None)
    run = next(i for i, (_, fit) in enumerate(fits) if fit) if run is None else run
    while run and _could_be_data(kinds[fits[run - 1][0]], key, body[0]):
        run -= 1
    return fits[run][0], key


def _is_gap(row: list[str], kinds: list[Kind]) -> bool:
    return Kind.TEXT not in kinds and any(re.fullmatch(r"(?i)#?n/?an?|bad data|i/o timeout", cell) for cell in row)


def _could_be_data(row: list[Kind], key: int, example: list[Kind]) -> bool:
    pairs = [(kind, usual) for kind, usual in zip(row, example) if usual in VALUE_KINDS]
    agreeing = sum(kind == usual for kind, usual in pairs)
    keyed = key < len(row) and row[key] != Kind.TEXT
    return (
        len(row) == len(example)
        and agreeing > 0
        and (keyed or agreeing == len(pairs) - 1 > 1)
        and agreeing + sum(k in (Kind.EMPTY, Kind.MISSING) for k, _ in pairs) >= len(pairs) - 1
    )


def _header(preamble: list[list[str]], width: int, spaced: bool) -> tuple[list[str], list[str], list[list[str]]]:
    """Names, units and any further rows, from the full-width rows just above the data."""
    block: list[list[str]] = []
    for row in reversed(preamble):
        row = [re.sub(r"^#\s*", "", row[0]), *row[1:]][spaced and row[0] == "#" :]
        row = _rejoin_units(row) if spaced else row
        filled = sum(map(bool, row))
        if row and all(re.fullmatch(r"[-=_ ]*", cell) for cell in row):
            continue
        title = filled == 1 and width > 1 and bool(row[0])
        if title or (filled * 2 < min(width, 12) and len(row) < width):
            if block:
                break
            continue
        block.insert(0, row)
    if not block:
        return [], [], []

    def timely(row: list[str]) -> bool:
        return any(map(is_time_name, row[:4]))

    def unit_share(index: int) -> float:
        # A row that names the time is the names, unless they stand above it: TS and seconds are units too.
        named_above = any(map(timely, block[:index]))
        share = share_of_units(block[index], below_names=named_above)
        bracketed = sum(cell[0] in "[(" for cell in block[index] if cell) * 2 > sum(map(bool, block[index]))
        return 1 if bracketed else share if named_above or not timely(block[index][:1]) else 0

    shares = {index: share for index in reversed(range(1, len(block))) if (share := unit_share(index))}
    units = block[max(shares, key=shares.__getitem__)] if shares else []
    rows = [row for row in block if row is not units]
    distinct = [row for row in rows if len({cell for cell in row if cell}) * 2 > sum(map(bool, row))] or rows
    most = min(max(sum(map(bool, row)) for row in distinct), width)  # A title may have more cells than the table.
    fullest = [row for row in distinct if sum(map(bool, row)) >= most - 1]
    names = next((row for row in fullest if timely(row) and Kind.DATE not in map(kind_of, row[:4])), fullest[-1])
    return names, units, [row for row in rows if row is not names]


def _rejoin_units(row: list[str]) -> list[str]:
    joined: list[str] = []
    for cell in row:
        if joined and cell[:1] in ("[", "(") and joined[-1][-1:] not in ("]", ")"):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _positions(
    names: list[str], used: list[int], body: pl.DataFrame, cells: Cells, source: Source
) -> dict[int, int | None]:
    """Which name each field has. Where rows and header differ in length, only a certain reading is accepted."""
    count = len(names)
    extra = used[-1] + 1 - count
    if extra <= 0 and cells.delimiter != " ":
        return {index: index for index in range(min(count, body.width - 1))}
    last = body[str(used[-1])]
    remedy = "Correct it, or name the fields with --names."
    if cells.delimiter == " " and last.null_count():
        line = body["line"].filter(last.is_null() if last.null_count() * 2 < len(body) else last.is_not_null())[0]
        raise source.error(
            "it has not as many fields as the other lines, and spaces cannot show which is empty. Write NA for a missing value.",
            line,
        )
    if extra == 0:
        return {index: index for index in range(count)}
    mismatch = f"the rows have {used[-1] + 1} fields and the header has {count}"
    if extra < 0:
        raise source.error(f"{mismatch}. {remedy}")
    empty = [index for index in range(used[-1]) if index not in used]
    if len(empty) == extra and last.null_count() * 2 < len(body):
        source.note(f"{mismatch}; field {', '.join(str(i + 1) for i in empty)} is always empty, and was skipped.")
        return {position: index for index, position in enumerate(used)}
    lead = [kind_of(body[str(index)][0] or "") for index in range(extra + 1)]
    if lead[0] == Kind.DATE and lead[1] == Kind.CLOCK and Kind.NUMBER not in lead:
        return {0: 0} | dict.fromkeys(range(1, extra + 1)) | {extra + index: index for index in range(1, count)}
    hint = " A decimal comma in a file with commas between its fields needs quotes." * (cells.delimiter == ",")
    line = body["line"].filter(body[str(count)].is_not_null() | last.is_not_null())[0]
    raise source.error(f"it has more fields than the header's {count}.{hint} {remedy}", line)
