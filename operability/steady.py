"""A study's model at steady state, as a scaled nonlinear program.

    F(z, p) = 0 (`balances`)        g(z, p) ≤ 0 (`excess`)        low ≤ z ≤ high

z is `unknown`, p is `given`, F the states' rates and the implicit residuals, and g the study's constraints.
Each row of F and g is divided by its typical change, so the tolerances here have no unit. IPOPT solves it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy.optimize import least_squares
from scipy.stats import qmc

from ..models import HybridloopError, Model
from ..models.channels import TIME
from ..models.equations import column, entries, steady_channels
from ..models.expressions import parse, parse_inequality
from ..models.functions import Evaluator
from ..models.model import state_scales
from ..models.model_file import State, limits_of
from ..models.study_file import Study
from .surrogates import Tables, fit_surrogate

TOLERANCE = 1e-6  # An excess up to this counts as met. It is well above IPOPT's `tol`, so noise decides nothing.
_SAME_ROOT = 1e-4  # Relative. Two solvers agree on one root far better than this.
_SCALING_POINTS = 7  # Odd, and enough for a median to ignore a few points at which the model is wild.
_FEASIBILITY_STARTS = 12  # Tried before a study is called infeasible. The first that succeeds ends the search.
_RANGE_MARGIN = 0.02  # Of a training range: an answer at its very edge deserves no warning.
_LIMITING_SHARE = 1e-3  # The limits' multipliers add up to 1. An interior-point solver leaves idle ones just above 0.
_NO_VALUE = 1e3  # Stands in for a balance that is NaN. Scaled ones are near 1, so the search turns away.
# Few iterations, since a failing start is better dropped. Limits are not relaxed: a model may have no value past them.
_IPOPT = {"print_level": 0, "sb": "yes", "max_iter": 150, "tol": 1e-9, "bound_relax_factor": 0.0}


def solver_for(problem: Mapping[str, ca.SX]) -> ca.Function:
    return ca.nlpsol("steady", "ipopt", problem, {"ipopt": _IPOPT, "print_time": False, "show_eval_warnings": False})


@dataclass(frozen=True)
class Answer:
    """What both studies say of the point that they end at."""

    values: dict[str, float]
    warnings: list[str]
    surrogates: dict[str, dict[str, object]]


class SteadyState:
    """`unknown` is the free inputs, the states and the implicit algebraics, each over its scale. `given` is the rest.

    `balances` are zero at steady state, and `excess` is positive where the limit of that label is broken.
    """

    def __init__(
        self, study: Study, model: Model, free: Sequence[str], given: Mapping[str, float], tables: Tables,
        corrections: Mapping[str, float] | None = None,
    ) -> None:  # fmt: skip
        self.study, self.free, self.nominal = study, list(free), np.array(list(given.values()), float)
        self.surrogates = {name: fit_surrogate(study, name, model.spec, tables) for name in study.surrogates}
        self._closures = {**model.closures, **{name: surrogate.closure for name, surrogate in self.surrogates.items()}}
        # At steady state a residual is just another rate, and as such every solver can see into it.
        spec, algebraics = model.spec, model.spec.algebraics
        roots = {
            name: State(rate=table.residual, initial=table.start, min=table.min, max=table.max)
            for name, table in algebraics.items()
            if table.residual is not None
        }
        explicit = {name: table for name, table in algebraics.items() if name not in roots}
        spec = spec.model_copy(update={"states": spec.states | roots, "algebraics": explicit})
        tables_by_name = {name: spec.inputs[name] for name in free} | spec.states
        self.names, self.roots = list(tables_by_name), list(roots)
        (low, high), start = limits_of(tables_by_name), np.array([table.start for table in tables_by_name.values()])
        count = len(free)
        spans = np.where(np.isfinite(high - low), high - low, np.where(start != 0, np.abs(start), 1))[:count]
        rooted = replace(model, spec=spec)
        inputs = np.array([given.get(name, table.start) for name, table in spec.inputs.items()], float)
        sizes = rooted.sizes_at(rooted.timing.steady(inputs), np.zeros(len(spec.outputs)))
        self.scale = np.append(spans, state_scales(spec, start[count:], sizes))
        self.low, self.high, self.start = low / self.scale, high / self.scale, start / self.scale
        self.unknown, self.given = ca.SX.sym("z", len(start)), ca.SX.sym("p", len(given))
        known = dict(zip([*self.names, *given], entries(self.unknown * self.scale) + entries(self.given)))
        usual = {**spec.constants, **model.parameters}
        offsets = {**(corrections or {}), **{name: known[name] - usual[name] for name in given if name in usual}}
        channels = steady_channels(model.spec, column(map(known.get, spec.inputs)), known.get(TIME, np.nan))
        # With the roots as states the channels may stand in another order.
        by_key = dict(zip((channel.key for channel in model.spec.channels), entries(channels)))
        equations = rooted.equations(
            column(map(known.get, spec.states)), column(by_key[channel.key] for channel in spec.channels), offsets
        )
        self.values = dict(equations.values)
        own = model.equations(column(map(known.get, model.spec.states)), channels, offsets)
        strays = (own.pick(roots) - equations.pick(roots)) / (
            ca.fabs(equations.pick(roots)) + self.scale[len(start) - len(roots) :]
        )
        self._root_errors = Evaluator([self.unknown, self.given], [strays])
        for name, surrogate in self.surrogates.items():
            self.values[name] = surrogate.closure.function.symbolic(equations.pick(surrogate.closure.inputs))
        self.labels = list(study.constraints)
        self.balances = self.scaled(equations.rates)
        self.excess = self.scaled(column(parse_inequality(text).evaluate(self.values) for text in self.labels))

    def has_the_models_roots(self, point: np.ndarray) -> bool:
        """Whether the implicit algebraics are those that a simulation would find, and not other roots."""
        return not (np.abs(self._root_errors(point, self.nominal)[0]) > _SAME_ROOT).any()

    def scaled(self, values: ca.SX) -> ca.SX:
        """Over how much each changes when the unknowns change by their scales; a user's units then do not matter."""
        slopes = Evaluator([self.unknown, self.given], [ca.jacobian(values, ca.vertcat(self.unknown, self.given))], [0])
        reach = np.append(np.ones(len(self.start)), np.abs(self.nominal))
        sizes = np.median(
            [
                np.abs(np.nan_to_num(slopes(start, self.nominal)[0], posinf=0, neginf=0)) @ reach
                for start in self.starts(_SCALING_POINTS)
            ],
            axis=0,
        )
        return values / np.where(sizes > 0, sizes, 1) if values.numel() else values

    def starts(self, count: int) -> np.ndarray:
        """The model's guess, and then free inputs spread over their limits, with every other start's states too."""
        low = np.where(np.isfinite(self.high - self.low), self.low, np.maximum(self.start - 1, self.low))
        high = np.where(np.isfinite(self.high - self.low), self.high, np.minimum(self.start + 1, self.high))
        points = low + qmc.LatinHypercube(max(len(low), 1), seed=0).random(count)[:, : len(low)] * (high - low)
        points[::2, len(self.free) :] = self.start[len(self.free) :]
        # An implicit algebraic may have other roots; the model means the one near its guess.
        points[:, len(low) - len(self.roots) :] = self.start[len(low) - len(self.roots) :]
        return np.vstack([self.start, points[1:]])

    def limits_of_unknowns(self) -> tuple[list[str], ca.SX, list[int]]:
        """Labels, excesses, and the unknown that each belongs to."""
        sides = [
            (i, side)
            for i in range(len(self.names))
            for side in (-1, 1)
            if np.isfinite((self.high if side > 0 else self.low)[i])
        ]
        ends = [(self.high if side > 0 else self.low)[i] for i, side in sides]
        labels = [
            f"{self.names[i]} {'<=' if side > 0 else '>='} {end * self.scale[i]:g}"
            for (i, side), end in zip(sides, ends)
        ]
        return (
            labels,
            column(side * (self.unknown[i] - end) for (i, side), end in zip(sides, ends)),
            [i for i, _ in sides],
        )

    def numbers(self, values: ca.SX, point: np.ndarray, given: np.ndarray) -> np.ndarray:
        return Evaluator([self.unknown, self.given], [values])(point, given)[0]

    def answer(self, point: np.ndarray, given: np.ndarray) -> Answer:
        values = dict(zip(self.values, self.numbers(column(self.values.values()), point, given).tolist()))
        warnings = []
        for name, closure in self._closures.items():
            inputs = self.numbers(column(parse(text).evaluate(self.values) for text in closure.inputs), point, given)
            for text, value, low, high in zip(closure.inputs, inputs, closure.low, closure.high):
                if not low - _RANGE_MARGIN * (high - low) <= value <= high + _RANGE_MARGIN * (high - low):
                    warnings.append(
                        f"{name} is outside its training range there: {text} is {value:.4g}, not in {low:.4g}..{high:.4g}."
                    )
        return Answer(values, warnings, {name: surrogate.check(values) for name, surrogate in self.surrogates.items()})

    def no_steady_state(self) -> HybridloopError:
        """Names the balance that is furthest from closing when all come as near as they can."""
        balances = Evaluator([self.unknown], [ca.substitute(self.balances, self.given, ca.SX(self.nominal))])
        bounded = np.arange(len(self.start)) < len(self.free)
        bounds = np.where(bounded, self.low, -np.inf), np.where(bounded, self.high, np.inf)
        if not self.balances.numel():
            return HybridloopError(
                f"{self.study.path}: the objective or a constraint has no value there, or no bound. Narrow the inputs' limits."
            )
        left = least_squares(
            lambda z: np.nan_to_num(balances(z)[0], nan=_NO_VALUE), self.start, bounds=bounds, max_nfev=200
        ).fun
        name = self.names[len(self.free) + int(np.abs(left).argmax())]
        return HybridloopError(
            f"{self.study.path}: no steady state was found: {name} does not come to rest. "
            "Check its equation, and the inputs' values and limits."
        )


class Margin:
    """The largest excess over any limit, made as small as the free inputs can make it (Halemane and Grossmann's ψ).

        ψ(p) = min t over z and t,  subject to  F(z, p) = 0,  g(z, p) ≤ t,  t ≥ -1

    t is `worst`. Its floor keeps the program bounded where nothing limits. Here g also holds the states' limits, and
    `slope` is ∂ψ/∂p. p is feasible if ψ ≤ 0. See section 5.2 of Forster's thesis (ETH Zurich), equation 5.2.
    """

    def __init__(self, steady: SteadyState) -> None:
        labels, excess, owners = steady.limits_of_unknowns()
        of_states = [row for row, owner in enumerate(owners) if owner >= len(steady.free)]
        self.labels = [*steady.labels, *(labels[row] for row in of_states)]
        excess, worst = column([steady.excess, *(excess[row] for row in of_states)]), ca.SX.sym("worst")
        problem = {"x": ca.vertcat(steady.unknown, worst), "p": steady.given, "f": worst}
        self._solver, self._steady = solver_for(problem | {"g": ca.vertcat(steady.balances, excess - worst)}), steady
        free = np.arange(len(steady.start)) < len(steady.free)
        self._bounds = {
            "lbx": np.append(np.where(free, steady.low, -np.inf), -1),
            "ubx": np.append(np.where(free, steady.high, np.inf), np.inf),
            "lbg": np.append(np.zeros(steady.balances.numel()), np.full(len(self.labels), -np.inf)), "ubg": 0,
        }  # fmt: skip
        self.point, self.limiting, self.slope = steady.start, "", np.zeros(len(steady.nominal))

    def __call__(self, given: np.ndarray, starts: Sequence[np.ndarray] | np.ndarray) -> float:
        """Infinite if no steady state is found. Further starts are tried only while the limits are not met."""
        least, self.limiting, self.slope = np.inf, "no steady state", 0 * self.slope
        for start in starts:
            found = self._solver(x0=np.append(start, 1), p=given, **self._bounds)
            if self._solver.stats()["success"] and float(found["f"]) < least - TOLERANCE / 10:
                least, self.point, self.slope = (
                    float(found["f"]),
                    found["x"].full()[:-1, 0],
                    -found["lam_p"].full()[:, 0],
                )
                weights = found["lam_g"].full()[self._steady.balances.numel() :, 0]
                self.limiting = " and ".join(
                    label for label, weight in zip(self.labels, weights) if weight > _LIMITING_SHARE
                )
            if least <= TOLERANCE:
                break
        return least

    def require_feasible(self, what: str) -> None:
        steady = self._steady
        least = self(steady.nominal, steady.starts(_FEASIBILITY_STARTS))
        if np.isinf(least):
            raise steady.no_steady_state()
        if least > TOLERANCE:
            raise HybridloopError(
                f"{steady.study.path}: {what} is infeasible: no steady state meets {self.limiting}. "
                "Relax that, or the inputs' limits."
            )
