"""The part of a real plant's misfit that belongs to no equation, such as a sensor's span or a pipe's hold-up.

A filter that knows nothing of it explains it with whatever it can move, and that is usually a hidden state.
"""

from collections.abc import Mapping

import casadi as ca

from ...models import Model
from ...models.trained_estimator import ModelError

# A misfit above this is the model's own, not its noise's.
IMPERFECT = 10
# With no trained estimator a sensor is trusted to this many held-out errors, so the estimate stays near the free run.
_DISTRUST = 3


def misfit(model: Model) -> float:
    """The worst output's squared error on held-out data, over its noise's."""
    scores = model.scores.get("validation_rmse", {})
    return max([(scores[name] / model.noise[name]) ** 2 for name in scores if name in model.noise], default=1)


def sensor_errors(model: Model) -> dict[str, ModelError]:
    """The fading error on each output: as trained, or else a cautious guess."""
    if model.estimator:
        return model.estimator.sensor_errors
    seconds = max((error.seconds for error in model.errors.values()), default=0)
    return {
        name: ModelError(_DISTRUST * (rmse**2 - model.noise[name] ** 2) ** 0.5, seconds)
        for name, rmse in model.scores.get("validation_rmse", {}).items()
        if seconds and misfit(model) > IMPERFECT and rmse > model.noise.get(name, rmse)
    }


def shift_to_sensors(
    outputs: Mapping[str, ca.SX], state: ca.SX, offsets: Mapping[str, ca.SX], errors: Mapping[str, ModelError]
) -> ca.SX:
    """What to add to the states so that each one that has sensors of its own is reported as they read it."""
    pull, weight = ca.SX.zeros(state.numel()), ca.SX.zeros(state.numel())
    for name, output in outputs.items():
        slopes = ca.jacobian(output, state).T
        if slopes.nnz() == 1:
            pull += slopes * offsets[name] / errors[name].sd ** 2
            weight += (slopes / errors[name].sd) ** 2
    return ca.if_else(weight > 0, pull / weight, 0)
