"""Parameters that are found by search, because the error has no useful slope in them: dead times and thresholds.

Each in turn is scanned over its whole range, the best few dips are refitted in full, and the deepest is narrowed down.
Sweeps are repeated while one of them still moves.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...models import Experiment, ModelFile
from ..closures.interface import Form
from ..numerics.grid import Grid
from ..numerics.shooting import Fit
from ..numerics.trials import Trial, Trials

_MOST_POINTS, _DIPS, _SWEEPS, _HALVINGS = 40, 3, 4, 5
# A fall in the deviance that one more step of the optimiser could give by itself.
_NOISE_GAIN = 0.05
# A scan whose deviance varies less than this, two standard deviations, is flat.
_TELLING = 4.0
# Steps of the optimiser: enough to rank a point of the scan, and enough to settle a dip.
_GLANCE, _SETTLE = 3, 12
# A dead time with no `max` is looked for up to this share of an experiment; a longer one would leave little to fit.
_LONGEST_SHARE = 0.2


@dataclass(frozen=True)
class Found:
    values: dict[str, float]
    sd: dict[str, float]  # infinite where the data say nothing


def searched_names(spec: ModelFile) -> list[str]:
    switching = spec.sources_of(*(name for tree in spec.trees().values() for name in tree.switching_names))
    delays = spec.dead_time_parameters
    return [n for n, table in spec.parameters.items() if n in delays or (n in switching and not table.per_experiment)]


def with_guesses(spec: ModelFile, values: Mapping[str, float]) -> ModelFile:
    tables = {n: t.model_copy(update={"guess": values[n]}) if n in values else t for n, t in spec.parameters.items()}
    return spec.model_copy(update={"parameters": tables})


def row_seconds(experiments: Sequence[Experiment]) -> float:
    return float(np.median(np.concatenate([np.diff(run.seconds) for run in experiments])))


def search(
    spec: ModelFile, experiments: Sequence[Experiment], grid: Grid, fit: Fit[Form], widely: bool = True
) -> Found:
    """From `fit`, made at the file's guesses. Unless `widely`, only the dip that those lie in is narrowed down."""
    trials, names = Trials(spec, experiments, grid, fit), searched_names(spec)
    values = {name: spec.parameters[name].start for name in names}
    scans = {name: _scan(spec, name, row_seconds(experiments) / spec.seconds, grid) for name in names}

    telling: set[str] = set()

    def tried(start: Trial[Form], steps: int, name: str, value: float) -> Trial[Form]:
        held = values | {name: value}
        return trials.run(start, spec.timing(held), held, steps)

    def widest(best: Trial[Form], name: str) -> Trial[Form]:
        points = scans[name]
        glances = [tried(best, _GLANCE, name, value) for value in points.tolist()]
        depths = np.array([np.inf, *map(trials.deviance, glances), np.inf])
        telling.update([name] if np.ptp(depths[1:-1]) > _TELLING else [])
        dips = np.flatnonzero((depths[1:-1] <= depths[:-2]) & (depths[1:-1] <= depths[2:]))
        for index in dips[np.argsort(depths[dips + 1])[:_DIPS]]:
            # A fit made at a wrong value may have lost its way, so the file's guesses get a try too.
            for start in (glances[index], guessed):
                trial = tried(start, _SETTLE, name, float(points[index]))
                if trials.deviance(trial) < trials.deviance(best):
                    best, values[name] = trial, float(points[index])
        return best

    def narrowed(best: Trial[Form], name: str) -> Trial[Form]:
        points = scans[name]
        for reach in (points[1] - points[0]) / 2 ** np.arange(1, _HALVINGS + 1):
            for value in (values[name] - reach, values[name] + reach):
                if points[0] <= value <= points[-1]:
                    trial = tried(best, _GLANCE, name, value)
                    if trials.deviance(trial) < trials.deviance(best) - _NOISE_GAIN:
                        best, values[name] = trial, float(value)
                        break
        return best

    guessed, best = trials.guessed(), tried(trials.start, _SETTLE, names[0], values[names[0]])
    for sweep in range(_SWEEPS):
        before = dict(values)
        for name in names:
            best = narrowed(widest(best, name) if widely and (sweep == 0 or len(names) > 1) else best, name)
        if len(names) == 1 or all(abs(values[n] - before[n]) < scans[n][1] - scans[n][0] for n in names):
            break
    trials.count_errors_of(best)
    sd = {}
    for name, points in scans.items():
        # The deviance rises by one at one standard deviation.
        reach = (points[1] - points[0]) / 2
        sides = [value for value in (values[name] - reach, values[name] + reach) if points[0] <= value <= points[-1]]
        rise = np.mean([trials.deviance(tried(best, _GLANCE, name, v)) for v in sides]) - trials.deviance(best)
        sd[name] = float(reach / np.sqrt(max(rise, 1))) if name in telling or rise > _NOISE_GAIN else np.inf
    return Found(values, sd)


def _scan(spec: ModelFile, name: str, row: float, grid: Grid) -> np.ndarray:
    """A dead time is tried at whole rows, as far as so many points reach."""
    table = spec.parameters[name]
    if name not in spec.dead_time_parameters:
        reach = abs(table.start) or 1.0
        low, high = (end if np.isfinite(end) else table.start + np.sign(end) * reach for end in (table.min, table.max))
        return np.linspace(low, high, _MOST_POINTS + 1)
    low = max(table.min, 0)
    high = (
        table.max
        if np.isfinite(table.max)
        else max(2 * table.start, low + _LONGEST_SHARE * grid.duration / spec.seconds)
    )
    return np.linspace(low, high, int(np.clip(round((high - low) / row), 2, _MOST_POINTS)) + 1)
