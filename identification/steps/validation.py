"""Held-out runs made as `predict` would make them, and the choice among candidates that rests on them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...models import ModelFile
from ..closures.interface import Form
from ..numerics.grid import FOLDS, Grid
from ..numerics.shooting import Fit, Shooting

# In the mean squared error: a difference below the first is a tie, and a flexible closure must win by the second.
_TIE, _CLEAR = 0.05, 0.1
_BLOCKS = 12  # for the standard error of a difference
_RESTART_ROWS = 10  # set the state where an unstable run has to begin anew


def confined(shooting: Shooting[Form], used: np.ndarray) -> Fit[Form]:
    """The fit, with each closure told where its data were."""
    fit, grid = shooting.fit, shooting.grid
    arguments = fit.states[used], grid.sampled_inputs[used], np.zeros((used.sum(), 0)), fit.static
    forms = {
        name: form.confined_to(shooting.dynamics.evaluator(form.inputs).rows(*arguments)[0]) if form.inputs else form
        for name, form in fit.forms.items()
    }
    return replace(fit, forms=forms)


def training_begins(grid: Grid, begins: np.ndarray, fold: int) -> np.ndarray:
    """A run goes on through the held-out rows, and begins anew after them."""
    return begins | (grid.stretch_begins & np.roll(grid.folds == fold, 1))


def held_out_run(spec: ModelFile, shooting: Shooting[Form], begins: np.ndarray, fold: int) -> Fit[Form]:
    """After training without `fold`: its stretches run freely, from starts that only their first rows have set."""
    grid, held = shooting.grid, shooting.grid.folds == fold
    fit = confined(shooting, ~held)
    states, others = fit.states.copy(), grid.first & ~held
    states[grid.first & held] = states[others if others.any() else ~held].mean(axis=0)
    restarts = np.convolve(begins & ~grid.stretch_begins, np.ones(_RESTART_ROWS))[: len(grid)] > 0
    begins = training_begins(grid, begins, fold) | (grid.stretch_begins & held)
    runner = Shooting(spec, grid, replace(fit, states=states))
    used = ~held | grid.warm_up | restarts
    ran = runner.tune(begins, used, rounds=2, free=0, model_error=shooting.model_error)
    return replace(ran, forms=shooting.fit.forms)


def stitched(grid: Grid, predictions: Sequence[np.ndarray]) -> np.ndarray:
    """Each row from the prediction for its own fold."""
    return np.array(predictions)[grid.folds, np.arange(len(grid))]


def loss(grid: Grid, predicted: np.ndarray | None) -> float:
    return _log_sum(_squares(grid, predicted))


def choose(grid: Grid, predictions: Sequence[np.ndarray], flexible: Sequence[bool], folds: Sequence[int]) -> int:
    """The candidates come simplest first. Only the rows of these `folds` are looked at.

    A flexible one runs only if it beats the best of the others in every fold, and clearly over all of them.
    """
    grid = grid.for_scoring
    squares = np.array([_squares(grid, predicted) for predicted in predictions]) * np.isin(grid.folds, folds)[:, None]
    simple = [index for index, one in enumerate(flexible) if not one]
    incumbent = simple[_simplest_as_good(squares[simple])]
    outputs = (squares[incumbent].sum(axis=0) > 0).sum()

    def gain(index: int, rows: np.ndarray | slice) -> float:
        return _log_sum(squares[incumbent][rows]) - _log_sum(squares[index][rows])

    parts = [rows for fold in folds if grid.seen[rows := grid.folds == fold].any()]
    winners = [
        index
        for index in np.flatnonzero(flexible).tolist()
        if gain(index, slice(None)) > _CLEAR * outputs and all(gain(index, rows) > 0 for rows in parts)
    ]
    return winners[_simplest_as_good(squares[winners])] if winners else incumbent


def nested(grid: Grid, predictions: Sequence[np.ndarray], flexible: Sequence[bool]) -> np.ndarray:
    """Each fold from the candidate that the other folds choose, so that its error does not profit from the choice."""
    others = [[other for other in range(FOLDS) if other != fold] for fold in range(FOLDS)]
    return stitched(grid, [predictions[choose(grid, predictions, flexible, folds)] for folds in others])


def _squares(grid: Grid, predicted: np.ndarray | None) -> np.ndarray:
    assert predicted is not None
    errors = np.nan_to_num(grid.misfit(predicted) / grid.sensors.spread, nan=5).clip(-5, 5)
    noise = grid.noise / grid.sensors.spread
    # Noisier values count for less, as far as noise rather than the model dominates the error.
    return errors**2 * np.median(noise**2 + 1e-4, axis=0) / (noise**2 + 1e-4)


def _log_sum(squares: np.ndarray) -> float:
    return float(np.log(squares.sum(axis=0) + 1e-12).sum())


def _simplest_as_good(squares: np.ndarray) -> int:
    """The first candidate within one standard error of the best, and within a tie."""
    best = int(np.argmin([_log_sum(one) for one in squares]))
    totals = squares[best].sum(axis=0)
    shares = (squares / (totals + 1e-12)).sum(axis=2) / max((totals > 0).sum(), 1)
    blocks = np.array([part.sum(axis=1) for part in np.array_split(shares[:, shares.any(axis=0)], _BLOCKS, axis=1)])
    excess = blocks - blocks[:, [best]]
    tolerance = np.minimum(excess.std(axis=0, ddof=1) * np.sqrt(len(blocks)), _TIE)
    return int(np.argmax(excess.sum(axis=0) <= tolerance))
