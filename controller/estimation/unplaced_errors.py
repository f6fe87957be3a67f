"""The part of a real plant's misfit that belongs to no equation, such as a sensor's span or a pipe's hold-up.

A filter that knows nothing of it explains it with whatever it can move, and that is usually a hidden state.
"""

from collections.abc import Collection, Mapping

import casadi as ca

from ...models import Model
from ...models.model import ModelError

# The share of their measured size that the equations' errors keep. Chosen on held-out runs of two measured rigs.
PLACED_SHARE = 0.3
# A misfit above this is the model's own, not its noise's.
IMPERFECT = 10


def misfit(model: Model) -> float:
    """The worst output's squared error on held-out data, over its noise's."""
    scores = model.scores.get("validation_rmse", {})
    return max([(scores[name] / model.noise[name]) ** 2 for name in scores if name in model.noise], default=1)


def unplaced_errors(model: Model, outputs: Collection[str]) -> dict[str, ModelError]:
    """A fading error on each of these outputs, as large as what noise leaves unexplained of its held-out error."""
    seconds = max((error.seconds for error in model.errors.values()), default=0)
    return {
        name: ModelError((rmse**2 - model.noise[name] ** 2) ** 0.5, seconds)
        for name, rmse in model.scores["validation_rmse"].items()
        if seconds and name in outputs and rmse > model.noise.get(name, rmse)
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
