"""Trailing rows that are no data: remarks, totals and averages."""

import re

import polars as pl

from .cells import Kind, kind_of
from .options import Source

_SUMMARY = re.compile(
    r"(?i)(?<![^\W\d])((sub|grand ?)?totals?|sum(me|ma|mary)?|somme|gesamt|mean|average|avg|mittel(wert)?|moyenne|media"
    r"|median|promedio|min(imum)?|max(imum)?|std|stdev|deviation|variance|range|count|anzahl|rows|records|samples)(?![^\W\d])"
)


def without_footer(body: pl.DataFrame, key: int | None, source: Source) -> pl.DataFrame:
    """`key` is a column with a value in every row of data. A row that has data but a damaged key stays."""
    if key is None:
        return body
    table = body.drop("line")[:, :12]
    usual = [{kind_of(cell or "") for cell in column.head(max(len(body) // 2, 1)).head(50)} for column in table]

    def odd(row: tuple) -> bool:
        kinds = [kind_of(cell or "") for cell in row]
        labelled = kinds[0] == Kind.TEXT and Kind.TEXT not in usual[0]
        unkeyed = kinds[key] not in usual[key] and (kinds[key] == Kind.TEXT or Kind.NUMBER not in usual[key])
        remark = not any(row[1:]) and len(row) > 2 and str(row[0])[0].isalpha() and str(table[0, 0])[0].isdigit()
        return labelled or unkeyed or remark

    first = len(body)
    while first > max(len(body) - 50, 0) and odd(table.row(first - 1)):
        first -= 1
    measured = [index for index, kinds in enumerate(usual) if Kind.NUMBER in kinds]
    end = first
    for index in range(first, len(body)):
        apart = index > end or (index > 0 and body["line"][index] - body["line"][index - 1] > 1)
        if _looks_like_data(table.row(index), table.head(end), measured, key, apart):
            end = index + 1
    if (count := len(body) - end) and not str(table.row(-1)[0]).startswith("$RT_"):
        source.note(f"{count} footer line{'s' * (count > 1)} from line {body['line'][end]} on left out.")
    return body.head(end)


def _looks_like_data(row: tuple, above: pl.DataFrame, measured: list[int], key: int, apart: bool) -> bool:
    """`apart`: a blank line or a remark stands between the row and the data."""
    filled = [index for index in measured if kind_of(row[index] or "") in (Kind.NUMBER, Kind.MISSING)]
    label = " ".join(cell for cell in row[: max(key, 1) + 1] if cell and kind_of(cell) == Kind.TEXT)
    if not filled or _SUMMARY.search(label) or str(row[0]).startswith("$RT_"):
        return False
    if re.search(r"\d\D+\d", label):  # A damaged time.
        return True
    if label and (apart or len(filled) * 2 < len(measured)):
        return False
    return not all(_sums_up(row[index], above[:, index]) for index in filled)


def _sums_up(cell: str, column: pl.Series) -> bool:
    """Whether the cell is the column's sum or mean, to the digits that it shows."""
    values = pl.concat([column, pl.Series([cell])]).str.replace(",", ".").cast(pl.Float64, strict=False)
    stated, values = values[-1], values.head(-1).drop_nulls()
    if stated is None or values.n_unique() < 2:
        return False
    rounding = 0.5 * 10.0 ** -len(cell.replace(",", ".").partition(".")[2])
    return any(abs(total - stated) <= rounding for total in (values.sum(), values.sum() / len(values)))
