"""The baseline of the field benchmark. It shares no code with the product's yardstick, and needs even rows."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from hybridloop.models import Experiment
from scipy.optimize import least_squares
from scipy.signal import lfilter, lfiltic

WARM_UP = 10
_ORDERS, _DELAYS = (1, 2, 3, 4), (0, 1, 2, 3, 5, 8, 12)
_TRAINING = 0.7

Weights = np.ndarray  # of past outputs, then of inputs, then a constant


def _lagged(inputs: np.ndarray, order: int, delay: int) -> np.ndarray:
    rows = (np.arange(len(inputs))[:, None] - delay - np.arange(order)).clip(0)
    return np.column_stack([inputs[rows].reshape(len(inputs), -1), np.ones(len(inputs))])


def _free_run(weights: Weights, order: int, lagged: np.ndarray, first_outputs: np.ndarray) -> np.ndarray:
    """From row `WARM_UP` on."""
    denominator = np.append(1, -weights[:order])
    past = lfiltic([1.0], denominator, first_outputs[:WARM_UP][::-1])
    run = lfilter([1.0], denominator, lagged[WARM_UP:] @ weights[order:], zi=past)[0]
    return np.nan_to_num(run, nan=1e9).clip(-1e9, 1e9)


def _fit(inputs: np.ndarray, output: np.ndarray, order: int, delay: int, output_error: bool) -> Weights:
    lagged = _lagged(inputs, order, delay)
    past = np.column_stack([np.roll(output, lag + 1) for lag in range(order)])
    weights = np.linalg.lstsq(np.hstack([past, lagged])[WARM_UP:], output[WARM_UP:])[0]
    if not output_error:
        return weights

    def errors(trial: Weights) -> np.ndarray:
        return _free_run(trial, order, lagged, output) - output[WARM_UP:]

    return least_squares(errors, weights, x_scale="jac", max_nfev=40).x


def best_linear(fit: Experiment, index: int) -> tuple[str, Callable[[Experiment], np.ndarray]]:
    """The form that best predicts the log's last 30 %, fitted to all of it, and its free run from row `WARM_UP` on."""
    inputs, output, cut = fit.inputs, fit.outputs[:, index], int(_TRAINING * len(fit))

    def error(form: tuple[int, int, bool]) -> float:
        weights, rest = _fit(inputs[:cut], output[:cut], *form), slice(cut - WARM_UP, None)
        run = _free_run(weights, form[0], _lagged(inputs, *form[:2])[rest], output[rest])
        return float(np.mean((run - output[cut:]) ** 2))

    order, delay, output_error = min(product(_ORDERS, _DELAYS, (False, True)), key=error)
    weights = _fit(inputs, output, order, delay, output_error)
    return (
        f"{'output error' if output_error else 'ARX'}, order {order}, delay {delay}",
        lambda test: _free_run(weights, order, _lagged(test.inputs, order, delay), test.outputs[:, index]),
    )


def mean_batch(fits: Sequence[Experiment], index: int) -> tuple[str, Callable[[Experiment], np.ndarray]]:
    def run(test: Experiment) -> np.ndarray:
        curves = [
            (fit.seconds[seen], fit.outputs[seen, index])
            for fit in fits
            for seen in [np.isfinite(fit.outputs[:, index])]
        ]
        return np.mean([np.interp(test.seconds[WARM_UP:], *curve) for curve in curves], axis=0)

    return "the mean batch", run
