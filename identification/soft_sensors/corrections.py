"""For one hidden output: the free run, the filter, either with a learned correction, or a plain lagged regression."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

FREE_RUN, FILTER, REGRESSION = "free run", "filter", "lagged regression"
_BASES = {FREE_RUN: (1.0, 0.0), FILTER: (0.0, 1.0), "mean of free run and filter": (0.5, 0.5)}
_PENALTIES = 10.0 ** np.arange(2, -4.1, -0.5)  # for standardised signals, a sample; the most cautious first
# A bolder setting must cut the held-out RMS error by this factor, as a few folds cannot show less.
TIE = 1.03


@dataclass(frozen=True)
class Samples:
    """A row a held-out sample of the hidden output."""

    truth: np.ndarray
    folds: np.ndarray
    free: np.ndarray
    filtered: np.ndarray
    stages: np.ndarray  # by sample, signal and lag
    residual: np.ndarray  # which signals are residuals
    usable: np.ndarray  # which signals may be read

    def part(self, rows: np.ndarray) -> "Samples":
        by_sample = (column[rows] for column in (self.truth, self.folds, self.free, self.filtered, self.stages))
        truth, folds, free, filtered, stages = by_sample
        return Samples(truth, folds, free, filtered, stages, self.residual, self.usable)


@dataclass(frozen=True)
class Method:
    label: str
    free: float
    filtered: float
    offset: float
    weights: np.ndarray  # by signal and lag
    held_out: np.ndarray  # its value at each sample, from a fit without that sample's fold
    rmse: float


def methods(samples: Samples) -> list[Method]:
    """Simplest first."""
    found, none = [], np.zeros(samples.stages.shape[1:])
    for label, shares in _BASES.items():
        base = shares[0] * samples.free + shares[1] * samples.filtered
        found.append(Method(label, *shares, 0.0, none, base, _rms(samples.truth - base)))
    if len(set(samples.folds.tolist())) < 2:
        return found
    kinds = {"residuals": samples.residual & samples.usable, "signals": ~samples.residual & samples.usable}
    for kind, signals in kinds.items():
        for label, shares in _BASES.items() if signals.any() else ():
            found.append(_best(samples, f"{label}, corrected from {kind}", shares, signals))
    return [*found, _best(samples, REGRESSION, (0.0, 0.0), kinds["signals"])]


def plain(tried: Sequence[Method]) -> Method:
    """The best of those that learn nothing from the signals."""
    return min((method for method in tried if method.label in _BASES), key=lambda method: method.rmse)


def combined(samples: Samples, tried: Sequence[Method]) -> Method:
    """The mean of as many of the best as do about as well as the very best, whose lead is partly luck.

    It is never worse than the free run or the regression, and takes in no method that is clearly behind the free run.
    """
    rmse = {method.label: method.rmse for method in tried}
    ranked: list[Method] = []
    for method in sorted(tried, key=lambda method: method.rmse):
        repeats = any(np.array_equal(method.held_out, other.held_out) for other in ranked)
        if method.rmse <= TIE * rmse[FREE_RUN] and not repeats:
            ranked.append(method)
    limit = min(TIE * ranked[0].rmse, rmse[FREE_RUN], rmse.get(REGRESSION, np.inf))
    means = (_mean(samples, ranked[:count]) for count in range(len(ranked), 1, -1))
    return next((mean for mean in means if mean.rmse <= limit), ranked[0])


def _mean(samples: Samples, members: Sequence[Method]) -> Method:
    free, filtered, offset = np.mean([(one.free, one.filtered, one.offset) for one in members], axis=0).tolist()
    weights, values = np.mean([one.weights for one in members], 0), np.mean([one.held_out for one in members], 0)
    label = f"mean of {len(members)} methods, led by the {members[0].label}"
    return Method(label, free, filtered, offset, weights, values, _rms(samples.truth - values))


def _best(samples: Samples, label: str, shares: tuple[float, float], signals: np.ndarray) -> Method:
    """With the best setting. Each fold is scored with the setting that the other folds choose among themselves.

    Scored on the folds that chose it, the luckiest of dozens of settings would beat methods that have none to choose.
    """
    tried, folds = list(_ridge_fits(samples, label, shares, signals)), set(samples.folds.tolist())
    best = tried[_most_cautious(tried)]
    values = best.held_out.copy()
    for fold in folds if len(folds) > 2 else ():
        rows = samples.folds == fold
        setting = _most_cautious(list(_ridge_fits(samples.part(~rows), label, shares, signals)))
        values[rows] = tried[setting].held_out[rows]
    return replace(best, held_out=values, rmse=_rms(samples.truth - values))


def _most_cautious(tried: Sequence[Method]) -> int:
    least = min(method.rmse for method in tried)
    return next(index for index, method in enumerate(tried) if method.rmse <= TIE * least)


def _ridge_fits(samples: Samples, label: str, shares: tuple[float, float], signals: np.ndarray) -> Iterator[Method]:
    base, lags = shares[0] * samples.free + shares[1] * samples.filtered, samples.stages.shape[2]
    target, fits = samples.truth - base, []
    for depth in sorted({min(2, lags), (lags + 2) // 2, lags}):
        used = signals[:, None] & (np.arange(lags) < depth)
        features = samples.stages[:, used]
        held_out = np.empty((len(target), len(_PENALTIES)))
        for fold in set(samples.folds.tolist()):
            rows = samples.folds == fold
            offsets, weights = _ridge(features[~rows], target[~rows], any(shares))
            held_out[rows] = offsets + features[rows] @ weights
        fits.append((used, held_out, *_ridge(features, target, any(shares))))
    for index in range(len(_PENALTIES)):
        for used, held_out, offsets, weights in fits:
            table, values = np.zeros(used.shape), base + held_out[:, index]
            table[used] = weights[:, index]
            yield Method(label, *shares, float(offsets[index]), table, values, _rms(samples.truth - values))


def _ridge(features: np.ndarray, target: np.ndarray, corrects: bool) -> tuple[np.ndarray, np.ndarray]:
    """The offset and the weights for each penalty. A correction's offset is shrunk as well."""
    centre, spread = features.mean(axis=0), features.std(axis=0)
    spread = np.where(spread > 1e-9 * np.abs(centre), spread, np.inf)  # A change in the ninth digit is rounding.
    standard = (features - centre) / spread
    values, vectors = np.linalg.eigh(standard.T @ standard / len(target))
    pull = vectors.T @ (standard.T @ target / len(target))
    weights = vectors @ (pull[:, None] / (values[:, None] + _PENALTIES)) / spread[:, None]
    return target.mean() / (1 + _PENALTIES * corrects) - centre @ weights, weights


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))
