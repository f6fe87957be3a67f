"""Outputs that integrate. They sum a model's error, so a short held-out stretch flatters a long run."""

from collections.abc import Sequence

import numpy as np

from ...models import Model
from ..numerics.grid import Grid
from ..steps.step4_fine_tuning import Tuned
from .responses import step_responses, typical_row


def longest_run(grid: Grid, runs: np.ndarray) -> float:
    """In seconds. `runs` numbers each row's run."""
    return max(float(np.ptp(grid.seconds[runs == number])) for number in np.unique(runs))


def longest_stretch(grid: Grid) -> float:
    return longest_run(grid, np.cumsum(grid.stretch_begins))


def understated_outputs(model: Model, tuned: Tuned) -> list[str]:
    """Those that integrate an input, if no held-out stretch was as long as the longest log."""
    spec, grid = model.spec, tuned.grid
    if not (spec.states and spec.inputs and 0 < longest_stretch(grid) < longest_run(grid, grid.source)):
        return []
    states = tuned.fit.states[:, : len(spec.states)]
    row = typical_row(np.hstack([grid.sampled_inputs[:, : len(spec.inputs)], states]))
    responses = step_responses(model, states[row], grid.sampled_inputs[row], grid.duration)
    summing = {one.output for one in responses if one.kind in ("integrates", "accelerates")}
    return [name for name in model.scores["validation_range"] if name in summing]


def widened_ranges(model: Model, grid: Grid, outputs: Sequence[str]) -> dict[str, list[float]]:
    """For these outputs the upper end is for a run as long as the longest log, with a steady error in their rate."""
    ranges, noise = dict(model.scores["validation_range"]), dict(zip(model.spec.outputs, grid.sensors.noise))
    for name in outputs:
        (low, high), growth = ranges[name], longest_run(grid, grid.source) / longest_stretch(grid)
        beyond_noise = max(high**2 - noise[name] ** 2, 0)
        ranges[name] = [low, float(np.sqrt(high**2 + (growth**2 - 1) * beyond_noise))]
    return ranges
