"""The economic objective: its value, its scale, and what the state at the horizon's end is still worth."""

import contextlib

import casadi as ca
import numpy as np

from ...models.equations import entries
from ...models.functions import Evaluator
from ...models.integration import IntegrationError
from ..estimation.disturbances import DisturbedModel
from ..service_file import Economics
from .aims import Pricing
from .variables import Variables

_SAMPLES = 4  # moments of the horizon at which a move's effect is looked at
_INTEGRATOR_HORIZONS = 20  # A mode that is slower than so many horizons has no steady value to speak of.
_RESCALE_EVERY, _REPRICE = 10, 0.1  # cycles, or a price's relative change, after which the scale is found anew
_BELOW_SETPOINTS = 0.05  # Beside setpoints, economics pull so little that a disturbance is still answered first.
_NO_EFFECT = 1e-9  # of the objective's size: rounding


class Objective:
    """Signed so that less is better."""

    def __init__(self, settings: Economics, priced: list[str], model: DisturbedModel, variables: Variables) -> None:
        self.settings, self._model, self._variables, spec = settings, model, variables, model.model.spec
        state, channels = ca.SX.sym("x", model.count), ca.SX.sym("u", len(spec.channels))
        offsets, start = ca.SX.sym("d", len(model.names)), ca.SX.sym("z", len(spec.implicit))
        prices, added = ca.SX.sym("prices", len(priced)), dict(zip(model.names, entries(offsets)))

        def cost(start: ca.SX | None) -> ca.SX:
            equations = model.model.equations(state, channels, added, start)
            equations.values |= dict(zip(priced, entries(prices)))
            return settings.sign * equations.evaluate([settings.expression])

        self.function = ca.Function("economics", [state, ca.vertcat(channels, offsets, start), prices], [cost(start)])
        plain = cost(None)
        self._scale, self._prices, self._age = 1.0, np.zeros(len(priced)), 0
        self._cost = Evaluator([ca.vertcat(state, offsets), channels, prices], [plain, ca.jacobian(plain, state)])

    def pricing(
        self,
        mean: np.ndarray,
        inputs: np.ndarray,
        clock: float,
        prices: np.ndarray,
        horizon: float,
        tracking: bool,
        lasts: bool,
    ) -> Pricing:
        """`lasts` says that the plant goes on after the horizon, and `tracking` that setpoints come first."""
        if not self._age % _RESCALE_EVERY or (np.abs(prices - self._prices) > _REPRICE * np.abs(self._prices)).any():
            self._scale, self._prices, self._age = self.scale(mean, inputs, clock, prices, horizon), prices, 0
        self._age += 1
        channels, at_end = self._model.model.timing.steady(inputs, clock), self.settings.when == "end"
        worth = self.worth(mean, channels, prices, horizon) if lasts and not at_end else np.zeros(self._model.count)
        pull = self.settings.weight * (_BELOW_SETPOINTS if tracking else 1)
        return Pricing(prices, pull / self._scale, at_end, self.cost(mean, channels, prices), worth, pull, lasts)

    def cost(self, vector: np.ndarray, channels: np.ndarray, prices: np.ndarray) -> float:
        return float(self._cost(vector, channels, prices)[0][0])

    def scale(self, mean: np.ndarray, inputs: np.ndarray, clock: float, prices: np.ndarray, horizon: float) -> float:
        """How far a move to either end of its range, by the strongest input, takes the objective."""
        model, variables, swings = self._model, self._variables, []

        def run(index: int, value: float) -> float:
            held, vector = (
                model.model.timing.steady(np.where(np.arange(len(inputs)) == index, value, inputs), clock),
                mean,
            )
            with contextlib.suppress(IntegrationError):
                costs = [
                    self.cost(vector := model.advance(vector, held, horizon / _SAMPLES), held, prices)
                    for _ in range(_SAMPLES)
                ]
                return costs[-1] if self.settings.when == "end" else float(np.mean(costs))
            return np.nan

        for index, low, span in zip(variables.manipulated, variables.low, variables.span):
            # The middle too: an optimum inside the range can leave both ends equal.
            costs = np.array([run(index, low + share * span) for share in (0, 0.5, 1)])
            swings.append(np.ptp(costs[np.isfinite(costs)]) if np.isfinite(costs).any() else 0)
        size = abs(np.nan_to_num(self.cost(mean, model.model.timing.steady(inputs, clock), prices)))
        return float(max(swings) if max(swings) > _NO_EFFECT * size else size or 1)

    def worth(self, vector: np.ndarray, channels: np.ndarray, prices: np.ndarray, horizon: float) -> np.ndarray:
        """The cost, times seconds, that a unit more of each state brings as it dies away: the steady state's multiplier.

        Without it the plan would sell off the plant toward the horizon's end, and settle beside the optimum.
        """
        count = self._model.count
        slopes, gradient = (
            self._model.rates(vector, channels)[1][:count, :count],
            self._cost(vector, channels, prices)[1],
        )
        leaky = np.eye(count) / (_INTEGRATOR_HORIZONS * horizon) - slopes
        with contextlib.suppress(np.linalg.LinAlgError):
            worth = np.linalg.solve(leaky.T, np.linalg.solve(leaky.T, -slopes.T @ gradient))
            if np.isfinite(worth).all():
                return worth
        return np.zeros(count)
