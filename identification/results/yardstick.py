"""What a model with no physics achieves on the held-out stretches.

For each output and fold, the form, order and delay are those with which the other folds best predict one another.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Literal, NamedTuple

import numpy as np

from ...models import ModelFile
from ..numerics.grid import FOLDS, Grid
from .linear_models import Record, fit_arx, fit_output_error
from .stretches import EvenStretch, even_stretches, moving_channels

_DELAYS = (1, 0, 2, 3, 5, 8, 12, 20, 32)  # in steps; the first is that of a plain lag
_ARX_ORDERS, _OUTPUT_ERROR_ORDERS = (1, 2, 3, 4, 6), (1, 2)
_SAMPLES_A_WEIGHT = 2  # with fewer, a regression all but interpolates


class _Form(NamedTuple):
    kind: Literal["mean", "mean batch", "ARX", "output error"]
    order: int = 0
    delay: int = 0


def linear_run(spec: ModelFile, grid: Grid) -> np.ndarray:
    """Like `Tuned.stated`: each row is predicted without its fold. Score it against `grid.for_scoring`."""
    stretches = even_stretches(grid, moving_channels(grid, len(spec.timing().sources)))
    return np.column_stack([_Contest(grid, stretches, output).run() for output in range(len(spec.outputs))])


class _Contest:
    """For one output."""

    def __init__(self, grid: Grid, stretches: Sequence[EvenStretch], output: int) -> None:
        self._grid, self._stretches, self._values = grid, stretches, grid.outputs[:, output]
        self._records = [Record(stretch.inputs, *stretch.evened(self._values)) for stretch in stretches]
        self._scored = grid.for_scoring.seen[:, output]
        self._predicted = cache(self._predict)

    def run(self) -> np.ndarray:
        run = np.full(len(self._grid), np.nan)
        for fold in range(FOLDS):
            others, held = tuple(other for other in range(FOLDS) if other != fold), self._grid.folds == fold
            run[held] = self._predict(self._best(others), others)[held]
        return run

    def _best(self, folds: tuple[int, ...]) -> _Form:
        error, forms = partial(self._error, folds), [_Form("mean")]
        if self._grid.dynamic and self._grid.folds_are_experiments:
            forms.append(_Form("mean batch"))
        if self._stretches[0].inputs.shape[1]:
            forms.append(_Form("ARX"))
            if self._grid.dynamic:
                delay = min((_Form("ARX", 2, delay) for delay in _DELAYS), key=error).delay
                # ARX can misjudge the delay where samples are rare or noisy, so a plain lag always runs too.
                for tried in dict.fromkeys((1, delay)):
                    forms += [_Form("ARX", order, tried) for order in _ARX_ORDERS]
                    forms += [_Form("output error", order, tried) for order in _OUTPUT_ERROR_ORDERS]
        return min(forms, key=error)

    def _error(self, folds: tuple[int, ...], form: _Form) -> float:
        total = 0.0
        for fold in folds:
            rows = self._scored & np.isin(self._grid.folds, folds) & (self._grid.folds != fold)
            total += np.sum((self._predicted(form, (fold,)) - self._values)[rows] ** 2)
        return total if np.isfinite(total) else np.inf

    def _predict(self, form: _Form, folds: tuple[int, ...]) -> np.ndarray:
        """Every other fold from these. NaN if they have too few samples for this form."""
        run = np.full(len(self._grid), np.nan)
        training = [r for s, r in zip(self._stretches, self._records) if s.fold in folds and r.known.any()]
        if training and (predictor := self._fit(form, training)):
            for stretch in self._stretches:
                if stretch.fold not in folds:
                    run[stretch.rows] = predictor(stretch)
        return run

    def _fit(self, form: _Form, training: list[Record]) -> Callable[[EvenStretch], np.ndarray] | None:
        samples = np.concatenate([record.output[record.known] for record in training])
        if form.kind == "mean":
            return lambda stretch: np.full(len(stretch.rows), samples.mean())
        if form.kind == "mean batch":
            return lambda s: np.mean([np.interp(s.positions, np.arange(len(r.output)), r.output) for r in training], 0)
        weights = form.order + max(form.order, 1) * training[0].inputs.shape[1] + 1
        if len(samples) < _SAMPLES_A_WEIGHT * weights:
            return None
        centre = samples.mean()
        centred = [Record(record.inputs, record.output - centre, record.known) for record in training]
        model = (fit_arx if form.kind == "ARX" else fit_output_error)(centred, form.order, form.delay)
        usual_level = np.mean([record.output[0] for record in centred])

        def predictor(stretch: EvenStretch) -> np.ndarray:
            forced, fading = map(stretch.at_rows, model.run(stretch.inputs))
            run, values = centre + forced + usual_level * fading, self._values[stretch.rows]
            told = self._grid.warm_up[stretch.rows] & np.isfinite(values)
            return run + fading * np.linalg.lstsq(fading[told, None], (values - run)[told])[0]

        return predictor
