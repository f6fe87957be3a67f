"""How fast logs are read."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from hybridloop.plant_adapters import read_log

from .figures import in_fresh_process, show, target, timed


def _ours(path: Path) -> float:
    return timed(read_log, path)[0]


def _peer(path: Path, european: bool) -> float:
    return timed(
        lambda: pl.read_csv(path, separator=";" if european else ",", decimal_comma=european, try_parse_dates=True)
    )[0]


def million_rows() -> None:
    """Generated logs of 10 tags, beside polars when it is told the dialect."""
    rows, results = [], {}
    with tempfile.TemporaryDirectory() as folder:
        for european in (False, True):
            for count in (100_000, 1_000_000):
                path, values = Path(folder, "log.csv"), np.random.default_rng(0).normal(50, 20, (10, count)).round(4)
                time = np.datetime64("2024-05-13T00:00:00", "ms") + 1000 * np.arange(count)
                stamp = "%d.%m.%Y %H:%M:%S" if european else "%Y-%m-%d %H:%M:%S"
                frame = pl.DataFrame({"time": time} | {f"tag{i}": column for i, column in enumerate(values)})
                frame.write_csv(path, separator=";" if european else ",", decimal_comma=european, datetime_format=stamp)
                results[european, count] = in_fresh_process(_ours, path)
                label = "semicolons, decimal commas, day first" if european else "commas, ISO"
                rows.append((label, count, *results[european, count], *in_fresh_process(_peer, path, european)))
    show(("dialect", "rows", "ours, s", "ours, MiB", "polars, s", "polars, MiB"), *rows)
    target("the slower time, in s,", max(seconds for seconds, _ in results.values()), "<=", 5)
    target("the higher peak, in MiB,", max(peak for _, peak in results.values()), "<=", 953)
    target(
        "the time for ten times the rows",
        max(results[e, 1_000_000][0] / results[e, 100_000][0] for e in (False, True)),
        "<=",
        12,
    )


CASES = (million_rows,)
