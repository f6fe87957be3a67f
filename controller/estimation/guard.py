"""When a hidden state's estimate has gone wrong: it is impossible, or the free run and its error cannot allow it."""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from .disturbances import DisturbedModel

_ALLOWED = 6  # standard deviations
# An upset's mark on a hidden state can outlast that on the sensors. It is forgotten over this many error times.
_FORGETTING = 10


def impossible(model: DisturbedModel, moved: ca.SX, variances: ca.SX, sizes: ca.SX) -> ca.SX:
    """1 + the index of a hidden state that an update has pushed far past its limits, or 0."""
    count = model.count
    beyond = ca.fmax(model.low - moved, moved - model.high)[:count, 0]
    return _which(model.hidden, beyond > ca.fmax(_ALLOWED * ca.sqrt(variances[:count, 0]), sizes))


def _which(watched: np.ndarray, wrong: ca.SX) -> ca.SX:
    return ca.mmax(ca.vertcat(0, wrong * ca.DM(watched * np.arange(1, len(watched) + 1)))) if watched.any() else 0


class FreeRun:
    """The model alone, from the filter's first estimate. It is run only if the guard or an inference needs it."""

    def __init__(self, model: DisturbedModel, guarded: bool) -> None:
        self._model = model
        self._watched = model.hidden & (model.strays > 0) & guarded & model.cautious
        self.size = model.size if self._watched.any() or model.infers else 0

    def follow(
        self, old: Mapping[str, ca.SX], row: Mapping[str, ca.SX], judged: Mapping[str, ca.SX], advanced: ca.SX
    ) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
        """The run's new vector and outputs, each state's leeway, and 1 + the index of a state beyond it, or 0.

        In a real upset the sensors leave the free run too, and the hidden states may then leave it just as far.
        """
        model, count, mean = self._model, self._model.count, old["mean"]
        if not self.size:
            return old["free"], 0 * judged["expected"], old["leeway"], 0
        own = np.append(np.ones(count), [name in model.model.spec.varying for name in model.names])
        free = ca.vertcat(ca.if_else(row["seconds"] > 0, advanced, old["free"][:count, 0]), old["free"][count:, 0])
        free = ca.if_else(ca.fabs(ca.sum1(free)) < np.inf, free, mean * own)
        outputs = model.symbolic["outputs"](free, row["inputs"])[0]
        held_out = [model.model.scores.get("validation_rmse", {}).get(name, 0) for name in model.model.spec.outputs]
        departures = ca.fabs(judged["accepted"] - outputs) / ca.fmax(ca.DM(held_out), judged["noise"])
        memory = _FORGETTING * max((error.seconds for error in model.errors.values()), default=np.inf)
        leeway = ca.fmax(
            old["leeway"] * ca.exp(-row["seconds"] / memory), ca.DM(model.strays) * ca.mmax(ca.fmax(departures, 1))
        )
        away = ca.fabs(mean - free)[:count, 0] > ca.fmax(_ALLOWED * leeway, row["sizes"])
        return free, outputs, leeway, _which(self._watched, away)
