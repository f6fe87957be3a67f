"""The soft sensor: one of the filters, with outlier rejection, late lab results and recovery around it."""

import contextlib
from bisect import bisect_left
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...models import HybridloopError, Model
from ...models.channels import SAME_MOMENT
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
        self._settings, self._starts_at_rest, self._delays = settings, starts_at_rest, model.timing.output_delays
        self._late = np.flatnonzero(self._delays).tolist()
        self._history_seconds = (
            max(history_seconds, sample_time) + self._delays.max() if self._late else history_seconds
        )
        self.at_start = True  # whether the next cold start is the start of a run
        self._tuning = Tuning(
            self.model, settings, np.isin(list(model.spec.outputs), measured), {**model.noise, **noise}
        )
        self._filter = UnscentedFilter(self.model) if settings.kind == "ukf" else ExtendedFilter(self.model)
        if settings.kind == "mhe" and self.model.size:
            self._filter = MovingHorizonFilter(self.model, settings.window, sample_time, cache)
        self._sensor_range = limits_of(model.spec.outputs)
        self._history: deque[tuple[float, Belief, Sample]] = deque()
        self._clock, self._cold = 0.0, False
        self._inputs = np.zeros(len(model.spec.channels))
        self._last_outputs = np.zeros(len(model.spec.outputs))
        self._trusted = np.ones(len(model.spec.outputs), bool)  # whether a surprise would be believed at once
        self._doubted: dict[int, bool] = {}  # whether the last late value was implausible
        self._adopted: Memory | None = None
        self._cold_start: float | None = None
        self._last_shown: dict[int, float] = {}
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
            before, self._trusted[:] = tuning.first_belief(inputs, outputs, self.at_start), True
            self._cold_start = None if self._adopted else self._clock
            if self._adopted:
                before = self._rebased(self._adopted, before)
            seconds *= bool(self._adopted)
        adopted, self._adopted = self._adopted, None
        tuning.observe(before.mean, inputs, outputs, seconds)
        sample = Sample(seconds, held, inputs, outputs, tuning.noise_of(outputs), tuning.wander(seconds, self._cold))
        self._cold = (self._cold or self.belief is None) and not seconds and not adopted
        prior = self._filter.predict(before, sample)
        expected, variance = self._expectation(prior, inputs)
        # With no past yet, the plant is taken to have stood as it does now.
        late = {index: self._row_shown(index, seconds) for index in self._late if self._history or adopted}
        for index, row in late.items():
            expected[index] = variance[index] = np.nan
            if row is not None:
                after = self._history[row + 1][1] if row + 1 < len(self._history) else before
                expected[index], variance[index] = (
                    part[index] for part in self._expectation(after, self._history[row][2].inputs)
                )
        low, high = self._sensor_range
        if beyond is not None:
            low, high = np.where(beyond < 0, outputs, low), np.where(beyond > 0, outputs, high)
        saturated = ((outputs >= high) & (expected >= high)) | ((outputs <= low) & (expected <= low))
        surprise = np.where(saturated, np.nan, (outputs - expected) / np.sqrt(variance + sample.noise**2))
        surprising = np.abs(surprise) > self._settings.outlier_threshold
        if adopted and (np.abs(surprise) > 30).any():
            raise EstimationError("the plant has moved on since the stored estimate.")
        # Once is an outlier; twice running is a change in the process.
        rejected = surprising & ~self._trusted
        self._trusted = np.where(surprise == surprise, surprising, self._trusted)
        sample.outputs = np.where(rejected | saturated, np.nan, outputs)
        filtered = prior
        if late:
            before = self._take_late_readings(late, sample, before)
            filtered = self._filter.predict(before, sample)
        self.belief = self._update(filtered, sample)
        self.at_start = False
        if seconds:
            tuning.adapt(prior, self.belief)
        self._remember(before, sample)
        change = np.zeros(len(outputs))
        if seconds and not adopted:
            change = np.minimum(np.maximum(expected, low), high) - np.minimum(np.maximum(self._last_outputs, low), high)
        self._last_outputs = model.outputs(self.belief.mean, inputs)[0]
        for index in self._late:
            shown = np.clip(expected[index], low[index], high[index])
            change[index] = np.nan_to_num(shown - self._last_shown.get(index, shown)) if seconds else 0.0
            self._last_shown[index] = np.clip(self.reading(index)[0], low[index], high[index])
        return Estimate(*self.report(), surprise, rejected, change, sample.noise)

    def _expectation(self, belief: Belief, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs and their variances."""
        outputs, slopes = self.model.outputs(belief.mean, inputs)
        return outputs, np.einsum("ij,ij->i", slopes @ belief.covariance, slopes)

    def _row_shown(self, output: int, ahead: float = 0.0) -> int | None:
        """The past step that a reading shows. After a cold start the first step stands for all earlier times."""
        history, moment = self._history, self._clock + ahead - self._delays[output] * (1 + SAME_MOMENT)
        if not history or (
            moment < history[0][0] - 2 * SAME_MOMENT * self._delays[output] and self._cold_start is None
        ):
            return None
        return min(bisect_left(history, moment, key=lambda step: step[0]), len(history) - 1)

    def reading(self, output: int) -> tuple[float, float]:
        """What an output with a dead time should read now, and the standard deviation of that."""
        if (row := self._row_shown(output)) is None or self.belief is None:
            return np.nan, np.nan
        after = self._history[row + 1][1] if row + 1 < len(self._history) else self.belief
        outputs, variances = self._expectation(after, self._history[row][2].inputs)
        return outputs[output], np.sqrt(abs(variances[output]))

    def _take_late_readings(self, rows: Mapping[int, int | None], sample: Sample, before: Belief) -> Belief:
        """Move them from the sample to the steps that they show, and filter forward again to just before the sample."""
        first = len(self._history)
        for index, row in rows.items():
            if row is not None and not np.isnan(sample.outputs[index]):
                past, first = self._history[row][2], min(first, row)
                past.outputs[index], past.noise[index] = sample.outputs[index], sample.noise[index]
            sample.outputs[index] = np.nan
        for row in range(first, len(self._history)):
            clock, belief, past = self._history[row]
            self._history[row] = clock, belief if row == first else before, past
            before = self._update(self._filter.predict(self._history[row][1], past), past)
        return before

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
        scales, own = (
            state_scales(model.model.spec, mean[:count], model.model.sizes),
            slice(count, count + len(model.integrating)),
        )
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
        history, moment = self._history, self._clock - age - self._delays[output]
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
        if len(spec.inputs) <= len(memory.inputs) != len(spec.channels):
            memory = replace(memory, inputs=self.model.model.timing.steady(np.array(memory.inputs)).tolist())
        sizes = len(spec.channels), len(spec.states) + len(spec.outputs)
        if memory.states == list(spec.states) and (len(memory.inputs), len(memory.balance)) == sizes:
            self._history.clear()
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
