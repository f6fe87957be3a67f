"""One cycle's planning: the target, then the NMPC."""

from pathlib import Path

import numpy as np

from ..estimation.disturbances import DisturbedModel
from ..estimation.soft_sensor import Estimate
from ..service_file import ServiceFile
from .default_tuning import default_weights, setpoint_lag
from .goals import Goals, Plan
from .horizon import InputHistory
from .nmpc import Aims, Nmpc, Weights
from .targets import Target, TargetStage
from .variables import Variables

# A soft limit that binds gives a little. More than this, in error scales and in the estimate's deviations, is a violation.
_VIOLATION, _VIOLATION_SD = 0.05, 3
_OUTGROWN = 4  # times a state's scale


class Planner:
    def __init__(
        self, model: DisturbedModel, service: ServiceFile, reported: list[str], period: float, cache: Path
    ) -> None:
        """`period` is the response time."""
        assert service.horizon is not None
        self._model, self._period = model, period
        self.variables = variables = Variables(service, model.model)
        self._watched = np.array([reported.index(name) for name in variables.watched])
        self.nmpc = Nmpc(model.model, service, variables, model.names, cache)
        self._targets = (
            TargetStage(model.model, variables, model.names, service.horizon) if service.nmpc.targets else None
        )
        self._fading = np.exp(-self.nmpc.edges[:, None] * model.fading)
        self.weights: Weights | None = None
        self._lag, self._reference = setpoint_lag(service, model.model, period), np.zeros(len(variables.controlled))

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
            self.tune(default_weights(self._model, variables, self._period, mean, inputs, clock))
        states, offsets = mean[: self._model.count], mean[self._model.count :]
        watched = estimate.values[self._watched]
        margin = np.minimum(variables.back_off * estimate.sd[self._watched[:count]], (goals.high - goals.low) / 2)
        low, high = (
            np.concatenate((goals.low + margin, variables.state_low)),
            np.concatenate((goals.high - margin, variables.state_high)),
        )
        goals.ramped = np.where(np.isnan(goals.ramped), watched[:count], goals.ramped)
        at_end = np.append(inputs, (clock + self.nmpc.edges[-1]) * timing.clock_rate)
        lasting = offsets * (self._model.fading == 0)
        target = self._targets and self._targets.solve(states, at_end, lasting, goals, low, high)
        aims = Aims(goals.setpoint, low, high, np.full(len(goals.preferred), np.nan))
        if target:
            spare = ~np.isnan(goals.preferred) | (variables.cost != 0) | target.distant
            aims = Aims(
                np.where(target.setpoint_given_up, target.watched[:count], goals.setpoint),
                np.where(target.limit_given_up, np.minimum(low, target.watched), low),
                np.where(target.limit_given_up, np.maximum(high, target.watched), high),
                np.where(spare, target.inputs, np.nan),
                led=target.distant,
            )
        if self._lag:
            aims = aims._replace(behind=self._behind(aims.setpoints, watched[:count]))
        arguments = (states, offsets * self._fading, estimate.implicit, watched, inputs, felt, history, goals, aims)
        status = self.nmpc.solve(*arguments)
        if status != "ok":
            return Plan(status, iterations=self.nmpc.solver.iterations)
        self._follow_growth()
        binding, given_up = self._explain(target, goals, low, high) if target else ([], [])
        predicted, scale = self.nmpc.predicted(), self.weights.error_scale[:count] if self.weights else 1
        beyond = np.maximum(goals.low - predicted[1:], predicted[1:] - goals.high).max(axis=0)
        violated = beyond > np.maximum(_VIOLATION * scale, _VIOLATION_SD * estimate.sd[self._watched[:count]])
        reached = target.watched[:count] if target else None
        return Plan(
            status,
            self.nmpc.planned_inputs(),
            predicted,
            reached,
            binding,
            given_up,
            self.nmpc.solver.iterations,
            violated=[name for name, out in zip(variables.controlled, violated.tolist()) if out],
        )

    def _behind(self, setpoints: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A ramp of the user's own takes the lag's place."""
        start = self._reference if self.nmpc.warm else values
        gaps = np.nan_to_num(start - setpoints) * ~self.variables.ramps * np.exp(-self.nmpc.edges[:, None] / self._lag)
        self._reference = setpoints + gaps[1]
        return gaps

    def _follow_growth(self) -> None:
        """A state that starts near zero, as a batch's product does, outgrows the scale that it was given."""
        assert self.weights is not None
        if (reach := self.nmpc.reach()).max(initial=0) < _OUTGROWN:
            return
        grown, names = np.maximum(reach, 1), list(self._model.model.spec.states)
        of_limits = grown[[names.index(name) for name in self.variables.watched[len(self.variables.controlled) :]]]
        error_scale = self.weights.error_scale * np.append(np.ones(len(self.variables.controlled)), of_limits)
        self.weights = Weights(error_scale, self.weights.state_scale * grown, self.weights.response_time)
        self.nmpc.rescale(self.weights)
        if self._targets:
            self._targets.tune(self.weights)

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
