"""Free runs of a model."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..common.errors import InputError
from .equations import entries
from .functions import Evaluator
from .integration import IntegrationError, Integrator
from .model import Model
from .model_file import limits_of
from .series import Experiment, Series

DEFAULT_WARMUP = 10


class Simulation:
    """A model ready to run. `held` is its inputs, followed by the offsets of the names in `adjustable`."""

    def __init__(self, model: Model, adjustable: Sequence[str] = ()) -> None:
        self.model, spec = model, model.spec
        state, inputs = ca.SX.sym("x", len(spec.states)), ca.SX.sym("u", len(spec.inputs))
        offsets = ca.SX.sym("offsets", len(adjustable))
        equations = model.equations(state, inputs, dict(zip(adjustable, entries(offsets))))
        held = ca.vertcat(inputs, offsets)
        self.advance = Integrator(spec, state, held, equations.rates).advance
        self.outputs = Evaluator([state, held], [equations.outputs])
        self.reported = Evaluator([state, held], [equations.pick(spec.reported)])

    def run(self, start: np.ndarray, seconds: np.ndarray, held: np.ndarray) -> np.ndarray:
        states = np.empty((len(seconds), len(start)))
        states[0] = start
        for row, duration in enumerate(np.diff(seconds)):
            try:
                states[row + 1] = self.advance(states[row], held[row], duration)
            except IntegrationError as error:
                raise IntegrationError(f"After row {row + 1} of the log, {error}") from None
        return states


class Predictor:
    """Free runs that start where a log's first rows say. Those rows also set parameters that vary by experiment."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._simulation = Simulation(model, model.spec.varying)

    def __call__(self, experiment: Experiment, warmup: int = DEFAULT_WARMUP) -> Series:
        if warmup < 0:
            raise InputError(f"--warmup is {warmup}; it counts rows, so give 0 or more.")
        return self.run_on_felt_inputs(experiment.delayed(self._model.spec), warmup)

    def run_on_felt_inputs(self, experiment: Experiment, warmup: int) -> Series:
        """For an experiment that is `delayed` already."""
        start = self._fit_start(experiment.take(slice(warmup)))
        (values,) = self._simulation.reported.rows(*self._run(start, experiment))
        return Series(experiment.time, dict(zip(self._model.spec.reported, values.T)), experiment.utc)

    def _run(self, start: np.ndarray, experiment: Experiment) -> tuple[np.ndarray, np.ndarray]:
        size = len(self._model.spec.states)
        held = np.hstack([experiment.inputs, np.tile(start[size:], (len(experiment), 1))])
        return self._simulation.run(start[:size], experiment.seconds, held), held

    def _fit_start(self, head: Experiment) -> np.ndarray:
        from scipy.optimize import least_squares  # Slow to import, and the running service never needs it.

        model, spec = self._model, self._model.spec
        centre, covariance = model.joint_prior()
        size, seen = len(spec.states), np.isfinite(head.outputs)
        if not seen.any() or not centre.size:
            return centre
        mean, scales = centre[:size], np.sqrt(np.diag(covariance))
        whiten = np.linalg.inv(np.linalg.cholesky(covariance / np.outer(scales, scales) + 1e-10 * np.eye(len(centre))))
        sizes = np.abs(np.where(seen, head.outputs, 0)).max(axis=0)
        floor = np.array([model.noise.get(name, 1e-3 * top or 1e-6) for name, top in zip(spec.outputs, sizes)])
        noise = np.hypot(floor, head.outputs * [output.relative_noise for output in spec.outputs.values()])
        # After the first sample the model's own error counts too, or a hidden state would be bent to hide it.
        held_out = np.array([model.scores.get("validation_rmse", {}).get(name, 0.0) for name in spec.outputs])
        first = int(seen.any(axis=1).argmax()) + 1
        noise[first:] = np.maximum(noise[first:], held_out)
        sensor_range = limits_of(spec.outputs)
        low, high = np.full((2, len(centre)), [[-np.inf], [np.inf]])
        low[:size], high[:size] = ((limit - mean) / scales[:size] for limit in limits_of(spec.states))

        def residuals(shift: np.ndarray, rows: int, slack: float) -> np.ndarray:
            try:
                (outputs,) = self._simulation.outputs.rows(*self._run(centre + scales * shift, head.take(slice(rows))))
            except IntegrationError:
                outputs = np.full_like(head.outputs[:rows], np.nan)
            misfit = (np.clip(outputs, *sensor_range) - head.outputs[:rows]) / noise[:rows]
            return np.concatenate(
                [np.nan_to_num(misfit[seen[:rows]], nan=1e8, posinf=1e8, neginf=-1e8), whiten @ shift / slack]
            )

        shift = np.zeros(len(centre))
        # The first measured row alone brings the start close enough for the run over all rows to be sane.
        for slack, rows in ((100.0, first), (0.0, len(head))):
            # A start far from the training runs' is believed: the prior is widened until it is plausible.
            slack = slack or max(float(np.abs(whiten @ shift).max()) / 1.5, 1.0)
            shift = least_squares(
                residuals, shift, bounds=(low, high), method="dogbox", args=(rows, slack), max_nfev=60
            ).x
        return centre + scales * shift


def predict(model: Model, experiment: Experiment, warmup: int = DEFAULT_WARMUP) -> Series:
    """A free run. Only the outputs of the first `warmup` rows are used, to set the initial state."""
    return Predictor(model)(experiment, warmup)
