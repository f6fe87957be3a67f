"""What the model's dynamics say of a service file: sample time, horizon, and the choice of variables."""

import math
from collections.abc import Iterator

import casadi as ca
import numpy as np
from scipy.linalg import expm

from ...models import Model
from ...models.equations import steady_channels
from ...models.functions import Evaluator
from ..estimation.disturbances import likely_points
from ..planning.default_tuning import authority, growth_rate
from ..service_file import ServiceFile

_NOTICEABLE_GROWTH = 0.1  # e-foldings in a horizon
# E-foldings in a cycle. Feedback must be twice as fast as the pole, and takes two and a half cycles at best.
_MOST_GROWTH = 0.2
_HORIZONS = 2 ** np.arange(0, 9.1, 0.25)  # A response that still moves after so many is an integrator's.
_SETTLED, _ONE_TIME_CONSTANT = 0.05, math.exp(-1)  # what is left of a step response
_SLOWLY = 0.1  # a horizon: the rate at which gains are taken, since an integrator has none at rest
_LEAST_AUTHORITY = 0.1  # Below it, a tenth of error in one gain can turn the direction of a move.


def model_findings(service: ServiceFile, model: Model) -> Iterator[tuple[str, str]]:
    """Levels and texts, from the linearisation near the model's usual state."""
    if not (service.manipulated and service.horizon):
        return
    growth, plant = growth_rate(model), _Linear(service, model)
    if unstable := growth * service.horizon > _NOTICEABLE_GROWTH:
        yield _instability(growth, service.sample_time)
    else:
        yield from _short_horizon(plant, list(service.controlled), service.horizon)
    tracked = {name: row for row, (name, table) in enumerate(service.controlled.items()) if table.tracks}
    if 1 < len(tracked) <= len(service.manipulated):
        gains = plant.gains(max(_SLOWLY / service.horizon, 2 * growth if unstable else 0))
        yield from _conditioning(gains[list(tracked.values())], list(tracked))


class _Linear:
    """From full moves of the manipulated inputs to the controlled variables, with dead times left out."""

    def __init__(self, service: ServiceFile, model: Model) -> None:
        spec = model.spec
        state, inputs = ca.SX.sym("x", len(spec.states)), ca.SX.sym("u", len(spec.inputs))
        equations = model.equations(state, steady_channels(spec, inputs, ca.SX(0)))
        moved = [list(spec.inputs).index(name) for name in service.manipulated]
        rows = ca.vertcat(equations.rates, equations.pick(list(service.controlled)))
        slopes = Evaluator([state, inputs], [ca.jacobian(rows, ca.vertcat(state, inputs[moved, 0]))], matrices=[0])
        usual, _ = likely_points(model, 1)[0]
        low, high = np.array([service.limits(name, spec) for name in service.manipulated]).T
        held = np.array([table.start for table in spec.inputs.values()], float)
        # Just inside the limits: a shut valve would hide the other inputs' effects.
        held[moved] = np.clip(held[moved], low + 0.05 * (high - low), high - 0.05 * (high - low))
        self._count = len(usual)
        matrix = np.nan_to_num(slopes(usual, held)[0], posinf=0, neginf=0) * np.append(np.ones(len(usual)), high - low)
        self._rates, self._sensors = np.split(matrix, [self._count])

    def step_response(self, seconds: float) -> np.ndarray:
        joint = np.zeros((self._rates.shape[1],) * 2)
        joint[: self._count] = self._rates
        return self._sensors @ expm(joint * seconds)[:, self._count :]

    def gains(self, rate: float) -> np.ndarray:
        """The transfer function at a real frequency."""
        by_state, by_input = np.split(self._rates, [self._count], axis=1)
        states = np.linalg.solve(rate * np.eye(self._count) - by_state, by_input)
        return self._sensors @ np.vstack([states, np.eye(by_input.shape[1])])


def _instability(growth: float, sample_time: float) -> tuple[str, str]:
    doubling = math.log(2) / growth
    text = f"The model is unstable: a deviation doubles in {doubling:.3g} s, or {doubling / sample_time:.3g} cycles."
    if growth * sample_time > _MOST_GROWTH:
        return "warning", f"{text} Shorten sample_time to {_MOST_GROWTH / growth:.2g} s or less."
    return "ok", f"{text} The sample time is short enough."


def _short_horizon(plant: _Linear, names: list[str], horizon: float) -> Iterator[tuple[str, str]]:
    """Judged on step responses, so that a slow mode counts only as far as the inputs stir it and a variable shows it."""
    with np.errstate(all="ignore"):
        responses = np.array([plant.step_response(horizon * count) for count in _HORIZONS])
        left = np.abs(responses - responses[-1]).max(axis=2) / np.abs(responses).max(axis=(0, 2))
    halfway = np.searchsorted(_HORIZONS, _HORIZONS[-1] / 2)
    for name, own in zip(names, left.T):
        if own[0] > _ONE_TIME_CONSTANT and own[halfway] < _SETTLED:
            settling = horizon * _HORIZONS[np.flatnonzero(own > _SETTLED)[-1] + 1]
            yield (
                "warning",
                f"The horizon ({horizon:g} s) misses {own[0]:.0%} of the response of {name}, which settles in about "
                f"{settling:.3g} s. Lengthen it, and set nmpc.response_time to keep the speed.",
            )


def _conditioning(gains: np.ndarray, names: list[str]) -> Iterator[tuple[str, str]]:
    sizes = np.abs(gains).max(axis=1)
    if not sizes.all():
        unmoved = ", ".join(name for name, size in zip(names, sizes) if not size)
        yield "warning", f"No manipulated input moves {unmoved} at the model's usual state. Check the model."
        return
    alone = authority((gains / sizes[:, None])[None])
    if weak := [name for name, share in zip(names, alone) if share < _LEAST_AUTHORITY]:
        yield (
            "warning",
            f"The gains are ill-conditioned for {', '.join(weak)}: with the other setpoints held, the inputs keep as "
            f"little as {alone.min():.1%} of their effect. Expect large moves, or give one variable a zone instead.",
        )
