"""How far each zone is narrowed for the doubt in its estimate."""

import math
from itertools import product

import numpy as np
from scipy.special import chdtri, exprel

from ..estimation.disturbances import DisturbedModel
from ..estimation.kalman import Belief
from ..service_file import ServiceFile

# Economics drive a batch right to its limits, and what it once passes it often cannot take back. In standard deviations.
_BATCH_BACK_OFF = 3.0
_CHANCE = 0.0027  # that the data rule out the true values: three standard deviations, for one value
_ROUNDING = 1e-6  # as a share


class BackOff:
    """`deviations` has the user's number for each controlled variable, and `places` is where each is reported."""

    def __init__(self, model: DisturbedModel, service: ServiceFile, deviations: np.ndarray, places: np.ndarray) -> None:
        self._model, self._places = model, places
        self._deviations = np.maximum(deviations, _BATCH_BACK_OFF if service.batch and service.economics else 0)
        self._uncertain = [model.count + model.names.index(name) for name in service.robust]
        nominal = {**model.model.spec.constants, **model.model.parameters}
        self._ends = np.array([np.array(ends) - nominal[name] for name, ends in service.robust.items()])
        self._corners = np.array(list(product(*self._ends)))
        if self._uncertain:
            self._widths = np.ptp(self._ends, axis=1)
            # In deviations: as far as the farthest corner lies before any data, and what chance may add to that.
            prior = 12 * (np.abs(self._room(np.zeros(model.size))).max(axis=0) ** 2).sum()
            self._plausible = math.sqrt(prior + chdtri(len(self._uncertain), _CHANCE))

    def margins(self, belief: Belief, sd: np.ndarray, felt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Below and above. What a tree's corners already cover is left out."""
        if not self._uncertain:
            return (margin := self._deviations * sd[self._places]), margin
        vectors = np.tile(belief.mean, (len(self._corners) + 1, 1))
        vectors[1:, self._uncertain] = self._corners
        planned = np.array([self._model.report(vector, felt)[0][self._places] for vector in vectors])
        least, most = self._extremes(belief, sd[self._places], felt)
        return np.fmax(planned.min(axis=0) - least, 0), np.fmax(most - planned.max(axis=0), 0)

    def _extremes(self, belief: Belief, sd: np.ndarray, felt: np.ndarray) -> np.ndarray:
        """The least and the most that each variable may be now, for uncertain values that both their ranges and the
        data allow. A tree starts all its branches from one state, but other values would have led to another.
        """
        model, places, (mean, covariance, _) = self._model, self._places, belief
        shared = covariance[self._uncertain] / self._widths[:, None]
        variances, axes = np.linalg.eigh(shared[:, self._uncertain] / self._widths)
        root = axes * np.sqrt(variances.clip(0))
        along = np.linalg.pinv(root) @ shared  # how the whole vector goes with independent unit doubts of those values
        values, slopes = (part[places] for part in model.report(mean, felt)[:2])
        effects = np.nan_to_num(slopes) @ along.T
        rest = np.sqrt(np.fmax(sd**2 - (effects**2).sum(axis=1), 0)) * self._deviations / self._plausible
        rows, (low, high) = np.column_stack([np.vstack([-effects, effects]), np.tile(rest, 2)]), self._room(mean)
        # An estimate beyond its range answers for an error that nobody declared, so the range is stretched to it.
        doubts = farthest(rows, root, np.minimum(low, 0), np.maximum(high, 0), self._plausible)
        extremes = np.empty((2, len(places)))
        for (side, index), doubt in zip(np.ndindex(extremes.shape), doubts):
            value = model.report(self._stepped(mean, doubt[:-1] @ along), felt)[0][places[index]]
            extremes[side, index] = value + (1 if side else -1) * rest[index] * doubt[-1]
        # On a bent model the point that the slopes lead to may be no worse than the estimate.
        spare = rest * self._plausible
        return np.array([np.fmin(extremes[0], values - spare), np.fmax(extremes[1], values + spare)])

    def _room(self, mean: np.ndarray) -> np.ndarray:
        """The filter's steps to the low ends and to the high ones, as shares of the ranges."""
        room = self._ends - mean[self._uncertain, None]
        for place, own in self._model.factors.items():
            row, size = self._uncertain.index(place), own + mean[place]
            room[row] = size * np.log1p(room[row] / size)
        return room.T / self._widths

    def _stepped(self, mean: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The filter follows its factors in logarithms. A state may grow as a factor itself does, which is more."""
        model = self._model
        growths = {place: exprel(step[place] / (own + mean[place])) for place, own in model.factors.items()}
        scales = np.full(len(step), max([1.0, *growths.values()]))
        scales[self._uncertain] = [growths.get(place, 1.0) for place in self._uncertain]
        return (mean + scales * step).clip(model.low, model.high)


def farthest(rows: np.ndarray, root: np.ndarray, low: np.ndarray, high: np.ndarray, radius: float) -> np.ndarray:
    """For each row, the point within `radius` of zero that lies farthest along it. `root` times all but its last entry
    stays from `low` to `high`. Each choice of the limits that bind has a closed form, and the best that keeps all wins.
    """
    root, best = np.column_stack([root, np.zeros(len(root))]), np.zeros_like(rows)
    negligible = _ROUNDING * np.linalg.norm(rows, axis=1, keepdims=True)
    for sides in map(np.array, product((0, -1, 1), repeat=len(root))):
        inverse = np.linalg.pinv(bound := root[sides != 0])
        centre = inverse @ np.where(sides < 0, low, high)[sides != 0]
        if (spare := radius**2 - centre @ centre) < 0:
            continue
        lengths = np.linalg.norm(free := rows - rows @ inverse @ bound, axis=1, keepdims=True)
        points = centre + math.sqrt(spare) * free / np.where(lengths > negligible, lengths, np.inf)
        kept = ((low - _ROUNDING <= (values := points @ root.T)) & (values <= high + _ROUNDING)).all(axis=1)
        better = kept & ((rows * (points - best)).sum(axis=1) > 0)
        best[better] = points[better]
    return best
