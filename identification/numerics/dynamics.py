"""The model as identification sees it: values and sensitivities for all rows of a grid at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import casadi as ca
import numpy as np

from ...models import ModelFile
from ...models.equations import Equations, Law, column, entries
from ...models.functions import Evaluator, evaluate_into
from ...models.integration import SINGLE_STEP, Scheme, clock_drift, limited_field, transition
from ...models.model_file import Parameter, limits_of
from .floors import above_zero
from .grid import Grid

# A scheme is accurate if these shares of the rows are within these errors, in units of each state's variation.
# A few rows are excused, since at a kink or a limit no scheme converges.
_ACCURACY = ((0.93, 1e-3), (0.99, 0.03))
# Off the trajectory by this share of its variation, an unstable scheme shows itself even where the plant is at rest.
_NUDGE = 0.02
# A start that is known exactly is held to this share of its range, which keeps the equations well conditioned.
_EXACT = 1e-6


class Trainable(Protocol):
    """What fitting needs of a closure."""

    @property
    def inputs(self) -> tuple[str, ...]: ...

    @property
    def weights(self) -> np.ndarray: ...

    @property
    def anchor(self) -> np.ndarray:
        """The mean of the prior on the weights."""

    @property
    def groups(self) -> np.ndarray:
        """Weights with the same number share a prior whose strength the data choose; -1 is a fixed, weak prior."""

    def with_weights(self, weights: np.ndarray) -> Self: ...

    def value(self, inputs: ca.SX, weights: ca.SX) -> ca.SX: ...


@dataclass(frozen=True)
class Coding:
    """A parameter as a number of order one, whatever its unit and however far it is from its guess."""

    table: Parameter

    @property
    def _logarithmic(self) -> bool:
        return self.table.min >= 0 and self.table.start > 0

    @property
    def _size(self) -> float:
        return abs(self.table.start) or min((self.table.max - self.table.min) / 10, 1.0)

    def encode(self, value: float) -> float:
        if self._logarithmic:
            return float(np.log(np.clip(value / self._size, 1e-12, 1e12)))
        return float(np.arcsinh(np.clip(value / self._size, -1e12, 1e12)))

    def decode(self, code: ca.SX) -> ca.SX:
        return self._size * (ca.exp(code) if self._logarithmic else ca.sinh(code))


class Unknowns:
    """The layout of what is fitted. A parameter that varies by experiment rides along as a state that never moves."""

    PRIOR_SD = 4.0

    def __init__(self, spec: ModelFile) -> None:
        self.spec = spec
        self.shared = {name: Coding(table) for name, table in spec.parameters.items() if not table.per_experiment}
        self.varying = {name: Coding(table) for name, table in spec.parameters.items() if table.per_experiment}
        self.guess, self.low, self.high = self._coded(self.shared)
        of_states = (np.array([state.start for state in spec.states.values()]), *limits_of(spec.states))
        self.state_guess, self.state_low, self.state_high = map(np.append, of_states, self._coded(self.varying))
        self._declared = np.array(
            [state.initial is not None for state in spec.states.values()] + [False] * len(self.varying), bool
        )
        stated = [np.nan if state.initial_sd is None else state.initial_sd for state in spec.states.values()]
        self.initial_sd = np.append(stated, np.full(len(self.varying), np.nan))

    def pull_of_initial(self, starts: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        """The weight with which a declared `initial` draws a first state, which steadies those that are not measured.

        With no `initial_sd` it is believed to a tenth, with heavy tails (Student's t), so that data can overrule it.
        """
        believed = 0.1 * np.abs(self.state_guess) + 0.003 * ranges
        guessed = self._declared * np.sqrt(7 / (6 * believed**2 + (starts - self.state_guess) ** 2))
        return np.where(np.isnan(self.initial_sd), guessed, 1 / np.maximum(self.initial_sd, _EXACT * ranges))

    @staticmethod
    def _coded(codings: Mapping[str, Coding]) -> list[np.ndarray]:
        keys = ("start", "min", "max")
        return [np.array([c.encode(getattr(c.table, key)) for c in codings.values()], float) for key in keys]


class Dynamics:
    """Closures are their `forms` (or their guesses) plus, for the names in `profiles`, a value given for each row.

    `static` is the coded shared parameters, followed by the weights of each form. A state's name in `profiles`
    adds to its rate.
    """

    def __init__(
        self,
        spec: ModelFile,
        forms: Mapping[str, Trainable],
        profiles: Sequence[str] = (),
        scheme: Scheme = SINGLE_STEP,
    ) -> None:
        self.spec, self.forms, self.profiles, self.scheme = spec, forms, list(profiles), scheme
        self.unknowns = unknowns = Unknowns(spec)
        count = len(spec.states)
        state = ca.SX.sym("x", count + len(unknowns.varying))
        inputs, profile = ca.SX.sym("u", len(spec.channels)), ca.SX.sym("p", len(profiles))
        shared = ca.SX.sym("theta", len(unknowns.shared))
        weights = {name: ca.SX.sym("w", len(form.weights)) for name, form in forms.items()}
        codes = dict(zip([*unknowns.shared, *unknowns.varying], entries(shared) + entries(state)[count:]))
        parameters = column((unknowns.shared | unknowns.varying)[name].decode(codes[name]) for name in spec.parameters)
        added = dict(zip(profiles, entries(profile)))

        def law(name: str) -> Law:
            if name not in forms:
                return Law.given(added.get(name, spec.closures[name].start))
            learned = Law(forms[name].inputs, lambda values: forms[name].value(values, weights[name]))
            return learned.shifted(added.get(name, 0))

        laws = {name: law(name) for name in spec.closures}
        self.equations = Equations(spec, column(entries(state)[:count]), inputs, parameters, laws)
        rates = self.equations.rates + column(ca.SX(added.get(name, 0)) for name in spec.states)
        self._rates = ca.vertcat(rates, ca.SX.zeros(len(unknowns.varying)))
        self._symbols = [state, inputs, profile, column([shared, *weights.values()])]
        # A closure must itself keep a state above its floor: clipping there would make mass from nothing.
        learned = column([profile, *weights.values()])
        steered = np.array([ca.depends_on(rate, learned) for rate in entries(self._rates)], bool)
        self._floor = np.where(steered, -np.inf, unknowns.state_low)
        held = ca.vertcat(*self._symbols[1:])
        above_floor = ca.Function("rates", [state, held], [self._rates])(ca.fmax(state, unknowns.state_low), held)
        self._field = limited_field(self._floor, unknowns.state_high, state, held, above_floor)
        self._step: Evaluator | None = None
        self._runs: dict[int, ca.Function] = {}

    def evaluator(self, texts: Sequence[str]) -> Evaluator:
        """Expressions as a function of (state, inputs, profile, static)."""
        return Evaluator(self._symbols, [self.equations.evaluate(texts)])

    def _with_slopes(self, values: ca.SX) -> Evaluator:
        state, _, profile, static = self._symbols
        return Evaluator(self._symbols, [values, ca.jacobian(values, ca.vertcat(state, profile, static))], matrices=[1])

    @cached_property
    def outputs(self) -> Evaluator:
        return Evaluator(self._symbols, [self.equations.outputs])

    @cached_property
    def output_slopes(self) -> Evaluator:
        """The outputs, and their derivatives by state, profile and static side by side."""
        return self._with_slopes(self.equations.outputs)

    @cached_property
    def rate_slopes(self) -> Evaluator:
        return self._with_slopes(self._rates)

    @cached_property
    def violation_slopes(self) -> Evaluator:
        return self._with_slopes(self.equations.violations(self.spec.constraints))

    def stepper(self, scheme: Scheme) -> Evaluator:
        duration = ca.SX.sym("dt")
        held = ca.vertcat(*self._symbols[1:])
        new = scheme.advance(self._field, self._symbols[0], held, duration, clock_drift(self.spec, held.numel()))
        # fmin and fmax would turn NaN into a limit.
        kept = ca.if_else(ca.fabs(new) < np.inf, ca.fmin(ca.fmax(new, self._floor), self.unknowns.state_high), np.nan)
        return Evaluator([*self._symbols, duration], [kept])

    @property
    def step(self) -> Evaluator:
        if self._step is None:
            self._step = self.stepper(self.scheme)
        return self._step

    def work(self, rows: int) -> float:
        """Roughly the operations in one pass over so many rows."""
        return rows * (1000 + self.step.function.n_instructions())

    def adapt_scheme(self, grid: Grid, states: np.ndarray, profile: np.ndarray, static: np.ndarray) -> None:
        """Take the cheapest scheme that is accurate and stable along these states."""
        rows = np.unique(np.linspace(0, len(grid) - 1, 300).astype(int))
        sizes = above_zero(np.maximum(states.std(axis=0), 1e-3 * np.abs(states).max(axis=0)))
        nudged = states[rows] + _NUDGE * sizes * np.random.default_rng(0).standard_normal(states[rows].shape)
        nudged = np.clip(nudged, self.unknowns.state_low, self.unknowns.state_high)
        single = {False: self.stepper(Scheme())}
        # Where the rates have no value, no scheme can do better than another.
        (unmoved,) = single[False].rows(nudged, grid.inputs[rows], profile[rows], static, np.zeros(1))
        if not (defined := np.isfinite(unmoved).all(axis=1)).any():
            return
        rows, nudged = rows[defined], nudged[defined]
        steps, drift = grid.steps[rows, None], clock_drift(self.spec, grid.inputs.shape[1])
        cheapest_first = [(False, 1), (False, 2), (False, 4), (True, 1), (False, 8), (True, 2), (True, 4)]

        def run(stiff: bool, count: int) -> np.ndarray:
            if stiff not in single:
                single[stiff] = self.stepper(Scheme(stiff))
            state = nudged
            for done in range(count):
                channels = grid.inputs[rows] + drift * steps * done / count
                (state,) = single[stiff].rows(state, channels, profile[rows], static, steps / count)
            return state

        for stiff, count in cheapest_first:
            with np.errstate(all="ignore"):
                error = (np.abs(run(stiff, count) - run(stiff, 4 * count)) / sizes).max(axis=1, initial=0)
            if all(np.mean(error < allowed) >= share for share, allowed in _ACCURACY):
                break
        if Scheme(stiff, count) != self.scheme:
            self.scheme, self._step, self._runs = Scheme(stiff, count), None, {}

    def run(self, grid: Grid, begins: np.ndarray, starts: np.ndarray, static: np.ndarray) -> np.ndarray:
        """Free runs, each from its row of `starts` at the rows marked in `begins`."""
        states = np.zeros((len(grid), starts.shape[1]))
        if not states.size:
            return states
        if len(grid) not in self._runs:
            state, *held, duration = self.step.function.sx_in()
            reset, fresh = ca.SX.sym("reset"), ca.SX.sym("fresh", state.numel())
            now = ca.if_else(reset, fresh, state)
            carried = ca.vertcat(state, held[2])
            one = ca.Function(
                "one",
                [carried, held[0], duration, reset, fresh],
                [ca.vertcat(self.step.function(now, *held, duration).T, held[2]), now],
            )
            whole = one.mapaccum(len(grid))
            self._runs[len(grid)] = whole.slice("run", list(range(5)), [1])
        fresh_rows = starts[np.cumsum(begins) - 1]
        arguments = [np.append(starts[0], static), grid.inputs, grid.steps, begins, fresh_rows]
        evaluate_into(self._runs[len(grid)], arguments, [states])
        return states

    def sensitivities(
        self, grid: Grid, states: np.ndarray, after: np.ndarray, profile: np.ndarray, static: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each step's derivatives by its starting state, and by profile and static side by side.

        They come from the Jacobian at mid-step, which is cheap and, unlike the derivative of an explicit scheme,
        stays bounded where a square root is steep.
        """
        count = states.shape[1]
        rates, slopes = self.rate_slopes.rows(
            np.maximum((states + after) / 2, self.unknowns.state_low), grid.inputs, profile, static
        )
        slopes *= grid.steps[:, None, None]
        if not np.isfinite(slopes.sum()):
            np.nan_to_num(slopes, copy=False, posinf=0, neginf=0)
        pinned = ((after >= self.unknowns.state_high) & (rates > 0)) | ((after <= self._floor) & (rates < 0))
        slopes[pinned] = 0
        by_state, integral = transition(slopes[:, :, :count])
        by_state[pinned] = 0
        return by_state, integral @ slopes[:, :, count:]
