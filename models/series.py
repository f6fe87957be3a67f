"""Time series: a table of named columns, and an experiment in a model's own terms."""

import csv
import hashlib
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from ..common.files import write_atomically
from .model_file import ModelFile


@dataclass(frozen=True)
class Series:
    """Named columns over time. `time` holds numbers or NumPy datetimes, and NaN is a missing value."""

    time: np.ndarray
    columns: Mapping[str, np.ndarray]
    utc: bool = False
    notes: list[str] = field(default_factory=list)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    @property
    def dated(self) -> bool:
        return self.time.dtype.kind == "M"

    def to_csv(self) -> str:
        import polars as pl  # Slow to import, and the running service never needs it.

        header = io.StringIO()
        csv.writer(header, lineterminator="\n").writerow(["time", *map(inert, self.columns)])
        frame = pl.DataFrame({str(i): values for i, values in enumerate([self.time, *self.columns.values()])})
        stamp = f"%Y-%m-%dT%H:%M:%S%.f{'Z' if self.utc else ''}"
        return header.getvalue() + frame.fill_nan(None).write_csv(include_header=False, datetime_format=stamp)

    def write_csv(self, path: Path | str) -> None:
        write_atomically(Path(path), self.to_csv())


def inert(name: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula. Our reader takes it off."""
    return f"'{name}" if re.match(r"'*[=+\-@\t\r]", name) else name


@dataclass(frozen=True)
class Experiment:
    """One unbroken run. Each row's inputs hold until the next row; an output that was not sampled is NaN."""

    name: str
    seconds: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    time: np.ndarray  # as the log gave it
    utc: bool = False
    begun: float = 0.0  # seconds of the run that had passed before its first row here

    @classmethod
    def of(cls, spec: ModelFile, time: Any, columns: Mapping[str, Any], name: str = "experiment") -> "Experiment":
        """From arrays by name, with time in the model's unit. An output that is left out is unmeasured."""
        time = np.asarray(time, float)

        def table(values: list[Any]) -> np.ndarray:
            return np.array([np.broadcast_to(v, time.shape) for v in values], float).reshape(-1, len(time)).T

        inputs, outputs = [columns[key] for key in spec.inputs], [columns.get(key, np.nan) for key in spec.outputs]
        return cls(name, (time - time[0]) * spec.seconds, table(inputs), table(outputs), time)

    def __len__(self) -> int:
        return len(self.seconds)

    def take(self, rows: slice | np.ndarray) -> "Experiment":
        seconds = self.seconds[rows]
        return replace(
            self,
            seconds=seconds - seconds[:1],
            inputs=self.inputs[rows],
            outputs=self.outputs[rows],
            time=self.time[rows],
            begun=self.begun + float(seconds[:1].sum()),
        )

    def delayed(self, spec: ModelFile) -> "Experiment":
        """Each input's mean until the next row, after its own dead time. A parameter's is taken at its guess."""
        inputs = self.inputs.copy()
        for index, delay in enumerate(spec.timing().delays[: len(spec.inputs)]):
            if delay and len(self) > 1:
                edges = np.append(self.seconds, 2 * self.seconds[-1] - self.seconds[-2])
                inputs[:, index] = held_means(edges, inputs[:, index], edges - delay)
        return replace(self, inputs=inputs)

    @property
    def row_seconds(self) -> float:
        """The usual time between rows; 0 with only one."""
        return float(np.median(np.diff(self.seconds))) if len(self) > 1 else 0.0

    def provenance(self) -> dict[str, Any]:
        content = b"".join(np.ascontiguousarray(part).tobytes() for part in (self.seconds, self.inputs, self.outputs))
        record = {"name": self.name, "rows": len(self), "sha256": hashlib.sha256(content).hexdigest()}
        record["row_seconds"] = self.row_seconds
        if self.time.dtype.kind == "M":
            first, last = (moment.astype("datetime64[us]").astype(datetime) for moment in self.time[[0, -1]])
            zone = UTC if self.utc else None
            record |= {"from": first.replace(tzinfo=zone).isoformat(), "until": last.replace(tzinfo=zone).isoformat()}
        return record


def held_means(edges: np.ndarray, values: np.ndarray, new_edges: np.ndarray) -> np.ndarray:
    """Means between `new_edges` of a signal that holds `values` between `edges`, and its first value before."""
    area = np.concatenate([[0.0], np.cumsum((values - values[0]) * np.diff(edges))])
    return values[0] + np.diff(np.interp(new_edges, edges, area)) / np.diff(new_edges)
