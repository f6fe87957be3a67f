"""Solving implicit algebraics inside a CasADi expression, in a form that can be differentiated and turned into C."""

import casadi as ca
import numpy as np

_MAX_COUPLED = 12


def root_of(residual: ca.SX, unknown: ca.SX, start: ca.SX, scale: np.ndarray) -> ca.SX:
    """The `unknown` at which `residual` vanishes, as an expression in the residual's other symbols; NaN if none is found."""
    own = {unknown[index].element_hash() for index in range(unknown.numel())}
    given = ca.vertcat(ca.SX(0, 1), *(symbol for symbol in ca.symvar(residual) if symbol.element_hash() not in own))
    scaled = ca.substitute(residual, unknown, unknown * scale)
    slope = ca.jacobian(scaled, unknown)
    problem = ca.Function("residual", [unknown, given], [scaled])
    both = ca.Function("both", [unknown, given], [scaled, slope])
    # Written so that NaN counts as a miss.
    close = ca.fabs(scaled) <= 1e-6 * ca.mtimes(ca.fabs(slope), ca.fabs(unknown) + 1e-6)
    found = ca.Function("found", [unknown, given], [ca.logic_and(ca.mmin(close), ca.norm_1(scaled) < np.inf)])
    root = _finder(problem, both, found)(start / scale, given)
    # Differentiating the finder is slow. Newton steps from its answer have the same derivatives, and are plain
    # arithmetic unless many algebraics are coupled. Rounding has no derivative, which cuts the finder out of them.
    root = ca.floor(root * 2.0**40 + 0.5) / 2.0**40
    if np.diff(slope.sparsity().btf()[3]).max() > _MAX_COUPLED:
        root = _newton(problem)(root, given)
    else:
        for _ in range(2):
            value, matrix = both(root, given)
            root -= ca.solve(matrix, value)
    return scale * root + ca.if_else(found(root, given), 0, np.nan)


def _newton(problem: ca.Function) -> ca.Function:
    # Residuals have the user's units, so only the size of a step, not of a residual, may end the iteration.
    options = {"error_on_fail": False, "show_eval_warnings": False, "abstol": 1e-30, "abstolStep": 1e-7, "max_iter": 25}
    return ca.rootfinder("newton", "fast_newton", problem, options)


def _finder(problem: ca.Function, both: ca.Function, found: ca.Function) -> ca.Function:
    """Plain Newton first. Where it overshoots, as on a titration curve, it starts again with a line search."""
    newton = _newton(problem)
    start, tried = ca.MX.sym("start", problem.size1_in(0)), ca.MX.sym("tried", problem.size1_in(0))
    given = ca.MX.sym("given", problem.size1_in(1))
    value, matrix = both(start, given)
    step, best, least = ca.solve(matrix, value, "qr"), start, ca.MX(np.inf)
    for share in 0.25 ** np.arange(9):
        size = ca.norm_1(problem(start - share * step, given))
        best, least = ca.if_else(size < least, start - share * step, best), ca.fmin(size, least)
    damped = ca.Function("damped", [start, given], [best]).fold(40)
    keep = ca.Function("keep", [start, given, tried], [tried])
    rescue = ca.Function("rescue", [start, given, tried], [newton(damped(start, ca.repmat(given, 1, 40)), given)])
    first = newton(start, given)
    # A run that is already lost would pay for the rescue at every later step.
    settled = ca.logic_or(found(first, given), ca.logic_not(ca.norm_1(given) < np.inf))
    either = ca.Function.if_else("either", keep, rescue)(settled, start, given, first)
    return ca.Function("finder", [start, given], [either], {"never_inline": True})
