"""Noise levels and disturbance drifts for the filters, from the bundle or from what has been seen so far."""

from collections import deque
from collections.abc import Mapping

import numpy as np

from ...models.model import state_scales
from ..service_file import EstimatorSettings
from .disturbances import DisturbedModel, likely_points
from .kalman import Belief

# With no controller to serve, a disturbance that the bundle knows nothing of is followed over this many samples.
_SOFT_SENSOR_SAMPLES = 20
# Chance alone takes the running mean of squared corrections this high about once in a thousand steps.
_SURPRISED = 2.5
_ROUNDING = 1e-12  # A variance that falls by a smaller share has only been rounded: nothing was measured.


class Tuning:
    """Nothing here looks ahead, so a log's estimates do not depend on its later rows."""

    def __init__(
        self, model: DisturbedModel, settings: EstimatorSettings, measured: np.ndarray, noise: Mapping[str, float]
    ) -> None:
        self._model, self._settings, self._measured = model, settings, measured
        outputs = model.model.spec.outputs
        self._given = np.array([noise.get(name, np.nan) for name in outputs], float)
        self._relative = np.array([table.relative_noise for table in outputs.values()])
        self._recent: list[deque[float]] = [deque(maxlen=200) for _ in outputs]
        self._unknown = np.flatnonzero(np.isnan(self._given)).tolist()
        self._effects = np.zeros((len(outputs) + model.count, len(model.names)))
        self._seconds, self._steps = 0.0, 0
        self._integrating = slice(model.count, model.count + len(model.integrating))
        # A controller passes the filter's jitter on to the valves, so there it may quicken only so far.
        most = 30.0 if settings.response_time else 1e6
        self._most_haste = [
            1.0 if name in settings.drift or name in settings.parameters else most for name in model.integrating
        ]
        self._haste = np.minimum(model.misfit if model.imperfect and not model.cautious else 1.0, self._most_haste)
        self._bias = [1.0] * len(model.integrating)
        self.noise = self._given.copy()
        self.drift = np.zeros(model.size)  # variance a second

    @property
    def _response_time(self) -> float:
        return self._settings.response_time or _SOFT_SENSOR_SAMPLES * self._seconds

    def first_belief(self, inputs: np.ndarray, outputs: np.ndarray, at_start: bool) -> Belief:
        """The prior, widened as far as the first measurements demand."""
        model, fitted = self._model, self._model.model
        self._sizes = fitted.sizes_at(inputs, np.nan_to_num(outputs))
        states, covariance = fitted.joint_prior(False, self._sizes)
        states, covariance = states[: model.count], covariance[: model.count, : model.count]
        declared = np.array([at_start and state.initial_sd is not None for state in fitted.spec.states.values()], bool)
        states = np.where(declared, fitted.prior()[0], states)
        mean, whole = np.append(states, np.zeros(len(model.names))), np.zeros((model.size, model.size))
        expected, slopes = (np.nan_to_num(part) for part in model.outputs(mean, inputs))
        slopes, seen = slopes[:, : model.count], np.isfinite(outputs)
        spread = np.sqrt(np.einsum("ij,jk,ik->i", slopes, covariance, slopes))
        sizes = np.maximum(np.where(seen, np.abs(outputs), 0), np.abs(expected))
        guess = 2e-3 * np.where(spread > 0, np.minimum(spread, np.where(sizes > 0, sizes, np.inf)), sizes)
        self.noise = np.where(np.isnan(self._given), np.where(guess > 0, guess, 1e-3), self._given)
        self._noise_floor = 1e-3 * self.noise
        far = np.where(seen & (spread > 0), np.abs(outputs - expected) / np.hypot(spread, self.noise) / 1.5, 0)
        # A start unlike a bundle's training runs casts doubt on the hidden states as well.
        widen = np.max(((slopes != 0) | (fitted.start_mean is not None)) * far[:, None], axis=0, initial=1)
        for index, name in enumerate(model.names, model.count):
            value = fitted.parameters.get(name, fitted.spec.constants.get(name, 0))
            sd = model.errors[name].sd if name in model.errors else fitted.parameter_sd.get(name, 0)
            whole[index, index] = max(sd, 0.1 * abs(value) * (name in self._settings.parameters)) ** 2
        varying = [model.count + model.names.index(name) for name in fitted.spec.varying]
        widen = np.where(declared, 1, widen)
        joint, order = fitted.joint_prior(at_start, self._sizes)[1], [*range(model.count), *varying]
        whole[np.ix_(order, order)] = joint * np.outer(*[np.append(widen, np.ones(len(varying)))] * 2)
        return Belief(mean, whole)

    def observe(self, mean: np.ndarray, inputs: np.ndarray, outputs: np.ndarray, seconds: float) -> None:
        for index in self._unknown:
            if outputs[index] == outputs[index]:
                self._recent[index].append(outputs[index])
        if seconds:
            self._steps += 1
            self._seconds += (seconds - self._seconds) / min(self._steps, 50)
            if self._steps % 128 == 0 or self._steps in (1, 8, 16, 32, 64):
                self._retune(mean, inputs)

    def wander(self, seconds: float, cold: bool) -> np.ndarray:
        """A step's added variance. After a cold start it includes the integrating disturbances' unknown values."""
        variance = self.drift * seconds
        variance[self._integrating] *= (
            self._haste + 4 * self._response_time / seconds if cold and seconds else self._haste
        )
        return variance

    def adapt(self, prior: Belief, posterior: Belief) -> None:
        """A disturbance that keeps being corrected by more than the filter expects gets to drift faster.

        What the model gets wrong then lands there, instead of in the hidden states.
        """
        own = self._integrating
        expected = (prior.covariance.diagonal() - posterior.covariance.diagonal())[own]
        expected[expected < _ROUNDING * prior.covariance.diagonal()[own]] = 0
        corrections = (posterior.mean - prior.mean)[own] ** 2
        for index, (correction, variance) in enumerate(zip(corrections.tolist(), expected.tolist())):
            if variance > 0:
                self._bias[index] = bias = 0.9 * self._bias[index] + 0.1 * min(correction / variance, 50)
                factor = 1.3 if bias > _SURPRISED else 0.98 if bias < 1 else 1
                self._haste[index] = min(max(self._haste[index] * factor, 1), self._most_haste[index])

    def noise_of(self, outputs: np.ndarray) -> np.ndarray:
        return np.hypot(self.noise, self._relative * np.where(outputs == outputs, outputs, 0))

    def _retune(self, mean: np.ndarray, inputs: np.ndarray) -> None:
        model, fitted, response_time = self._model, self._model.model, self._response_time
        for index in self._unknown:
            if len(values := np.array(self._recent[index])) >= 8:
                differences = np.abs(np.diff(values, 3)) / np.sqrt(20)
                usual = max(np.median(differences) / 0.6745, np.quantile(differences, 0.9) / 1.645)
                self.noise[index] = max(usual, self._noise_floor[index])
        points = [(mean, inputs)]
        if self._steps == 1 and fitted.start_mean is not None:
            points += [(np.append(x, mean[model.count :]), u) for x, u in likely_points(fitted, 4)]
        for point, held in points:
            self._effects = np.maximum(self._effects, model.effects(point, held, response_time))
        noise = self.noise_of(model.outputs(mean, inputs)[0])
        on_outputs, on_states = np.split(self._effects, [len(noise)])
        strength = np.sum((on_outputs / noise[:, None])[self._measured] ** 2, axis=0)
        # The drift at which a filter follows that disturbance with a time constant near the response time.
        responsive = self._seconds / response_time**2 / np.where(strength > 0, strength, np.inf)
        # One that the sensors hardly feel in that time must not be allowed to throw the states about instead.
        scales = state_scales(fitted.spec, mean[: model.count], self._sizes)
        boldest = np.max(on_states / scales[:, None], axis=0, initial=0)
        responsive = np.minimum(responsive, 0.03**2 / response_time / (boldest**2 + 1e-300))
        for index, name in enumerate(model.names):
            error = model.errors.get(name)
            drift = max(
                2 * error.sd**2 / error.seconds if error else 0, responsive[index] * (name in model.integrating)
            )
            self.drift[model.count + index] = self._settings.drift.get(name, drift**0.5) ** 2
        # A trace of noise on the states keeps their covariance invertible.
        self.drift[: model.count] = (1e-9 * scales) ** 2 / self._seconds
