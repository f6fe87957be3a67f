"""Dead times that the model file lacks, and columns that were logged early or late.

Each input and output is tried a little earlier and later, with the fitted model refitted around it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...models import Experiment, ModelFile
from ...models.channels import Timing
from ..closures.interface import Form
from ..numerics.grid import Grid
from ..numerics.shooting import Fit
from ..numerics.trials import Trial, Trials
from .searched_parameters import row_seconds

# A shift is worth a line in the file if it cuts the RMS error by a tenth, and noise cannot explain that: chance gives
# this fall in the deviance less than once in ten thousand tries.
_WORTHWHILE, _SIGNIFICANT = 0.9, 15.0
_SETTLE, _STEPS, _LONGEST_ROWS, _KEPT_SAMPLES = 12, 2, 64, 0.9
_EARLIEST_ROWS = 4  # A logger's clocks differ by a few rows at most.


@dataclass(frozen=True)
class MissedDelay:
    name: str
    key: str  # "dead_time" or "log_shift"
    value: float  # the key's new value, in the model's time unit
    ratio: float  # of the RMS error with it to that without
    text: str


def missed_delays(spec: ModelFile, experiments: Sequence[Experiment], grid: Grid, fit: Fit[Form]) -> list[MissedDelay]:
    """The most telling first. Each is found with those before it in place."""
    trials, timing, row = Trials(spec, experiments, grid, fit), spec.timing(), row_seconds(experiments)
    row *= max(round(float(np.median(grid.steps[grid.steps > 0])) / row / 4), 1) if grid.steps.any() else 1
    # Settled first, or the steps that each trial takes would pass for its gain.
    best, found = trials.run(trials.start, timing, {}, _SETTLE), []
    trials.count_errors_of(best)
    measured = [name for name, seen in zip(spec.outputs, grid.seen.T) if seen.any()]
    moving = [name for name, values in zip(spec.inputs, grid.inputs.T) if np.ptp(values)]
    # Shifting a lone output is shifting all the inputs, and a lone input then says it better.
    pending = moving + (measured if len(measured) > 1 or len(moving) > 1 else [])

    def best_shift(name: str) -> tuple[int, Trial[Form]]:
        tried = {0: best}

        def depth(rows: int) -> float:
            if rows not in tried:
                tried[rows] = trials.run(best, _shifted(spec, timing, name, rows * row), {}, _STEPS)
            # A shift that pushes samples off the log's end may just have lost the awkward ones.
            kept = (tried[rows].grid.seen.sum(axis=0) >= _KEPT_SAMPLES * grid.seen.sum(axis=0)).all()
            return trials.deviance(tried[rows]) if kept else np.inf

        rows = min((0, 1, -1), key=depth)
        while rows and -_EARLIEST_ROWS < rows < _LONGEST_ROWS and depth(2 * rows) < depth(rows):
            rows *= 2
        reach = abs(rows) // 2
        while reach:
            rows, reach = min((rows, rows - reach, rows + reach), key=depth), reach // 2
        return rows, tried[rows]

    while pending and (best.squares > 0).any():
        shifts = {name: best_shift(name) for name in pending}
        name = min(shifts, key=lambda name: trials.deviance(shifts[name][1]))
        rows, trial = shifts[name]
        ratio = float(np.sqrt(np.min(trial.squares[best.squares > 0] / best.squares[best.squares > 0])))
        if ratio > _WORTHWHILE or trials.deviance(best) - trials.deviance(trial) < _SIGNIFICANT:
            break
        found.append(_advice(spec, name, rows * row, ratio))
        best, timing = trial, _shifted(spec, timing, name, rows * row)
        pending = [other for other in pending if other != name and shifts[other][0]]
    return found


def _shifted(spec: ModelFile, timing: Timing, name: str, seconds: float) -> Timing:
    """With this much more dead time on an input or an output."""
    if name in spec.inputs:
        return replace(timing, delays=timing.delays + seconds * (timing.sources == list(spec.inputs).index(name)))
    return replace(timing, output_delays=timing.output_delays + seconds * (np.array(list(spec.outputs)) == name))


def _advice(spec: ModelFile, name: str, seconds: float, ratio: float) -> MissedDelay:
    timing, is_input, more = spec.timing(), name in spec.inputs, seconds / spec.seconds
    table, section = (spec.inputs[name], "inputs") if is_input else (spec.outputs[name], "outputs")
    delays, index = (timing.delays, list(spec.inputs)) if is_input else (timing.output_delays, list(spec.outputs))
    total, amount = delays[index.index(name)] / spec.seconds + more, f"{abs(more):.6g} {spec.time_unit}"
    if total >= 0:
        key, value = "dead_time", total
        cause = f"{name} seems to {'act' if is_input else 'read'} {amount} {'later' if more > 0 else 'sooner'} than the model says"
    else:
        # No plant answers before it is asked, so the fault is the log's.
        key, value = "log_shift", table.log_shift + (more if is_input else -more)
        cause = f"The column of {name} seems to be logged {amount} {'late' if is_input else 'early'}"
    text = f"{cause}: allowing for that cuts the error by {1 - ratio:.0%}. Under [{section}], give {name} `{key} = {value:.6g}`."
    return MissedDelay(name, key, float(value), ratio, text)
