"""Fixed-step dynamics for the optimisers, and the layout of their parameter vectors."""

import contextlib
from functools import cached_property

import casadi as ca
import numpy as np

from ...models import Model
from ...models.equations import column, entries
from ...models.integration import IntegrationError, Scheme, clock_drift, linear_steps
from ...models.model import state_scales
from ...models.model_file import limits_of
from ...models.simulation import Simulation

_BEYOND = 1e-3  # of a state's scale


class Discretised:
    """The model with offsets on `disturbed`, as functions that can be turned into C.

    `held` is the channels, the offsets, and a starting point for the implicit algebraics.
    """

    def __init__(
        self,
        model: Model,
        disturbed: list[str],
        longest: float,
        accuracy: float,
        stiff: bool | None = None,
        steps: int | None = None,
    ) -> None:
        spec, self._accuracy = model.spec, accuracy
        self._state, inputs = ca.SX.sym("x", len(spec.states)), ca.SX.sym("u", len(spec.channels))
        offsets, start = ca.SX.sym("d", len(disturbed)), ca.SX.sym("z", len(spec.implicit))
        self.equations = model.equations(self._state, inputs, dict(zip(disturbed, entries(offsets))), start)
        self._held = ca.vertcat(inputs, offsets, start)
        self._drift = clock_drift(spec, self._held.numel())
        # An iterate may pass a state's `min`, where the equations can have a pole, as Monod's has just below zero.
        floor = limits_of(spec.states)[0] - _BEYOND * state_scales(spec, model.prior()[0], model.sizes)
        rates = ca.substitute(self.equations.rates, self._state, self._kept_above(floor.tolist()))
        self.field = ca.Function("field", [self._state, self._held], [rates], {"cse": True})
        options = [Scheme(False, 1), Scheme(False, 2), Scheme(False, 4), Scheme(True, 1), Scheme(False, 8)]
        options += [Scheme(True, 2), Scheme(True, 4)]
        if steps:
            options = [Scheme(False, steps), Scheme(True, steps)]
        self.scheme = self._cheapest([o for o in options if stiff in (None, o.stiff)], model, len(disturbed), longest)
        # Flat code runs fastest, but takes too long to compile for a large model.
        size = self.field.n_instructions() * self.scheme.steps * (25 if self.scheme.stiff else 4)
        self.symbol = ca.SX if size * min(len(spec.states) + 2, 10) < 40_000 else ca.MX

    def _kept_above(self, floors: list[float]) -> ca.SX:
        return column(
            ca.fmax(one, floor) if floor > -np.inf else one for one, floor in zip(entries(self._state), floors)
        )

    def continue_below(self, floors: list[float]) -> None:
        """Carry the rates on below these floors by reflection through them, so that they keep their slopes.

        A batch may run along a floor for hours. With flat rates just below it, feed would seem to have no effect.
        """
        kept, state, held = self._kept_above(floors), self._state, self._held
        rates = 2 * self.field(kept, held) - self.field(2 * kept - state, held)
        self.field = ca.Function("field", [state, held], [rates], {"cse": True})

    def advance(self, state: ca.SX, held: ca.SX, duration: ca.SX) -> ca.SX:
        if not self.sparse:
            return self.scheme.advance(self.field, state, held, duration, self._drift)
        step = duration / self.scheme.steps
        for done in range(self.scheme.steps):
            state = self._sparse_step(state, held + self._drift * step * done, step)
        return state

    @property
    def sparse(self) -> bool:
        """A large stiff model's step is a function of its own, and `sensitivities` stands in for its derivative."""
        return self.symbol is ca.MX and self.scheme.stiff

    @cached_property
    def _sparse_step(self) -> ca.Function:
        step = ca.SX.sym("step")
        after = Scheme(True).advance(self.field, self._state, self._held, step, self._drift)
        return ca.Function("step", [self._state, self._held, step], [after], {"cse": True})

    def sensitivities(self, state: ca.MX, held: ca.MX, duration: ca.MX, starts: ca.MX, pushes: ca.MX) -> ca.MX:
        """Of the next state, a column a direction, for these changes of the state and of `held`.

        The rates are linearised once, at `state`. That is close enough to steer by, and the solution stays exact.
        """
        by_state, by_held = (ca.jacobian(self.equations.rates, part) for part in (self._state, self._held))
        linearise = ca.Function("linearise", [self._state, self._held], [by_state, by_held], {"cse": True})
        slopes, seconds = ca.SX.sym("slopes", by_state.sparsity()), ca.SX.sym("seconds")
        start, push = (ca.SX.sym(name, self._state.numel()) for name in ("start", "push"))
        after = linear_steps(slopes, start, push, seconds, 2)
        column = ca.Function("column", [slopes, seconds, start, push], [after])
        columns = column.map(starts.size2(), [True, True, False, False], [False])
        at_state, at_held = linearise(state, held)
        return columns(at_state, duration, ca.densify(starts), ca.densify(ca.mtimes(at_held, pushes)))

    def function(self, names: list[str]) -> ca.Function:
        return ca.Function("values", [self._state, self._held], [self.equations.pick(names)], {"cse": True})

    def _cheapest(self, options: list[Scheme], model: Model, offsets: int, duration: float) -> Scheme:
        """Judged against the adaptive integrator, along runs with random inputs from the usual initial state."""
        spec, random, simulation = model.spec, np.random.default_rng(0), Simulation(model)
        centre = np.array([table.start for table in spec.inputs.values()])
        reach = np.array([t.max - t.min if np.isfinite(t.max - t.min) else 0.0 for t in spec.inputs.values()]) / 2
        implicit = [spec.reported.index(name) for name in spec.implicit]
        samples = []
        for _ in range(6 if spec.states else 0):
            state = model.prior()[0]
            with contextlib.suppress(IntegrationError):
                for count in range(10):
                    inputs = model.timing.steady(
                        centre + reach * random.triangular(-1, 0, 1, len(centre)), count * duration
                    )
                    after = simulation.advance(state, inputs, duration)
                    start = simulation.reported(state, inputs)[0][implicit]
                    samples.append((state, np.concatenate([inputs, np.zeros(offsets), start]), after))
                    state = after
        if not samples:
            return options[-1]
        states, held, truth = map(np.array, zip(*samples))
        sizes = np.minimum(
            state_scales(spec, np.abs(truth).max(axis=0)), 5 * np.ptp(np.vstack([states, truth]), axis=0)
        )
        sizes = np.maximum(sizes, 1e-6 * np.abs(truth).max(axis=0)) + 1e-300
        # At a limit the adaptive run stops and the optimiser's model does not; only stability counts there.
        at_limit = np.array([[value in (t.min, t.max) for value, t in zip(row, spec.states.values())] for row in truth])
        for scheme in options:
            one_step = Scheme(scheme.stiff).advance(
                self.field, self._state, self._held, ca.SX(duration / scheme.steps), self._drift
            )
            step = ca.Function("step", [self._state, self._held], [one_step])
            reached = states.T
            for done in range(scheme.steps):
                reached = step(reached, (held + self._drift * duration * done / scheme.steps).T).full()
            error = (np.abs(reached.T - truth) / sizes).max(axis=1) / np.where(at_limit.any(axis=1), 300, 1)
            if np.mean(error < self._accuracy) >= 0.85 and np.mean(error < 0.1) >= 0.97:
                return scheme
        return options[-1]
