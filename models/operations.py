"""What the operations of an expression mean, in CasADi."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise

import casadi as ca

# A limit of floating point, not of any unit: a root's second derivative needs up to the cube of 1 / base.
LEAST_BASE = 1e-100


def gate(condition: ca.SX, value: ca.SX) -> ca.SX:
    """`value` where the condition holds, else zero. Unlike a product it stops NaN, also in derivatives."""
    return ca.if_else(condition, value, 0)


def power(base: ca.SX, exponent: ca.SX) -> ca.SX:
    """base ** exponent. A fractional power of a base at or below zero is that of zero, with finite derivatives."""
    if not exponent.is_constant():
        return _varying_power(base, exponent)
    if float(exponent).is_integer():
        return base**exponent
    if float(exponent) < 0:
        return ca.if_else(base <= LEAST_BASE, LEAST_BASE, base) ** exponent
    positive = ca.logic_not(base <= LEAST_BASE)  # Written so that NaN stays NaN.
    kept = gate(positive, base)
    return gate(positive, ca.sqrt(kept) if float(exponent) == 0.5 else kept**exponent)


def _varying_power(base: ca.SX, exponent: ca.SX) -> ca.SX:
    whole, zero = ca.floor(exponent), ca.fabs(base) <= LEAST_BASE
    sign = ca.if_else(base < 0, gate(ca.eq(exponent, whole), 1 - 2 * ca.fabs(ca.fmod(whole, 2))), 1)
    size = ca.if_else(ca.logic_or(zero, ca.eq(sign, 0)), 1, ca.fabs(base))
    at_zero = ca.eq(exponent, 0) + ca.eq(exponent, 1) * base + ca.eq(exponent, 2) * base**2
    return ca.if_else(zero, at_zero, sign * size**exponent)


def interpolate(at: ca.SX, points: ca.SX, values: ca.SX) -> ca.SX:
    """Linear between the points, and level outside. At a point the slope is that of one side, never of none."""
    last = points.numel() - 1
    passed = [*(at >= points[index] for index in range(last)), at > points[last]]
    total = gate(at < points[0], values[0]) + gate(passed[last], values[last])
    for left, right in pairwise(range(last + 1)):
        share = (at - points[left]) / (points[right] - points[left])
        within = ca.logic_not(ca.logic_or(at < points[left], passed[right]))  # Written so that NaN stays NaN.
        total += gate(within, (1 - share) * values[left] + share * values[right])
    return total


def compare(signs: Sequence[str], sides: Sequence[ca.SX]) -> ca.SX:
    return reduce(ca.logic_and, (COMPARISONS[sign](*pair) for sign, pair in zip(signs, pairwise(sides))))


COMPARISONS: dict[str, Callable[..., ca.SX]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": ca.eq,
    "!=": ca.ne,
}
FUNCTIONS: dict[str, Callable[..., ca.SX]] = {
    "sqrt": lambda value: power(value, ca.SX(0.5)),
    "exp": ca.exp,
    "log": ca.log,
    "ln": ca.log,
    "log10": ca.log10,
    "abs": ca.fabs,
    "sign": ca.sign,
    "min": lambda *values: reduce(ca.fmin, values),
    "max": lambda *values: reduce(ca.fmax, values),
    "sin": ca.sin,
    "cos": ca.cos,
    "tan": ca.tan,
    "atan": ca.atan,
    "sinh": ca.sinh,
    "cosh": ca.cosh,
    "tanh": ca.tanh,
    "where": ca.if_else,
    "interp": interpolate,
}
OPERATIONS: dict[str, Callable[..., ca.SX]] = {
    **FUNCTIONS,
    "sum": lambda *terms: reduce(ca.plus, terms),
    "product": lambda *factors: reduce(ca.times, factors),
    "negative": lambda value: -value,
    "reciprocal": lambda value: 1 / value,
    "power": power,
    "table": ca.vertcat,
    "and": lambda *conditions: reduce(ca.logic_and, conditions),
    "or": lambda *conditions: reduce(ca.logic_or, conditions),
    "not": ca.logic_not,
}
