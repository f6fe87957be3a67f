"""The soft sensor: one of the filters, with outlier rejection, late lab results and recovery around it."""

import contextlib
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...models import HybridloopError, Model
from ...models.integration import IntegrationError
from ...models.model import state_scales
from ...models.model_file import limits_of
from ..service_file import EstimatorSettings
from .disturbances import DisturbedModel
from .kalman import Belief, ExtendedFilter, Sample, UnscentedFilter
from .moving_horizon import MovingHorizonFilter
from .noise_levels import Tuning


class EstimationError(HybridloopError):
    pass


@dataclass(frozen=True, slots=True)
class Estimate:
    values: np.ndarray  # of the reported names
    sd: np.ndarray
    outside: np.ndarray  # how far each closure is outside its training range
    implicit: np.ndarray
    surprise: np.ndarray  # of each output, in standard deviations; NaN if it was not measured
    rejected: np.ndarray
    expected_change: np.ndarray  # of each reading, by the model alone
    noise: np.ndarray


@dataclass(frozen=True)
class Memory:
    """What carries an estimate over to a restarted process or to another model."""

    fingerprint: str
    states: list[str]
    disturbances: list[str]
    mean: list[float]
    covariance: list[list[float]]
    inputs: list[float]
    balance: list[float]  # the rates and outputs at that estimate


class SoftSensor:
    def __init__(
        self,
        model: Model,
        measured: Sequence[str],
        settings: EstimatorSettings,
        reported: Sequence[str],
        noise: Mapping[str, float],
        sample_time: float,
        cache: Path,
        history_seconds: float = 0.0,
        starts_at_rest: bool = False,
    ) -> None:
        self.model = DisturbedModel(model, measured, settings, reported)
        self._settings, self._history_seconds, self._starts_at_rest = settings, history_seconds, starts_at_rest
        self._tuning = Tuning(
            self.model, settings, np.isin(list(model.spec.outputs), measured), {**model.noise, **noise}
        )
        self._filter = UnscentedFilter(self.model) if settings.kind == "ukf" else ExtendedFilter(self.model)
        if settings.kind == "mhe" and self.model.size:
            self._filter = MovingHorizonFilter(self.model, settings.window, sample_time, cache)
        self._sensor_range = limits_of(model.spec.outputs)
        self._history: deque[tuple[float, Belief, Sample]] = deque()
        self._clock, self._cold = 0.0, False
        self._inputs = np.zeros(len(model.spec.inputs))
        self._last_outputs = np.zeros(len(model.spec.outputs))
        self._trusted = np.ones(len(model.spec.outputs), bool)  # whether a surprise would be believed at once
        self._doubted: dict[int, bool] = {}  # whether the last late value was implausible
        self._adopted: Memory | None = None
        self.belief: Belief | None = None

    def step(
        self,
        seconds: float,
        held: np.ndarray,
        inputs: np.ndarray,
        outputs: np.ndarray,
        beyond: np.ndarray | None = None,
    ) -> Estimate:
        """`held` acted for `seconds`; then `outputs` (NaN if missing) were measured at `inputs`.

        `beyond` is 1 for a sensor that says that it stands at its upper limit, and -1 at its lower.
        """
        self._inputs = inputs
        with np.errstate(all="ignore"):
            for attempt in range(2):
                try:
                    return self._step(seconds, held, inputs, outputs, beyond)
                except (IntegrationError, EstimationError, np.linalg.LinAlgError, ValueError) as error:
                    # An estimate that has gone wrong is started afresh from the measurements.
                    self.belief, self._adopted = None, None
                    self._history.clear()
                    if attempt or not np.isfinite(outputs).any():
                        raise EstimationError(f"The estimate failed: {error}") from None
        raise AssertionError

    def _step(
        self, seconds: float, held: np.ndarray, inputs: np.ndarray, outputs: np.ndarray, beyond: np.ndarray | None
    ) -> Estimate:
        tuning, model, before = self._tuning, self.model, self.belief
        if before is None:
            before, self._trusted[:] = tuning.first_belief(inputs, outputs), True
            if self._adopted:
                before = self._rebased(self._adopted, before)
            seconds *= bool(self._adopted)
        adopted, self._adopted = self._adopted, None
        tuning.observe(before.mean, inputs, outputs, seconds)
        sample = Sample(seconds, held, inputs, outputs, tuning.noise_of(outputs), tuning.wander(seconds, self._cold))
        self._cold = (self._cold or self.belief is None) and not seconds and not adopted
        prior = self._filter.predict(before, sample)
        expected, slopes = model.outputs(prior.mean, inputs)
        low, high = self._sensor_range
        if beyond is not None:
            low, high = np.where(beyond < 0, outputs, low), np.where(beyond > 0, outputs, high)
        saturated = ((outputs >= high) & (expected >= high)) | ((outputs <= low) & (expected <= low))
        variance = np.einsum("ij,ij->i", slopes @ prior.covariance, slopes) + sample.noise**2
        surprise = np.where(saturated, np.nan, (outputs - expected) / np.sqrt(variance))
        surprising = np.abs(surprise) > self._settings.outlier_threshold
        if adopted and (np.abs(surprise) > 30).any():
            raise EstimationError("the plant has moved on since the stored estimate.")
        # Once is an outlier; twice running is a change in the process.
        rejected = surprising & ~self._trusted
        self._trusted = np.where(surprise == surprise, surprising, self._trusted)
        sample.outputs = np.where(rejected | saturated, np.nan, outputs)
        self.belief = self._update(prior, sample)
        if seconds:
            tuning.adapt(prior, self.belief)
        self._remember(before, sample)
        change = np.zeros(len(outputs))
        if seconds and not adopted:
            change = np.minimum(np.maximum(expected, low), high) - np.minimum(np.maximum(self._last_outputs, low), high)
        self._last_outputs = model.outputs(self.belief.mean, inputs)[0]
        return Estimate(*self.report(), surprise, rejected, change, sample.noise)

    def _update(self, prior: Belief, sample: Sample) -> Belief:
        belief = self._filter.update(prior, sample)
        if sample.seconds:
            return belief
        belief = self._with_settled_parameters(belief) if self.model.imperfect else belief
        return self._at_rest(belief, sample.inputs) if self._starts_at_rest and self.model.count else belief

    def _at_rest(self, belief: Belief, inputs: np.ndarray) -> Belief:
        """A controller's first guess is that the plant stands still, so a model error causes no first move.

        The covariance gains the way back, so a plant that is in fact moving is followed within a few samples.
        """
        model, mean, count = self.model, belief.mean, self.model.count
        scales, own = state_scales(model.model.spec, mean[:count]), slice(count, count + len(model.integrating))
        pushes = np.abs(model.rates(mean, inputs)[1][:count, own] / scales[:, None]).max(axis=0) * (
            self._settings.response_time or 1
        )
        freedom = belief.covariance.copy()
        freedom[own, own] += np.diag((0.03 / np.where(pushes > 0, pushes, np.inf)) ** 2)
        for _ in range(5):
            rates, slopes = (part[:count] for part in model.rates(mean, inputs))
            spread = slopes @ freedom @ slopes.T
            # What nothing uncertain can explain is really moving.
            slack = np.diag(1e-9 * spread.diagonal() + (1e-4 * scales / (self._settings.response_time or 1)) ** 2)
            mean = belief.mean - freedom @ slopes.T @ np.linalg.solve(
                spread + slack, rates + slopes @ (belief.mean - mean)
            )
            mean = np.clip(mean, model.low, model.high)
        shift = mean - belief.mean
        return Belief(mean, belief.covariance + np.outer(shift, shift)) if np.isfinite(shift).all() else belief

    def _with_settled_parameters(self, belief: Belief) -> Belief:
        """Once the first sample has set them, an experiment's own parameters must not soak up the model's errors."""
        spec, names = self.model.model.spec, self.model.names
        free = np.array(
            [True] * self.model.count + [name not in spec.varying or name in self.model.integrating for name in names]
        )
        return belief._replace(
            covariance=belief.covariance * np.where(np.outer(free, free), 1, 1e-6 * np.eye(len(free)))
        )

    def report(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        assert self.belief is not None
        values, slopes, outside, implicit = self.model.report(self.belief.mean, self._inputs)
        if not np.isfinite(self.belief.mean.sum() + self.belief.covariance.sum() + self._last_outputs.sum()):
            raise EstimationError("the model is not finite at these measurements. Check its `initial` values.")
        variance = np.einsum("ij,ij->i", slopes @ (self.belief.covariance + self.model.doubt), slopes)
        return values, np.sqrt(np.abs(variance)), outside, implicit

    def _remember(self, before: Belief, sample: Sample) -> None:
        self._clock += sample.seconds
        if self._history_seconds:
            self._history.append((self._clock, before, sample))
            while self._clock - self._history[0][0] > self._history_seconds + sample.seconds:
                self._history.popleft()

    def add_late(self, output: int, value: float, age: float, max_surprise: float) -> str | None:
        """Apply a value at the step nearest to its sampling time, and filter forward again. Returns any objection."""
        history, moment = self._history, self._clock - age
        if not history or moment < history[0][0] - history[-1][2].seconds / 2:
            return "it was sampled before the estimator's memory begins"
        first = int(np.argmin([abs(clock - moment) for clock, _, _ in history]))
        _, belief, sample = history[first]
        prior = self._filter.predict(belief, sample)
        expected, slopes = self.model.outputs(prior.mean, sample.inputs)
        outputs = np.where(np.arange(len(expected)) == output, value, sample.outputs)
        noise = self._tuning.noise_of(outputs)[output]
        surprise = abs(value - expected[output]) / np.sqrt(
            slopes[output] @ prior.covariance @ slopes[output] + noise**2
        )
        warned, self._doubted[output] = self._doubted.get(output, False), surprise > max_surprise
        if surprise > max_surprise and not warned:
            return f"it is {surprise:.0f} standard deviations from the estimate; a second such result will be believed"
        steps = [(clock, later) for clock, _, later in list(history)[first:]]
        steps[0] = (
            steps[0][0],
            replace(
                sample,
                outputs=outputs,
                noise=np.where(np.isfinite(sample.outputs), sample.noise, self._tuning.noise_of(outputs)),
            ),
        )
        replayed = []
        with np.errstate(all="ignore"), contextlib.suppress(IntegrationError, ValueError, np.linalg.LinAlgError):
            for clock, later in steps:
                replayed.append((clock, belief, later))
                belief = self._update(self._filter.predict(belief, later), later)
            if np.isfinite(
                belief.covariance.sum() + (expected := self.model.outputs(belief.mean, self._inputs)[0]).sum()
            ):
                self._history, self.belief, self._last_outputs = (
                    deque([*list(history)[:first], *replayed]),
                    belief,
                    expected,
                )
                return None
        return "the model cannot be run from such a value"

    def memory(self) -> Memory | None:
        if self.belief is None:
            return self._adopted
        model, (mean, covariance, _) = self.model, self.belief
        balance = np.append(model.rates(mean, self._inputs)[0][: model.count], self._last_outputs)
        lists = mean.tolist(), covariance.tolist(), self._inputs.tolist(), balance.tolist()
        return Memory(model.model.fingerprint, list(model.model.spec.states), model.names, *lists)

    def adopt(self, memory: Memory) -> None:
        """Continue from another estimator's last estimate, if it was of the same variables."""
        spec = self.model.model.spec
        sizes = len(spec.inputs), len(spec.states) + len(spec.outputs)
        if memory.states == list(spec.states) and (len(memory.inputs), len(memory.balance)) == sizes:
            self._adopted, self.belief = memory, None

    def _rebased(self, memory: Memory, fresh: Belief) -> Belief:
        """The same states, with disturbances that give the rates and outputs that the old model had with its own."""
        model, count = self.model, self.model.count
        old_mean, inputs = np.array(memory.mean), np.array(memory.inputs)
        old = np.array(memory.covariance).reshape(len(old_mean), len(old_mean))
        if (memory.fingerprint, memory.disturbances) == (model.model.fingerprint, model.names):
            return Belief(old_mean, old)
        shared = [name for name in model.names if name in memory.disturbances]
        here, there = (
            [*range(count), *(count + names.index(n) for n in shared)] for names in (model.names, memory.disturbances)
        )
        mean, covariance = fresh.mean.copy(), fresh.covariance.copy()
        mean[:count], covariance[np.ix_(here, here)] = old_mean[:count], old[np.ix_(there, there)]
        free = [count + model.names.index(name) for name in model.integrating]
        for _ in range(4 if free else 0):
            (rates, by_rate), (outputs, by_output) = model.rates(mean, inputs), model.outputs(mean, inputs)
            slopes = np.vstack([by_rate[:count], by_output])[:, free]
            rows = np.abs(slopes * (1 / (np.abs(slopes).max(axis=0) + 1e-300))).max(axis=1)[:, None] + 1e-300
            columns = np.linalg.norm(slopes / rows, axis=0) + 1e-300
            gap = np.where(rows[:, 0] > 1e-200, memory.balance - np.append(rates[:count], outputs), 0)
            mean[free] += np.linalg.lstsq(slopes / rows / columns, gap / rows[:, 0], rcond=1e-9)[0] / columns
        return Belief(mean, covariance)
