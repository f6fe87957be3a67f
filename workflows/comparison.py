"""Which of two models predicts the recorded plant better over the horizon, with no disturbance correction for either."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from ..controller import ServiceFile
from ..models import Experiment, HybridloopError, Model, ModelFile
from ..models.simulation import DEFAULT_WARMUP, Predictor
from ..plant_adapters import LogOptions
from ..plant_adapters.experiments import recording_of
from ..plant_adapters.historian import historian_at, read_cycles
from ..plant_adapters.logs.reader import log_of_cycles
from .soft_sensor_comparison import SoftSensorComparison, compare_soft_sensors

_MOST_WINDOWS = 30
_FEWEST_WINDOWS = 3
_WORSE_RATIO, _WORSE_SIGNIFICANCE = 1.2, 2.5


@dataclass(frozen=True)
class Comparison:
    ratio: float  # of the RMS errors, the challenger's over the incumbent's
    significance: float  # of the difference, in standard errors; positive if the challenger is worse
    errors: dict[str, tuple[float, float]]  # RMS by output: the challenger's, the incumbent's
    windows: int
    soft_sensors: dict[str, SoftSensorComparison] = field(default_factory=dict)  # by inferred output

    def __str__(self) -> str:
        return (
            f"its prediction error over the horizon is {self.ratio:.2f} times as large, "
            f"over {self.windows} stretches of recent data."
        ) + "".join(
            f" Its soft sensor for {name} is off by {one.errors[0]:.3g} against {one.errors[1]:.3g}, "
            f"over {one.samples} samples."
            for name, one in self.soft_sensors.items()
        )


def clearly_worse(found: Comparison | SoftSensorComparison) -> bool:
    return found.ratio > _WORSE_RATIO and found.significance > _WORSE_SIGNIFICANCE


def horizon_rows(service: ServiceFile) -> int:
    return int(np.clip(round((service.horizon or 0) / service.sample_time) or 20, 5, 200))


def recent_experiments(
    service: ServiceFile, spec: ModelFile, after: int = 0, last: int | None = None, from_charge: bool = False
) -> list[Experiment]:
    """From the historian, cut wherever an input was not known. `from_charge` keeps only what begins a batch."""
    path = historian_at(service.resolve(service.state_dir))
    recorded = read_cycles(path, after, last) if path else None
    if (
        recorded is None
        or len(recorded.time) < 3
        or not all(np.isfinite(recorded.columns.get(n, np.nan)).any() for n in spec.inputs)
    ):
        return []
    options = LogOptions(columns={name: name for name in (*spec.inputs, *spec.outputs) if name in recorded.columns})
    recording = recording_of(spec, log_of_cycles(recorded, "historian"), options)
    pieces = recording.pieces(2.5 * service.sample_time, lambda _: None)
    return [run for run in pieces if not from_charge or run.time[0] in recorded.time[recorded.batch_starts]]


def unseen_by(model: Model, experiments: Sequence[Experiment]) -> list[Experiment]:
    """What was recorded after the last of these data that the model was fitted to."""
    if not experiments:
        return []
    fitted = [
        (np.datetime64(datetime.fromisoformat(run[key]).replace(tzinfo=None)) for key in ("from", "until"))
        for run in model.data
        if "until" in run
    ]
    ends = [until for begin, until in map(tuple, fitted) if begin <= experiments[-1].time[-1]]
    pieces = [run.take(run.time > max(ends)) for run in experiments] if ends else experiments
    return [piece for piece in pieces if len(piece)]


def _stretches(experiments: Sequence[Experiment], warmup: int, rows: int, stride: int) -> list[tuple[Experiment, int]]:
    """Evenly spread; and one that ends at each sample of an output so rare, like a lab's, that those would miss it."""
    length = warmup + rows
    starts = {
        (index, start) for index, run in enumerate(experiments) for start in range(len(run) - length, -1, -stride)
    }
    for output in range(experiments[0].outputs.shape[1] if experiments else 0):
        samples = [
            (index, row)
            for index, run in enumerate(experiments)
            for row in np.flatnonzero(np.isfinite(run.outputs[:, output])).tolist()
        ]
        if len(samples) * rows < sum(map(len, experiments)):
            missed = [
                (index, row + 1 - length)
                for index, row in samples
                if row + 1 >= length and not any((index, row - ahead) in starts for ahead in range(warmup, length))
            ]
            starts.update(missed[-_MOST_WINDOWS:])
    return [
        (experiments[index], start)
        for index, start in sorted(starts)
        if all(
            np.isfinite(part).any() for part in np.split(experiments[index].outputs[start : start + length], [warmup])
        )
    ]


def compare(challenger: Model, incumbent: Model, experiments: Sequence[Experiment], rows: int) -> Comparison | None:
    """Each stretch's first rows set each model's state, and the rest are predicted. None if there are too few."""
    warmup = min(DEFAULT_WARMUP, rows)
    length = warmup + rows
    stride = max(rows // 3, sum(map(len, experiments)) // _MOST_WINDOWS)
    starts = _stretches(experiments, warmup, rows, stride)
    if len(starts) < _FEWEST_WINDOWS:
        return None
    names = list(incumbent.spec.outputs)
    squares = np.zeros((2, len(starts), len(names)))
    challenger = challenger.ordered_like(incumbent.spec)
    for index, model in enumerate((challenger, incumbent)):
        predictor = Predictor(model)
        for window, (run, start) in enumerate(starts):
            stretch = run.take(part := slice(start, start + length))
            try:
                predicted = predictor(run, warmup, part)
                errors = np.column_stack([predicted[name] for name in names]) - stretch.outputs
            except HybridloopError:
                errors = stretch.outputs * np.inf
            seen = np.isfinite(stretch.outputs[warmup:])
            errors = np.where(seen, np.nan_to_num(errors[warmup:], nan=1e100).clip(-1e100, 1e100), 0)
            squares[index, window] = (errors**2).sum(axis=0) / seen.sum(axis=0).clip(1)
    sampled = sum(np.isfinite(run.outputs[start + warmup : start + length]).any(axis=0) for run, start in starts)
    means = squares.sum(axis=1) / np.maximum(sampled, 1)
    # Each output counts by its noise, so that one that a model gets badly wrong counts for much.
    noise = np.array([incumbent.noise.get(name, 0.0) for name in names])
    scale = np.where(noise > 0, noise**2, means.min(axis=0)) + 1e-6 * means.min(axis=0) + 1e-300
    totals = np.minimum(squares / scale, 1e100).sum(axis=2)
    gaps = np.log((totals[0] + 1e-300) / (totals[1] + 1e-300))
    independent = len(gaps) * min(stride / rows, 1)
    by_output = {name: tuple(pair) for name, pair in zip(names, np.sqrt(means).T.tolist()) if any(pair)}
    ratio = float(np.sqrt((totals[0].mean() + 1e-300) / (totals[1].mean() + 1e-300)))
    significance = float(gaps.mean() / (gaps.std(ddof=1) + 1e-12) * np.sqrt(independent))
    inferred = compare_soft_sensors(challenger, incumbent, experiments, rows)
    return Comparison(ratio, significance, by_output, len(starts), inferred)
