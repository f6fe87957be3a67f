"""Judging a run over a log by the samples that it had not been given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..common.errors import suggest
from ..common.pages import rounded
from ..models import Experiment, InputError, ModelFile, Series

_JITTER = 0.5  # of a row: a sample that is stamped this much early is still the one that is due
_ROUND_OFF = 1e-9  # of a delay


@dataclass(frozen=True)
class Score:
    samples: int
    rmse: float
    mean_error: float  # the result less the sample
    spread: float
    within_two_sd: float | None
    rmse_last_sample: float | None  # of holding the last sample that was known


def withheld(spec: ModelFile, run: Experiment, hidden: Sequence[str], every: Mapping[str, float]) -> Experiment:
    """With no samples of the `hidden` outputs, and of those in `every` one in so many seconds."""
    outputs, names = run.outputs.copy(), list(spec.outputs)
    for flag, given in (("--hide", hidden), ("--every", every)):
        for name in given:
            if name not in names:
                raise InputError(f"{flag}: {name!r} is not an output of the model. {suggest(name, names)}")
            if not np.isfinite(run.outputs[:, names.index(name)]).any():
                raise InputError(f"{flag}: {run.name} has no sample of {name}. Name its column with --map.")
    slack = _JITTER * float(np.median(np.diff(run.seconds))) if len(run) > 1 else 0.0
    for name, seconds in every.items():
        if name in hidden:
            raise InputError(f"{name} is given both --hide and --every. Choose one.")
        if not 0 < seconds < np.inf:
            raise InputError(f"--every: {name} is given {seconds:g} s. Give a positive number of seconds.")
        column = outputs[:, names.index(name)]
        rows = np.flatnonzero(np.isfinite(column))
        periods = (run.seconds[rows] - run.seconds[rows[0]] + slack) // seconds
        column[rows[1:][np.diff(periods) == 0]] = np.nan
    outputs[:, [names.index(name) for name in hidden]] = np.nan
    return replace(run, outputs=outputs)


def scores(
    spec: ModelFile, run: Experiment, given: Experiment, series: Series, delays: Mapping[str, float]
) -> dict[str, Score]:
    """Of each output, over the samples of `run` that were left out of `given`, or were not yet known in their row."""
    found = {}
    for name, logged, fed in zip(spec.outputs, run.outputs.T, given.outputs.T):
        delay = delays.get(name, 0.0)
        unseen = np.isfinite(logged) & (np.isnan(fed) | (delay > 0))
        if not unseen.any():
            continue
        samples, known = logged[unseen], np.isfinite(fed)
        errors = series[name][unseen] - samples
        sd = series.columns.get(f"{name}_sd")
        arrived = np.searchsorted(run.seconds[known] + delay * (1 - _ROUND_OFF), run.seconds[unseen], "right")
        held = fed[known][arrived[arrived > 0] - 1] - samples[arrived > 0]
        found[name] = Score(
            samples=len(samples),
            rmse=_rms(errors),
            mean_error=float(errors.mean()),
            spread=float(samples.std()),
            within_two_sd=None if sd is None else float(np.mean(np.abs(errors) <= 2 * sd[unseen])),
            rmse_last_sample=_rms(held) if len(held) else None,
        )
    return found


def free_run_scores(spec: ModelFile, run: Experiment, series: Series, warmup: int) -> dict[str, Score]:
    """Over the rows after those that set its start. Holding a sample from those is no rival."""
    given = replace(run, outputs=np.where(np.arange(len(run))[:, None] < warmup, run.outputs, np.nan))
    return {name: replace(score, rmse_last_sample=None) for name, score in scores(spec, run, given, series, {}).items()}


def described(name: str, score: Score) -> str:
    text = (
        f"{name}, on {score.samples} sample{'' if score.samples == 1 else 's'} that it had not seen: "
        f"the RMS error is {rounded(score.rmse, 3)} and the mean error {rounded(score.mean_error, 3)}, "
        f"where {name} varies by {rounded(score.spread, 3)}."
    )
    if score.within_two_sd is not None:
        text += f" {score.within_two_sd:.0%} of the errors are within two deviations."
    if score.rmse_last_sample is not None:
        text += f" Holding the last known sample gives {rounded(score.rmse_last_sample, 3)}."
    return text


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))
