"""The model with disturbances added, chosen so that the measurements can tell them apart."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.linalg import expm, null_space

from ...common.errors import suggest
from ...models import InputError, Model
from ...models.equations import column, entries
from ...models.expressions import parse
from ...models.functions import Evaluator
from ...models.integration import Integrator
from ...models.model import ModelError, state_scales
from ...models.model_file import limits_of
from ..service_file import EstimatorSettings
from .unplaced_errors import IMPERFECT, PLACED_SHARE, misfit, shift_to_sensors, unplaced_errors

# Held-out errors are those of the best of several candidates, and new runs were found to stray this much more.
_OPTIMISM, _OPTIMISM_IF_IMPERFECT = 1.5, 2.5


def likely_points(model: Model, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """States and channels near the usual ones, and off any special value such as an empty tank."""
    spec, random = model.spec, np.random.default_rng(0)
    (mean, covariance), (low, high) = model.joint_prior(at_start=False), limits_of(spec.states)
    mean, spread = mean[: len(low)], np.sqrt(np.diag(covariance))[: len(low)]
    if model.start_mean is None:
        spread = np.minimum(0.2 * spread, np.where(mean != 0, 0.03 * np.abs(mean), np.inf))
    points = []
    for _ in range(count):
        shift = spread * random.uniform(0.2, 1, len(mean)) * random.choice([-1, 1], len(mean))
        state = np.where((mean + shift <= low) | (mean + shift >= high), mean - shift, mean + shift)
        inputs = [table.clip(table.start * random.uniform(0.98, 1.02) or 0.1) for table in spec.inputs.values()]
        points.append((np.clip(state, low, high), model.timing.steady(np.array(inputs))))
    return points


def choose_integrating(model: Model, measured: Sequence[str], settings: EstimatorSettings) -> list[str]:
    """One integrating disturbance a measured output, as offset-free control needs (Pannocchia and Rawlings, 2003).

    Each must add a column to [[A, Bd], [C, Cd]] that the others and the states cannot make.
    """
    spec = model.spec
    tracked, given = settings.parameters, settings.disturbances
    # The nearer a disturbance acts to a sensor, the sooner it is seen.
    sensed = spec.sources_of(*measured)
    # A closure that feeds a hidden state comes late, or that state would be made to answer for every other error.
    feeding = spec.sources_of(
        *(used for name, state in spec.states.items() if name not in sensed for used in parse(state.rate).names)
    )
    near = [*(name for name in spec.closures if name not in feeding), *(name for name in spec.states if name in sensed)]
    possible = list(dict.fromkeys([*near, *spec.closures, *spec.states, *measured]))
    for key, names, known in (
        ("parameters", tracked, [*spec.parameters, *spec.constants]),
        ("disturbances", given or [], possible),
    ):
        for name in names:
            if name not in known or names.count(name) > 1:
                raise InputError(
                    f"estimator.{key}: {name!r} is listed twice, or cannot be used here. {suggest(name, known)}"
                )
    order = [*tracked, *(possible if given is None else given)]
    state, inputs = ca.SX.sym("x", len(spec.states)), ca.SX.sym("u", len(spec.channels))
    offsets = ca.SX.sym("d", len(order))
    equations = model.equations(state, inputs, dict(zip(order, entries(offsets))))
    steady = ca.vertcat(equations.rates, equations.pick(measured))
    slopes = Evaluator([state, inputs, offsets], [ca.jacobian(steady, ca.vertcat(state, offsets))], matrices=[0])
    # Only a choice of ours has to be well conditioned; the user's just has to be possible.
    margin = 1e-2 if given is None else 1e-7
    choices = []
    for point, held in likely_points(model, 5):
        matrix = np.nan_to_num(slopes(point, held, 0)[0], posinf=0, neginf=0)
        choices.append([order[i] for i in _independent_columns(matrix, state_scales(spec, point, model.sizes), margin)])
    chosen = [name for name in max(choices, key=len) if name not in tracked]
    if given is not None and chosen != given:
        raise InputError(
            f"estimator.disturbances: {', '.join(name for name in given if name not in chosen)} is not detectable: at "
            f"steady state the measurements ({', '.join(measured)}) cannot tell it from the states and the disturbances "
            "before it. Use at most one a measured output, none on the output of an integrating state, or omit the key."
        )
    return [*tracked, *chosen]


def _independent_columns(matrix: np.ndarray, scales: np.ndarray, margin: float) -> list[int]:
    count = len(scales)
    by_state = matrix[:, :count] * scales
    sizes = np.linalg.norm(by_state, axis=1)
    # A row that no state enters, as an integrator's, has no scale of its own: it is made to stand out.
    alone = np.abs(matrix[:, count:]).max(axis=1, initial=0) * 1e-9 + 1e-300
    sizes = np.where(sizes > 0, sizes, alone)[:, None]
    unreached = null_space((by_state / sizes).T, rcond=1e-10) if count else np.eye(len(matrix))
    chosen = []
    for index, direction in enumerate((matrix[:, count:] / sizes).T):
        direction = direction / (np.abs(direction).max(initial=0) or 1)
        along = unreached.T @ direction
        if np.linalg.norm(along) > margin / max(count / 4, 1):
            chosen.append(index)
            unreached = unreached @ null_space(along[None])
    return chosen


class DisturbedModel:
    """The vector that filters estimate is the states, then the disturbances.

    Beside the integrating ones, a bundle adds its own measured errors, which fade, and its per-experiment parameters.
    """

    def __init__(
        self, model: Model, measured: Sequence[str], settings: EstimatorSettings, reported: Sequence[str]
    ) -> None:
        self.model, spec = model, model.spec
        self.integrating = choose_integrating(model, measured, settings)
        # A controller must explain all that its sensors see, and soon. So must a filter that was told where to look.
        told = settings.response_time or settings.parameters or settings.disturbances is not None
        self.misfit = misfit(model)
        self.imperfect = self.misfit > IMPERFECT
        self.cautious = self.imperfect and not told
        unplaced = unplaced_errors(model, set(measured) - set(self.integrating)) if self.cautious else {}
        share = PLACED_SHARE if unplaced else 1
        self.errors = {name: replace(error, sd=share * error.sd) for name, error in model.errors.items()} | unplaced
        self.names = list(
            dict.fromkeys([*self.integrating, *spec.varying, *(n for n, e in self.errors.items() if e.sd)])
        )
        # A filter takes its own model at its word, so it would claim to know a hidden state better than validation did.
        sensed = spec.sources_of(*measured)
        strays = [
            model.errors[name].stray if name in model.errors and name not in sensed else 0.0 for name in spec.states
        ]
        optimism = _OPTIMISM_IF_IMPERFECT if self.imperfect else _OPTIMISM
        self.doubt = np.diag(np.append(strays, np.zeros(len(self.names))) ** 2) * optimism**2
        for name in settings.drift.keys() - set(self.names):
            raise InputError(f"estimator.drift: {name!r} is not one of the disturbances. {suggest(name, self.names)}")
        fades = [name in self.errors and name not in self.integrating for name in self.names]
        self.fading = np.array(
            [1 / self.errors[name].seconds if fade else 0.0 for name, fade in zip(self.names, fades)]
        )
        self.count, self.size = len(spec.states), len(spec.states) + len(self.names)
        self.low, self.high = (
            np.append(limit, np.full(len(self.names), side * np.inf))
            for limit, side in zip(limits_of(spec.states), (-1, 1))
        )
        for index, name in enumerate(self.names, self.count):
            if name in spec.parameters:
                table, value = spec.parameters[name], model.parameters[name]
                self.low[index], self.high[index] = table.min - value, table.max - value
        self._build_functions(reported, unplaced)

    def _build_functions(self, reported: Sequence[str], unplaced: Mapping[str, ModelError]) -> None:
        model, spec = self.model, self.model.spec
        state, inputs, offsets = (
            ca.SX.sym("x", self.count),
            ca.SX.sym("u", len(spec.channels)),
            ca.SX.sym("d", len(self.names)),
        )
        added = dict(zip(self.names, entries(offsets)))
        equations = model.equations(state, inputs, added)
        whole = ca.vertcat(state, offsets)

        def with_slopes(values: ca.SX, *extra: ca.SX) -> Evaluator:
            return Evaluator([whole, inputs], [values, ca.jacobian(values, whole), *extra], matrices=[1])

        self._integrator = Integrator(spec, state, ca.vertcat(inputs, offsets), equations.rates)
        self.rates = with_slopes(ca.vertcat(equations.rates, ca.SX.zeros(len(self.names))))
        self.outputs = with_slopes(equations.outputs)
        if unplaced:
            filtered = {name: equations.values[name] for name in unplaced}
            equations = model.equations(state + shift_to_sensors(filtered, state, added, unplaced), inputs, added)
            equations.values |= filtered
        self.report = with_slopes(
            equations.pick(reported),
            model.outside_training(equations),
            column(map(equations.values.get, spec.implicit)),
        )

    def advance(self, vector: np.ndarray, inputs: np.ndarray, seconds: float) -> np.ndarray:
        """Disturbances hold during a step, and fade at its end."""
        offsets = vector[self.count :]
        states = self._integrator.advance(vector[: self.count], np.concatenate([inputs, offsets]), seconds)
        return np.concatenate([states, offsets * np.exp(-seconds * self.fading)])

    def transition(self, vector: np.ndarray, inputs: np.ndarray, seconds: float) -> np.ndarray:
        matrix = expm(self.rates(vector, inputs)[1] * seconds)
        matrix[self.count :] *= np.exp(-seconds * self.fading)[:, None]
        return matrix

    def effects(self, vector: np.ndarray, inputs: np.ndarray, seconds: float) -> np.ndarray:
        """How far a unit step in each disturbance moves each output, and then each state, within `seconds`."""
        slopes, rates = self.outputs(vector, inputs)[1], np.nan_to_num(self.rates(vector, inputs)[1])
        slopes = np.vstack([slopes, np.eye(self.count, self.size)])
        # An unstable mode must not make a disturbance look so strong that it is hardly allowed to move.
        growth = max(np.linalg.eigvals(rates).real.max(initial=0), 0) * np.eye(self.size)
        responses = [np.abs(slopes @ expm((rates - growth) * seconds * share)[:, self.count :]) for share in (0.3, 1)]
        return np.nan_to_num(np.maximum(*responses), posinf=0)
