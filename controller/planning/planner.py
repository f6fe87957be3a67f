"""One cycle's planning: default weights from the model's own step responses, the target, then the NMPC."""

import contextlib
from pathlib import Path

import numpy as np

from ...models.integration import IntegrationError
from ...models.model import state_scales
from ..estimation.disturbances import DisturbedModel
from ..estimation.soft_sensor import Estimate
from ..service_file import ServiceFile
from .goals import Goals, Plan
from .horizon import InputHistory
from .nmpc import Nmpc, Weights
from .targets import Target, TargetStage
from .variables import Variables


def response_time(service: ServiceFile) -> float:
    assert service.horizon is not None
    return service.nmpc.response_time or max(service.horizon / 6, 2.5 * service.sample_time)


class Planner:
    def __init__(self, model: DisturbedModel, service: ServiceFile, reported: list[str], cache: Path) -> None:
        self._model, self._service = model, service
        self.variables = variables = Variables(service, model.model.spec)
        self._watched = np.array([reported.index(name) for name in variables.watched])
        self.nmpc = Nmpc(model.model, service, variables, model.names, cache)
        self._targets = TargetStage(model.model, variables, model.names) if service.nmpc.targets else None
        self._fading = np.exp(-self.nmpc.edges[:, None] * model.fading)
        self.weights: Weights | None = None

    def tune(self, weights: Weights) -> None:
        self.weights = weights
        self.nmpc.tune(weights)
        if self._targets:
            self._targets.tune(weights)

    def plan(
        self,
        mean: np.ndarray,
        estimate: Estimate,
        inputs: np.ndarray,
        felt: np.ndarray,
        history: InputHistory,
        goals: Goals,
    ) -> Plan:
        variables, count = self.variables, len(self.variables.controlled)
        timing = self._model.model.timing
        clock = felt[-1] / timing.clock_rate if timing.clock_rate else 0.0
        if self.weights is None or goals.retune:
            self.tune(self.default_weights(mean, inputs, clock))
        states, offsets = mean[: self._model.count], mean[self._model.count :]
        watched = estimate.values[self._watched]
        margin = np.minimum(variables.back_off * estimate.sd[self._watched[:count]], (goals.high - goals.low) / 2)
        low, high = (
            np.concatenate((goals.low + margin, variables.state_low)),
            np.concatenate((goals.high - margin, variables.state_high)),
        )
        goals.ramped = np.where(goals.ramped == goals.ramped, goals.ramped, watched[:count])
        at_end = np.append(inputs, (clock + self.nmpc.edges[-1]) * timing.clock_rate)
        lasting = offsets * (self._model.fading == 0)
        target = self._targets and self._targets.solve(states, at_end, lasting, goals, low, high)
        aims = goals.setpoint, low, high, np.full(len(goals.preferred), np.nan)
        if target:
            spare = (goals.preferred == goals.preferred) | (variables.cost != 0)
            aims = (
                np.where(target.setpoint_given_up, target.watched[:count], goals.setpoint),
                np.where(target.limit_given_up, np.minimum(low, target.watched), low),
                np.where(target.limit_given_up, np.maximum(high, target.watched), high),
                np.where(spare, target.inputs, np.nan),
            )
        arguments = (states, offsets * self._fading, estimate.implicit, watched, inputs, felt, history, goals, aims)
        status = self.nmpc.solve(*arguments)
        if status != "ok":
            return Plan(status, iterations=self.nmpc.solver.iterations)
        binding, given_up = self._explain(target, goals, low, high) if target else ([], [])
        reached = target.watched[:count] if target else None
        return Plan(
            status,
            self.nmpc.planned_inputs(),
            self.nmpc.predicted(),
            reached,
            binding,
            given_up,
            self.nmpc.solver.iterations,
        )

    def _explain(self, target: Target, goals: Goals, low: np.ndarray, high: np.ndarray) -> tuple[list[str], list[str]]:
        assert self.weights is not None
        variables = self.variables
        of_inputs = zip(
            variables.input_names,
            *(a.tolist() for a in (target.inputs, goals.input_low, goals.input_high, variables.span)),
        )
        of_watched = zip(
            variables.watched, *(a.tolist() for a in (target.watched, low, high, self.weights.error_scale))
        )
        binding = [
            f"{name} {side}"
            for name, value, least, most, scale in (*of_inputs, *of_watched)
            for side, limit in (("min", least), ("max", most))
            if abs(value - limit) < 1e-3 * scale
        ]
        given_up = [
            f"{name} setpoint" for name, lost in zip(variables.controlled, target.setpoint_given_up.tolist()) if lost
        ]
        return binding, given_up + [
            f"{name} limit" for name, lost in zip(variables.watched, target.limit_given_up.tolist()) if lost
        ]

    def default_weights(self, mean: np.ndarray, inputs: np.ndarray, clock: float) -> Weights:
        """A variable's error is measured against how far a full move would take it within the response time.

        That makes the closed loop about as fast as the response time, whatever the plant's gains and units.
        """
        model, variables, period = self._model, self.variables, response_time(self._service)
        times = np.array([0.25, 0.5, 1, 2, 4, 6]) * period
        discount = np.minimum(period / times, 1)[:, None]

        def run(steady: np.ndarray) -> np.ndarray:
            held = model.model.timing.steady(steady, clock)
            rows, vector = np.full((len(times), len(self._watched) + model.count), np.nan), mean
            with contextlib.suppress(IntegrationError):
                for row, seconds in enumerate(np.diff(times, prepend=0)):
                    vector = model.advance(vector, held, seconds)
                    rows[row] = np.append(model.report(vector, held)[0][self._watched], vector[: model.count])
            return rows

        gains, seen = [], [mean[: model.count]]
        middle = inputs.copy()
        middle[variables.manipulated] = variables.low + variables.span / 2
        # From where the inputs stand, unless they have no effect there, as a heater has none with no flow.
        for base in (inputs, middle):
            reference, gain = run(base), np.zeros(len(self._watched))
            for j, index in enumerate(variables.manipulated):
                stepped = base.copy()
                stepped[index] += 0.05 * variables.span[j] * (1 if base[index] <= middle[index] else -1)
                response = np.nan_to_num(np.abs(run(stepped) - reference)[:, : len(gain)]) / 0.05
                # The tail of an unstable response says nothing about how hard to push.
                response = np.minimum(
                    response, 4 * np.maximum(response[1] * (times / times[1])[:, None], 1e-2 * response)
                )
                gain = np.maximum(gain, (response * discount).max(axis=0))
            gains.append(gain)
            seen.append(np.nan_to_num(reference[2, len(gain) :]))
        scales = state_scales(model.model.spec, np.abs(seen).max(axis=0))
        gain = np.maximum(gains[0], 0.2 * gains[1])
        fallback = (
            np.abs(model.report(mean, model.model.timing.steady(inputs, clock))[1][self._watched, : model.count])
            @ scales
        )
        return Weights(
            np.where(gain > 1e-9 * fallback, np.maximum(gain, 1e-4 * fallback), np.where(fallback > 0, fallback, 1)),
            scales,
            period,
        )
