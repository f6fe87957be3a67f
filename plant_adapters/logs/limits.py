"""How large a log may be. Each format is measured before it is unpacked, since that could exhaust the memory."""

import io
import re
import zipfile
import zlib

from .options import Source

MAX_BYTES = 2**31
MAX_COLUMNS = 5000
MAX_CELLS = 4 * 10**8


def check_size(rows: int, columns: int, source: Source) -> None:
    if columns > MAX_COLUMNS:
        raise source.error(f"it has over {MAX_COLUMNS:,} columns. Export fewer tags.")
    if rows * columns > MAX_CELLS:
        raise source.error(f"as one table it would have over {MAX_CELLS:,} cells. Export fewer tags or a shorter time.")


def check_workbook(content: bytes, source: Source) -> None:
    """By the extent that each sheet of an xlsx file declares."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as book:
            if sum(part.file_size for part in book.infolist()) > MAX_BYTES:
                raise source.error(f"unpacked, it has over {MAX_BYTES // 2**30} GiB. Export it as CSV, or in parts.")
            sheets = [name for name in book.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)]
            starts = [book.open(name).read(4096) for name in sheets]
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError):
        return  # The workbook's reader says what is wrong.
    for start in starts:
        if corner := re.search(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', start):
            columns = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(corner[1])))
            if int(corner[2]) * columns > MAX_CELLS:  # Formatting alone can make a small sheet wide.
                check_size(int(corner[2]), columns, source)
