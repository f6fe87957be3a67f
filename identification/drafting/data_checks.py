"""What the inputs' own histories say about how far a draft can be trusted."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats

from .records import Rows, Samples

_COLLINEAR = 0.9  # of an input's variance: its gain is then three times as uncertain as if it moved alone
_PAST_ROWS = 8
_FALSE_ALARMS = 1e-4  # for each input and output
_FEEDBACK = 0.05  # of what an input's next value holds that is new; a long log makes any share significant
_CALM = 0.9  # the share of rows in which a setpoint is taken to stand
_ROUNDING = 1e-12


def collinear(rows: Rows, inputs: Sequence[int]) -> list[int]:
    """The inputs that are nearly a combination of the others."""
    values = np.hstack(rows.runs)[list(inputs)].T
    values = values - values.mean(axis=0)
    return [
        source
        for column, source in enumerate(inputs)
        if _left(np.delete(values, column, axis=1), values[:, column])
        < (1 - _COLLINEAR) * (values[:, column] ** 2).sum()
    ]


def following(samples: Samples, inputs: Sequence[int]) -> list[int]:
    """The inputs that this output's past foretells, beyond what the past of all inputs does (Granger's test)."""
    pasts, presents = [], []
    for index, run in enumerate(samples.rows.runs):
        own = samples.run == index
        latest = np.searchsorted(samples.at[own], np.arange(run.shape[1]) + 1e-6) - 1
        if own.any() and (latest >= 0).sum() > _PAST_ROWS:
            signals = np.vstack([samples.values[own][latest], run[list(inputs)]])[:, latest >= 0]
            windows = sliding_window_view(signals, _PAST_ROWS + 1, axis=1).transpose(1, 0, 2)
            pasts.append(np.c_[windows[:, :, :-1].reshape(len(windows), -1), np.ones(len(windows))])
            presents.append(windows[:, 1:, -1])
    if not pasts:
        return []
    past, found = np.vstack(pasts), []
    spare = len(past) - past.shape[1]
    for source, present in zip(inputs, np.vstack(presents).T if spare > 0 else ()):
        alone, helped = _left(past[:, _PAST_ROWS:], present), _left(past, present)
        chance = stats.beta.isf(_FALSE_ALARMS, _PAST_ROWS / 2, spare / 2)
        if alone > _ROUNDING * len(past) and 1 - helped / alone > max(chance, _FEEDBACK):
            found.append(source)
    return found


def mirroring(samples: Samples, inputs: Sequence[int]) -> list[int]:
    """The inputs that copy this output's changes in the same row, as a controller does between setpoint steps."""
    changes, values, found = np.diff(samples.values), np.hstack(samples.rows.runs), []
    for source in inputs:
        moves = np.diff(samples.read(values[source]))
        calm = np.abs(moves) <= np.quantile(np.abs(moves), _CALM)
        total = float(moves[calm] @ moves[calm])
        if total > _ROUNDING * len(moves) and _left(changes[calm, None], moves[calm]) < (1 - _COLLINEAR) * total:
            found.append(source)
    return found


def _left(regressors: np.ndarray, values: np.ndarray) -> float:
    return float(((values - regressors @ np.linalg.lstsq(regressors, values)[0]) ** 2).sum())
