"""Quality columns, in the several conventions of PLCs and historians."""

import re

import numpy as np
import polars as pl

from .cells import Kind, folded, split_unit
from .layout import Column
from .options import Source

_WORDS = (
    "quality|qualität|qualitaet|qual|status|statuscode|status code|validity|valid|is ?good|good|questionable|calidad"
)
_QUALITY_NAME = re.compile(rf"(?:(?P<tag>.*?)[ _.:/-]*(?:{_WORDS})|(?P<short>.+)[_.]q)")
_GOOD_WORDS = r"^(good|ok|valid|gut|normal|true|g$)"
_BAD_WORDS = r"^(bad|uncertain|questionable|invalid|schlecht|doubtful|suspect|error|fault|false|b$|u$)"


def quality_of(column: Column) -> str | None:
    """The folded name of the tag that a quality column speaks of: empty if it names none, None if it is no such column."""
    found = _QUALITY_NAME.fullmatch(folded(split_unit(column.name)[0] or column.name))
    return (found["tag"] or found["short"] or "") if found else None


def speaks_in_words(column: Column, only: bool = False) -> bool:
    known = column.cells.drop_nulls().unique().str.to_lowercase().str.contains(f"{_GOOD_WORDS}|{_BAD_WORDS}")
    return column.kind != Kind.NUMBER and bool(known.all() if only else known.any())


def good_rows(column: Column, source: Source) -> np.ndarray:
    """An empty cell raises no objection."""
    words = column.cells.str.to_lowercase()
    distinct = words.drop_nulls().unique().to_list()
    good = [word.lower() for word in source.options.good] or _good_codes(distinct, folded(column.name))
    if good is None:
        listed = ", ".join(sorted(distinct)[:6])
        raise source.error(
            f"it is not clear which of the codes in {column.label} ({listed}) mean good. Name them with --good."
        )
    return (words.is_in(pl.Series(good, dtype=pl.String).implode()) | words.is_null()).fill_null(True).to_numpy()


def _good_codes(distinct: list[str], name: str) -> list[str] | None:
    if "questionable" in name:
        return ["0", "false"]
    try:
        codes = {word: int(word, 16) if word.startswith("0x") else int(float(word)) for word in distinct}
    except (ValueError, OverflowError):
        good = [word for word in distinct if re.match(_GOOD_WORDS, word) or word in ("0", "192")]
        return good if good or all(re.match(_BAD_WORDS, word) for word in distinct) else None
    values = set(codes.values())
    if re.search("valid|good", name) or values == {1}:
        return [word for word, code in codes.items() if code == 1]
    if any(code < 0 or code >= 2**30 for code in values) or values <= {0}:  # OPC UA and PI: zero is good
        return [word for word, code in codes.items() if 0 <= code < 2**30]
    if any(code & 0xFF >= 128 for code in values):  # OPC Classic and WinCC: the top bit of the low byte
        return [word for word, code in codes.items() if code & 0xFF >= 128]
    return None
