"""How far each zone is narrowed for the doubt in its estimate."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from ..estimation.disturbances import DisturbedModel
from ..estimation.kalman import Belief
from ..service_file import ServiceFile

# Economics drive a batch right to its limits, and what it once passes it often cannot take back. In standard deviations.
_BATCH_BACK_OFF = 3.0
# In standard deviations. The end of a range lies at √3 before any data, and these must add three more to rule it out.
_PLAUSIBLE = math.hypot(math.sqrt(3), 3)


class BackOff:
    """`deviations` has the user's number for each controlled variable, and `places` is where each is reported."""

    def __init__(self, model: DisturbedModel, service: ServiceFile, deviations: np.ndarray, places: np.ndarray) -> None:
        self._model, self._places = model, places
        self._deviations = np.maximum(deviations, _BATCH_BACK_OFF if service.batch and service.economics else 0)
        self._uncertain = [model.count + model.names.index(name) for name in service.robust]
        nominal = {**model.model.spec.constants, **model.model.parameters}
        self._ends = [np.array(ends) - nominal[name] for name, ends in service.robust.items()]
        self._corners = np.array(list(product(*self._ends)))

    def margins(self, belief: Belief, sd: np.ndarray, felt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Below and above. What a tree's corners already cover is left out."""
        margin = self._deviations * sd[self._places]
        if not self._uncertain:
            return margin, margin
        vectors = np.tile(belief.mean, (len(self._corners) + 1, 1))
        vectors[1:, self._uncertain] = self._corners
        planned = np.array([self._model.report(vector, felt)[0][self._places] for vector in vectors])
        values, margins = map(np.vstack, zip((planned[0], margin), *self._had_each_end_been_true(belief, felt)))
        below = planned.min(axis=0) - np.fmin.reduce(values - margins)
        above = np.fmax.reduce(values + margins) - planned.max(axis=0)
        return np.maximum(below, 0), np.maximum(above, 0)

    def _had_each_end_been_true(self, belief: Belief, felt: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The values and their margins, given that one uncertain value lies at an end of its range, or as near as is plausible.

        A tree starts all its branches from one state, but other parameters would have led to another.
        """
        model, (mean, covariance, _) = self._model, belief
        for place, ends in zip(self._uncertain, self._ends):
            if not (sd := math.sqrt(abs(covariance[place, place]))):
                continue
            along = covariance[place] / sd
            left = covariance - np.outer(along, along)
            for distance in np.clip((ends - mean[place]) / sd, -_PLAUSIBLE, _PLAUSIBLE):
                vector = (mean + along * distance).clip(model.low, model.high)
                values, slopes = (part[self._places] for part in model.report(vector, felt)[:2])
                # The other doubts get only what is left of the plausible distance.
                deviations = np.minimum(self._deviations, np.sqrt(_PLAUSIBLE**2 - distance**2))
                yield values, deviations * np.sqrt(np.abs(((slopes @ left) * slopes).sum(axis=1)))
