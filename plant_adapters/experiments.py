"""Logs as experiments in a model's own terms."""

from collections.abc import Sequence
from pathlib import Path

import polars as pl

from ..models import Experiment, ModelFile


def read_experiments(spec: ModelFile, logs: Sequence[Path | str]) -> list[Experiment]:
    experiments = []
    for log in logs:
        frame = pl.read_csv(Path(log).read_bytes().replace(b"\r", b""), infer_schema_length=None)
        wanted = {name: table.column or name for name, table in (spec.inputs | spec.outputs).items()}
        columns = {name: frame[column].to_numpy() for name, column in wanted.items() if column in frame}
        experiments.append(Experiment.of(spec, frame[:, 0].to_numpy(), columns, Path(log).name))
    return experiments
