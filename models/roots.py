"""Solving implicit algebraics inside a CasADi expression, in a form that can be differentiated and turned into C."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import casadi as ca
import numpy as np

from .model_file import Algebraic
from .operations import gate

# A root is found in a call. Spared a copy, CasADi 3.8's C hands a call [x[0], x[1]] for [x[0], p[1]]: it compares
# places, and not their arrays.
ca.GlobalOptions.setCopyElisionMinSize(-1)

_MAX_COUPLED = 12
_TOLERANCE = 1e-6  # of the last Newton step, as a share of the root
# Logarithms of the factors by which a scan changes the distance to a limit: fine nearby, and out to 40 decades.
_SCAN = np.geomspace(0.1, 40 * math.log(10), 30)
_HALVINGS = 30  # They take the scan's widest gap well below the tolerance.
_DAMPED_STEPS = 40
_APPROACH = 0.1  # A damped step leaves at least this share of the distance to a limit.


class Search(NamedTuple):
    """Where each root is looked for."""

    guess: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, tables: Sequence[Algebraic]) -> Self:
        return cls(*np.array([(first_guess(table), table.min, table.max) for table in tables]).T)

    @property
    def limited(self) -> np.ndarray:
        return np.isfinite(self.low) | np.isfinite(self.high)

    def clip(self, point: ca.SX) -> ca.SX:
        """NaN stays NaN."""
        if not self.limited.any():
            return point
        return ca.if_else(point < self.low, self.low, ca.if_else(point > self.high, self.high, point))

    def room(self, point: ca.SX) -> ca.SX:
        return ca.fmin(point - self.low, self.high - point)


def first_guess(table: Algebraic) -> float:
    """Strictly inside the limits, since a residual often has a pole on one."""
    if "guess" in table.model_fields_set and table.min < table.guess < table.max:
        return table.guess
    if math.isfinite(table.max - table.min):
        return (table.min + table.max) / 2
    if math.isfinite(table.min):
        return table.min + (2 * abs(table.min) or 1)
    return table.max - (2 * abs(table.max) or 1) if math.isfinite(table.max) else table.guess


def root_of(residual: ca.SX, unknown: ca.SX, search: Search, start: ca.SX | None = None) -> ca.SX:
    """The `unknown` at which `residual` vanishes, as an expression in the residual's other symbols; NaN if none is found."""
    own = {unknown[index].element_hash() for index in range(unknown.numel())}
    given = ca.vertcat(ca.SX(0, 1), *(symbol for symbol in ca.symvar(residual) if symbol.element_hash() not in own))
    span = search.high - search.low
    scale = np.where(search.guess != 0, np.abs(search.guess), np.where(np.isfinite(span), span, 1))
    search = Search(*(part / scale for part in search))
    scaled = ca.substitute(residual, unknown, unknown * scale)
    slope = ca.jacobian(scaled, unknown)
    problem = ca.Function("residual", [unknown, given], [scaled])
    both = ca.Function("both", [unknown, given], [scaled, slope])
    # A root at zero has no size to be measured by, so it borrows its guess's. Next to a limit every decade counts.
    size = ca.fabs(unknown) + _TOLERANCE * (ca.fmin(search.room(unknown), 1) if search.limited.any() else 1)
    # Written so that NaN counts as a miss.
    close = ca.fabs(scaled) <= _TOLERANCE * ca.mtimes(ca.fabs(slope), size)
    found = ca.Function("found", [unknown, given], [ca.logic_and(ca.mmin(close), ca.norm_1(scaled) < np.inf)])
    root = _finder(problem, both, found, search)(search.guess if start is None else start / scale, given)
    # Differentiating the finder is slow. Newton steps from its answer have the same derivatives, and are plain
    # arithmetic unless many algebraics are coupled. Rounding has no derivative, which cuts the finder out of them.
    root = rough = ca.sign(root) * ca.exp(ca.floor(ca.log(ca.fabs(root)) * 2.0**40 + 0.5) / 2.0**40)
    coupled = np.diff(slope.sparsity().btf()[3]).max() > _MAX_COUPLED
    regular = ca.norm_1(root) < np.inf
    if search.limited.any() and not coupled:
        # Two roots may meet on a limit, as those of flow^2 = 0 do. No step can be taken from there.
        regular = ca.norm_1(ca.solve(*both(root, given)[::-1])) < np.inf
    # A root that is missing hands no NaN back to the derivatives of an equation that does not use it just now.
    gated = gate(regular, given)
    if coupled:
        root = _newton(problem)(root, gated)
    else:
        for _ in range(2):
            value, matrix = both(root, gated)
            root -= ca.solve(matrix, value)
    root = search.clip(ca.if_else(regular, root, rough))
    return scale * root + ca.if_else(found(root, given if search.limited.any() else gated), 0, np.nan)


def _newton(problem: ca.Function) -> ca.Function:
    # Residuals have the user's units, so only the size of a step, not of a residual, may end the iteration.
    options = {"error_on_fail": False, "show_eval_warnings": False, "abstolStep": 1e-7, "max_iter": 25}
    return ca.rootfinder("newton", "fast_newton", problem, options | {"abstol": np.finfo(float).tiny})


def _finder(problem: ca.Function, both: ca.Function, found: ca.Function, search: Search) -> ca.Function:
    """Plain Newton first. Where it overshoots, as on a titration curve, or leaves the limits, slower ways follow."""
    start, tried = ca.MX.sym("start", problem.size1_in(0)), ca.MX.sym("tried", problem.size1_in(0))
    given = ca.MX.sym("given", problem.size1_in(1))
    solver, descent = _newton(problem), _damped_step(problem, both, search).fold(_DAMPED_STEPS)

    def newton(point: ca.MX) -> ca.MX:
        return search.clip(solver(point, given))

    def damped(point: ca.MX) -> ca.MX:
        return descent(point, ca.repmat(given, 1, _DAMPED_STEPS))

    ways: list[Callable[[], ca.MX]] = [lambda: newton(start), lambda: newton(damped(start))]
    if search.limited.any():
        inside, bracketed = ca.if_else(search.room(start) > 0, start, search.guess), _bracketing(problem, search)
        ways[1:] = [
            lambda: newton(bracketed(inside, given)),
            lambda: newton(damped(inside)),
            lambda: newton(damped(bracketed(inside, given))),
            lambda: _on_limits(damped(inside), search),
        ]
    keep = ca.Function("keep", [start, given, tried], [tried])
    answer = ca.MX(np.full(start.numel(), np.nan))
    for index, way in reversed(list(enumerate(ways))):
        rescue, attempt = ca.Function(f"rescue{index}", [start, given, tried], [answer]), way()
        # A run that is already lost would pay for the rescue at every later step.
        settled = ca.logic_or(found(attempt, given), ca.logic_not(ca.norm_1(given) < np.inf))
        answer = ca.Function.if_else(f"either{index}", keep, rescue)(settled, start, given, attempt)
    return ca.Function(
        "finder", [start, given], [answer], {"never_inline": True, "is_diff_in": [False, False], "is_diff_out": [False]}
    )


def _on_limits(point: ca.MX, search: Search) -> ca.MX:
    """Damped steps approach a root on a limit, and never arrive."""
    nearest = ca.if_else(point - search.low < search.high - point, search.low, search.high)
    return ca.if_else(search.room(point) < _TOLERANCE, nearest, point)


def _damped_step(problem: ca.Function, both: ca.Function, search: Search) -> ca.Function:
    """The share of a Newton step that leaves the least residual, each measured by its own slope and so without unit."""
    start, given = ca.MX.sym("start", problem.size1_in(0)), ca.MX.sym("given", problem.size1_in(1))
    value, matrix = both(start, given)
    weights = 1 / ca.sum2(ca.fabs(matrix))
    step = ca.solve(ca.mtimes(ca.diag(weights), matrix), weights * value, "qr")
    least, most = (limit * (1 - _APPROACH) + start * _APPROACH for limit in (search.low, search.high))
    best, smallest = start, ca.MX(np.inf)
    for share in 0.25 ** np.arange(9):
        point = ca.fmin(ca.fmax(start - share * step, least), most) if search.limited.any() else start - share * step
        size = ca.norm_1(weights * problem(point, given))
        best, smallest = ca.if_else(size < smallest, point, best), ca.fmin(size, smallest)
    return ca.Function("damped", [start, given], [best])


def _bracketing(problem: ca.Function, search: Search) -> ca.Function:
    """Moves each limited unknown in turn to the nearest change of sign of its own residual, if there is one."""
    start, given = ca.MX.sym("start", problem.size1_in(0)), ca.MX.sym("given", problem.size1_in(1))
    point = ca.MX(start)
    for index in np.flatnonzero(search.limited).tolist():
        point[index] = _bisection(problem, index, search.low[index], search.high[index])(point, given)
    return ca.Function("bracketed", [start, given], [point])


def _bisection(problem: ca.Function, index: int, low: float, high: float) -> ca.Function:
    """It works in the logarithm of the distance to the limits, where no decade is wider than another."""
    start, given = ca.SX.sym("start", problem.size1_in(0)), ca.SX.sym("given", problem.size1_in(1))
    below, above = start[index] - low, high - start[index]

    def moved(shift: ca.SX) -> ca.SX:
        if not math.isfinite(high - low):
            return low + below * ca.exp(shift) if math.isfinite(low) else high - above * ca.exp(-shift)
        odds = below / above * ca.exp(shift)
        return ca.if_else(odds < 1, low + (high - low) * odds / (1 + odds), high - (high - low) / (1 + odds))

    def sign(shift: ca.SX) -> ca.SX:
        point = ca.SX(start)
        point[index] = moved(shift)
        return ca.sign(problem(point, given)[index])

    ends, gap = ca.SX.sym("ends", 2), ca.SX.sym("gap", 2)
    fixed, middle = ca.vertcat(start, given), (ends[0] + ends[1]) / 2
    nearer = ca.if_else(sign(gap[0]) * sign(gap[1]) <= 0, gap, ends)
    half = ca.if_else(sign(ends[0]) * sign(middle) <= 0, ca.vertcat(ends[0], middle), ca.vertcat(middle, ends[1]))
    # From the outside in, so that the nearest change of sign is the last to be kept.
    shifts = np.append(_SCAN[::-1], 0)
    gaps = np.array([side * shifts[k : k + 2] for k in range(len(_SCAN)) for side in (1, -1)]).T
    scan = ca.Function("scan", [ends, gap, fixed], [nearer]).fold(gaps.shape[1])
    halve = ca.Function("halve", [ends, fixed], [half]).fold(_HALVINGS)
    centre = ca.Function("centre", [ends, fixed], [moved(middle)])
    point, others = ca.MX.sym("start", start.numel()), ca.MX.sym("given", given.numel())
    held = ca.vertcat(point, others)
    return ca.Function("bisection", [point, others], [centre(halve(scan(ca.DM.zeros(2), gaps, held), held), held)])
