"""From a file's bytes to a table of text cells."""

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from ...common.errors import suggest
from ...common.files import marked_encoding, read_bytes
from .cells import VALUE_KINDS, Kind, kind_of, tidy
from .limits import MAX_BYTES, check_size, check_workbook
from .matlab import read_matlab
from .options import Source

_MAX_LINE = 2**20
SAMPLE_ROWS = 400
_NO_DATA = re.compile(rb'[ \t;,|"\n]*')
_DELIMITERS = ("\t", ";", "|", ",")
_WIDE_SPACES, _SPACES, _NOTHING = r"\s{2,}|\t", r"\s+", "\x1f"


@dataclass
class Cells:
    """`head` is the first rows as lists, for finding the header; `frame` is all rows, with their `line`."""

    head: list[list[str]]
    frame: pl.DataFrame
    delimiter: str = ""
    headed: bool = False  # the format itself says that the first row is the header


def read_cells(path: Path, source: Source) -> Cells:
    content = read_bytes(path, MAX_BYTES)
    try:
        if content.startswith(b"PAR1"):
            table = pl.scan_parquet(content)
            check_size(table.select(pl.len()).collect().item(), len(table.collect_schema()), source)
            return _from_frame(table.collect(), source, headed=True)
        # Version 4 has no signature, and `save -ascii` writes text under the same suffix.
        if (content.startswith(b"MATLAB ") or path.suffix.lower() == ".mat") and b"\x00" in content[:256]:
            return _from_frame(read_matlab(content, source), source, headed=True)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _from_frame(_worksheet(content, source), source, headed=False)
        return _from_text(_as_utf8(content, source), source)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, csv.Error) as error:
        reason = str(error).strip().splitlines()[0][:120]
        raise source.error(
            f"it cannot be read as a table ({reason}). Look for a stray quote, or export it again."
        ) from None


def _worksheet(content: bytes, source: Source) -> pl.DataFrame:
    import fastexcel

    check_workbook(content, source)
    try:
        book, wanted = fastexcel.read_excel(content), source.options.sheet
        if wanted is not None and wanted not in book.sheet_names:
            raise source.error(f"it has no sheet {wanted!r}. {suggest(wanted, book.sheet_names)}")
        frames = {name: _sheet_as_text(book, name) for name in ([wanted] if wanted else book.sheet_names)}
    except fastexcel.FastExcelError as error:
        raise source.error(
            f"it cannot be read as a workbook ({str(error).splitlines()[0]}). Save it again as xlsx or CSV."
        ) from None
    # A sheet of notes has no numbers to speak of.
    counts = {
        name: sum(kind_of(cell or "") in VALUE_KINDS for row in frame.head(200).rows() for cell in row)
        for name, frame in frames.items()
    }
    numeric = [name for name, count in counts.items() if count > max(counts.values()) / 10]
    if len(numeric) > 1:
        raise source.error(f"it has several sheets with data ({', '.join(numeric)}). Choose one with --sheet.")
    return frames[numeric[0]] if numeric else pl.DataFrame()


def _sheet_as_text(book: Any, name: str) -> pl.DataFrame:
    text, numbers = (
        book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind).to_polars() for kind in ("string", "float")
    )
    columns = []
    for words, values in zip(text, numbers):
        # As text, the library rounds to nine decimals. A trailing zero marks 1.234 as no thousand.
        exact = values.cast(pl.String).str.replace(r"^(-?\d+\.\d{3})$", "${1}0").str.replace(r"\.0$", "")
        is_number = values.is_not_null() & words.cast(pl.Float64, strict=False).is_not_null()
        # A cell that holds only a time of day comes on the spreadsheet's day zero.
        columns.append(exact.zip_with(is_number, words.str.replace(r"^1899-12-3[01] ", "")))
    return pl.DataFrame(columns)


def _from_frame(frame: pl.DataFrame, source: Source, headed: bool) -> Cells:
    check_size(frame.height, frame.width, source)
    if frame.is_empty():
        raise source.error("it holds no rows.")
    columns = []
    for index, (name, dtype) in enumerate(frame.schema.items()):
        values = frame[name]
        if dtype == pl.Duration:
            values, name = values.dt.total_microseconds() / 1e6, f"{name} [s]"
        elif dtype.is_nested() or dtype == pl.Binary:
            values = pl.Series([None] * len(frame), dtype=pl.String)
        text = values.cast(pl.String).alias(str(index))
        columns.append(pl.concat([pl.Series(str(index), [name]), text]) if headed else text)
    table = pl.DataFrame(columns)
    head = [[tidy(cell or "") for cell in row] for row in table.head(SAMPLE_ROWS).rows()]
    return Cells(head, table.with_row_index("line", 1), headed=headed)


def _as_utf8(content: bytes, source: Source) -> bytes:
    encoding = source.options.encoding or marked_encoding(content)
    if encoding is None and not content.isascii():
        try:
            content.decode()
        except UnicodeDecodeError:
            encoding = _code_page(content)
            source.note(f"read as {encoding}; if names look wrong, give --encoding.")
    if encoding:
        try:
            content = codecs.decode(content, encoding).encode()
        except (LookupError, AttributeError, ValueError) as error:
            raise source.error(
                f"it cannot be read as {encoding} ({error}). Give the right one with --encoding."
            ) from None
    content = content.replace(codecs.BOM_UTF8, b"").rstrip(b"\x00\x1a")
    if b"\x00" in content:
        raise source.error("it is not text, a workbook or Parquet: it holds zero bytes. Export it as CSV.")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _code_page(content: bytes) -> str:
    """A few lone signs such as ° or ä say too little for a detector; whole words of another script do."""
    sample = b"\n".join([line for line in content[: 2**20].splitlines() if not line.isascii()][:200])
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        from charset_normalizer import from_bytes

        pages = ["cp1251", "cp1252", "cp1250", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950", "cp850"]
        words = b" ".join(word for word in re.split(rb"[\t;,\r\n]", sample) if not word.isascii())
        if best := from_bytes(words, cp_isolation=pages).best():
            return best.encoding
    return "cp1252"


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter in (_SPACES, _WIDE_SPACES):
        line, delimiter = re.sub(rf'("[^"]*")|{delimiter}', lambda found: found[1] or "\t", line.strip()), "\t"
    return [tidy(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _delimiter(lines: list[str]) -> str:
    """The one under which most cells are values; of equals, the one least likely to occur by chance."""
    filled = [line for line in lines if line.strip() and not line.startswith("#")]
    body = [line for line in filled[len(filled) // 3 :] if re.search(r"\d", line)][:60]

    def score(delimiter: str) -> float:
        rows = [_split(line[:2000], delimiter) for line in body]
        if sum(len(row) > 1 for row in rows) < 0.6 * len(rows):
            return -1
        cells = [cell for row in rows for cell in row[:50]]
        # A cell of text is fine; one that still holds several values is not.
        unsplit = sum(kind_of(cell) == Kind.TEXT and bool(re.search(r"\d[\s;,|]+[-+]?\d", cell)) for cell in cells)
        unsplit += sum(
            kind_of(cell) == Kind.DATE and bool(re.search(r":\d\d\S*( [AP]M)?[\s;,|]+-?\d(?!\d{3}$)", cell))
            for cell in cells
        )
        return round(1 - unsplit / len(cells), 1)

    if not body:
        return ","
    one_column = all(kind_of(line.strip().strip('"')) == Kind.NUMBER for line in body)
    if (
        one_column
        and kind_of(filled[0].strip()) == Kind.TEXT
        and not re.search(r"[,;\t]| {2}", filled[0])
        and " " not in body[0].strip()
        and not body[0].startswith("\t")
    ):
        return _NOTHING
    best = max((*_DELIMITERS, _WIDE_SPACES, _SPACES), key=score)
    if best == _WIDE_SPACES and len({len(_split(line, best)) for line in body}) > 1:
        best = _SPACES
    return best if score(best) > 0 else _NOTHING


def _first_lines(content: bytes, skip_empty: bool) -> tuple[list[str], list[int], int]:
    """Also their numbers, and where the last begins. A run of empty rows may count as one: it shows no dialect."""
    lines, numbers, start, number = list[str](), [], 0, 1
    while True:
        if skip_empty and (blank := _NO_DATA.match(content, start)):
            run = content.count(b"\n", start, blank.end())
            if run > 2:
                start, number = content.rfind(b"\n", 0, content.rfind(b"\n", 0, blank.end())) + 1, number + run - 1
        end = content.find(b"\n", start)
        lines.append(content[start : end if end >= 0 else len(content)][:_MAX_LINE].decode(errors="replace"))
        numbers.append(number)
        if end < 0 or len(lines) == SAMPLE_ROWS or (start > 4 * _MAX_LINE and len(lines) > 50):
            return lines, numbers, start
        start, number = end + 1, number + 1


def _from_text(content: bytes, source: Source) -> Cells:
    lines, numbers, last_start = _first_lines(content, skip_empty=True)
    if not content.strip():
        raise source.error("the file is empty.")
    if max(map(len, lines)) > _MAX_LINE // 8:
        raise source.error(f"a line is over {_MAX_LINE // 8:,} characters long, so this is no log. Check the file.")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0])
    delimiter = declared[1] if declared and declared[1].isascii() else _delimiter(lines)
    if delimiter == _NOTHING:  # In a table of one column, an empty row is a sample.
        lines, numbers, last_start = _first_lines(content, skip_empty=False)
    rows = _join_quoted(lines, delimiter)
    head = [[] if (declared and not number) else _split(row, delimiter) for number, row in enumerate(rows)]
    width = Counter(len(row) for row in head[len(head) // 3 :] if any(row)).most_common(1)
    widest = max(map(len, head))
    later_lines = content.count(b"\n", last_start)
    check_size(len(lines) - 1 + later_lines, widest, source)
    # The first rows are split already, and titles among them may hold stray quotes; the library takes the rest.
    rest = content[last_start:] if later_lines else b""
    first = head[:-1] if rest else head
    schema = dict.fromkeys(map(str, range(widest + 1)), pl.String)
    frames = [pl.DataFrame([row + [None] * (widest + 1 - len(row)) for row in first], schema, orient="row")]
    if rest.strip():
        frames.append(_parse(rest, delimiter, schema))
    frame = pl.concat(frames).with_row_index("line", numbers[-1] - len(lines) + 1)
    if numbers[-1] > len(lines):
        frame = frame.with_columns(frame["line"].scatter(range(len(first)), numbers[: len(first)]))
    last = _split(content[content.rfind(b"\n") + 1 :].decode(), delimiter)
    if (
        width
        and 1 < len(last) < width[0][0]
        and all(len(row) >= width[0][0] for row in head[len(head) // 3 : -1] if any(row))
    ):
        source.note("the last line is cut short, and was left out.")
        frame = frame.head(-1)
    return Cells(
        first[: len(frame)], frame, delimiter if delimiter in _DELIMITERS else " " if delimiter != _NOTHING else ""
    )


def _join_quoted(lines: list[str], delimiter: str) -> list[str]:
    """A quoted cell may hold line breaks. Its row is joined, and blank rows keep the line numbers."""
    rows = list(lines)
    for start, line in enumerate(lines):
        if line.count('"') % 2 and rows[start] and re.search(rf'(^|{re.escape(delimiter)})"[^"]*$', line):
            end = next((i for i in range(start + 1, min(start + 50, len(lines) - 1)) if lines[i].count('"') % 2), None)
            if end:
                rows[start : end + 1] = [" ".join(lines[start : end + 1])] + [""] * (end - start)
    return rows


def _parse(content: bytes, delimiter: str, schema: dict) -> pl.DataFrame:
    if delimiter in (_SPACES, _WIDE_SPACES):
        lines = pl.read_csv(content, has_header=False, separator=_NOTHING, quote_char=None, schema={"0": pl.String})
        spaced = lines["0"].str.strip_chars().str.replace_all(rf'("[^"]*"|\S)(?:{delimiter})', "$1\t")
        content, delimiter = "\n".join(spaced.fill_null("")).encode(), "\t"
    return pl.read_csv(
        io.BytesIO(content),
        has_header=False,
        separator=delimiter,
        schema=schema,
        truncate_ragged_lines=True,
        missing_columns="insert",
    )
