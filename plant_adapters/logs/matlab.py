"""The variables of a MATLAB file as the columns of one table."""

import io
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from ...common.errors import suggest
from .limits import check_size
from .options import Source


def read_matlab(content: bytes, source: Source) -> pl.DataFrame:
    """The arrays that are as long as the longest, or as the one that --sheet names."""
    found = dict(_leaves(_load(content, source), ""))
    arrays = {name: value for name, value in found.items() if _is_series(value)}
    if not arrays:
        raise source.error(
            "it holds no vector or matrix of real numbers. Export a table, timetable or timeseries with writetable, "
            "or save its columns as vectors."
        )
    wanted = source.options.sheet
    chosen = [name for name in arrays if wanted is None or f"{name}.".startswith(f"{wanted}.")]
    if not chosen:
        raise source.error(f"--sheet: it has no array {wanted!r}. {suggest(str(wanted), arrays)}")
    rows = max(max(arrays[name].shape) for name in chosen)
    pool = arrays if wanted in arrays else chosen
    used = {name: arrays[name] for name in pool if rows in arrays[name].shape}
    check_size(rows, sum(array.size // rows for array in used.values()), source)
    if others := [name for name in found if name not in used]:
        source.note(
            f"the arrays of {rows} samples were read; left out: {', '.join(others[:12])}{', ...' * (len(others) > 12)}. "
            "Choose another array or struct with --sheet."
        )
    fields = Counter(name.rpartition(".")[2] for name in used)
    columns = []
    for path, array in used.items():
        field = path.rpartition(".")[2]
        name = field if fields[field] == 1 else path
        table = (array if array.shape[0] == rows else array.T).reshape(rows, -1)
        for number, values in enumerate(table.T, 1):
            label = name if table.shape[1] == 1 else f"{name}.{number}"
            columns.append(pl.Series(label, values.astype(str if values.dtype.kind in "UO" else float)))
    return pl.DataFrame(columns)


def _load(content: bytes, source: Source) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    def read(function: Any, **options: bool) -> Any:
        try:
            return function(io.BytesIO(content), **options)
        except NotImplementedError:
            raise source.error("it is a MATLAB file of version 7.3. Save it again with save(..., '-v7').") from None
        except Exception as error:  # SciPy raises many kinds.
            raise source.error(
                f"it cannot be read as a MATLAB file ({str(error)[:120]}). Save it again with save(..., '-v7')."
            ) from None

    check_size(sum(math.prod(shape) for _, shape, kind in read(whosmat) if kind != "sparse"), 1, source)
    return {name: value for name, value in read(loadmat, simplify_cells=True).items() if not name.startswith("__")}


def _leaves(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Structs and cells are opened, and their parts named as in `run.2.level`."""
    cell = isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1)
    if isinstance(value, dict):
        for name, part in value.items():
            yield from _leaves(part, f"{path}.{name}" if path else name)
    elif cell and not all(isinstance(part, str | float | int) for part in value):
        for number, part in enumerate(value, 1):
            yield from _leaves(part, f"{path}.{number}")
    else:
        yield path, value


def _is_series(value: Any) -> bool:
    if not isinstance(value, np.ndarray) or value.size < 2:
        return False
    return (value.dtype.kind in "biuf" and value.ndim <= 2) or (value.dtype.kind in "UO" and value.ndim == 1)
