"""Arithmetic expressions: a parser for the whitelist, and their value in CasADi."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import casadi as ca

from ..common.errors import suggest

MAX_NESTING = 100
MAX_LENGTH = 200_000
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(rf"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>{NAME.pattern})|(\*\*|\S))")

# Roots are rounded off this close to zero, where their slope would be infinite.
_ROOT_ROUNDING = 1e-14


def power(base: ca.SX, exponent: ca.SX) -> ca.SX:
    """base ** exponent. A fractional power of a base at or below zero is zero, with finite derivatives."""
    if exponent.is_constant():
        if float(exponent).is_integer():
            return base**exponent
        if float(exponent) < 0:
            return ca.fmax(base, _ROOT_ROUNDING) ** exponent
    positive = ca.fmax(base, 0)
    squared = positive**2 + _ROOT_ROUNDING**2
    if exponent.is_constant() and float(exponent) == 0.5:
        return positive / ca.sqrt(ca.sqrt(squared))
    return positive * squared ** ((exponent - 1) / 2)


FUNCTIONS: dict[str, Callable[..., ca.SX]] = {
    "sqrt": lambda value: power(value, ca.SX(0.5)),
    "exp": ca.exp,
    "log": ca.log,
    "abs": ca.fabs,
    "sign": ca.sign,
    "min": lambda *values: reduce(ca.fmin, values),
    "max": lambda *values: reduce(ca.fmax, values),
    "tanh": ca.tanh,
    "sin": ca.sin,
    "cos": ca.cos,
}
_OPERATIONS: dict[str, Callable[..., ca.SX]] = {
    **FUNCTIONS,
    "sum": lambda *terms: reduce(ca.plus, terms),
    "product": lambda *factors: reduce(ca.times, factors),
    "negative": lambda value: -value,
    "reciprocal": lambda value: 1 / value,
    "power": power,
}


class ExpressionError(ValueError):
    pass


@dataclass(frozen=True)
class Expression:
    """A tree. Sums and products hold all their terms side by side, so a long one is not a deep one."""

    kind: str  # "number", "name", or a key of _OPERATIONS
    parts: tuple["Expression", ...] = ()
    value: Any = None

    @property
    def names(self) -> set[str]:
        return {self.value} if self.kind == "name" else {name for part in self.parts for name in part.names}

    def evaluate(self, values: Mapping[str, ca.SX]) -> ca.SX:
        if self.kind == "number":
            return ca.SX(self.value)
        if self.kind == "name":
            return values[self.value]
        if self.kind == "delay":
            return values[str(self)]
        return _OPERATIONS[self.kind](*[part.evaluate(values) for part in self.parts])

    def walk(self, path: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], "Expression"]]:
        """Every node, with the indices that lead to it."""
        yield path, self
        for index, part in enumerate(self.parts):
            yield from part.walk((*path, index))

    def __str__(self) -> str:
        """Text that parses back to the same value."""
        if self.kind in ("number", "name"):
            return str(self.value).removesuffix(".0")
        if self.kind in FUNCTIONS or self.kind == "delay":
            return f"{self.kind}({', '.join(map(str, self.parts))})"
        if self.kind == "power":
            return "^".join(part._bracketed("power") for part in self.parts)
        if self.kind in ("negative", "reciprocal"):
            return (
                "-" + self.parts[0]._bracketed("sum")
                if self.kind == "negative"
                else "1 / " + self.parts[0]._bracketed("product")
            )
        direct, inverse, kind = (" + ", " - ", "negative") if self.kind == "sum" else (" * ", " / ", "reciprocal")
        text = self.parts[0]._bracketed("sum") if self.kind == "product" else str(self.parts[0])
        for part in self.parts[1:]:
            text += (
                inverse + part.parts[0]._bracketed(self.kind)
                if part.kind == kind
                else direct + part._bracketed(self.kind)
            )
        return text

    def _bracketed(self, within: str) -> str:
        binding = ("sum", "negative", "reciprocal", "product", "power")
        loose = self.kind in binding[: binding.index(within) + 1]
        return f"({self})" if loose else str(self)


@lru_cache(maxsize=20_000)
def parse(text: str) -> Expression:
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"the expression is over {MAX_LENGTH:,} characters. Split it into named algebraics")
    return _Parser(text).whole()


def parse_inequality(text: str) -> Expression:
    """`a <= b` or `b >= a`, as the expression a - b, which is at most zero where the inequality holds."""
    pieces = re.split(r"(<=|>=|<|>)", text)
    if len(pieces) != 3:
        raise ExpressionError(f"{text!r} is not one inequality. Write it as `a <= b` or `a >= b`")
    low, high = (pieces[0], pieces[2]) if "<" in pieces[1] else (pieces[2], pieces[0])
    return Expression("sum", (parse(low), Expression("negative", (parse(high),))))


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [*_TOKEN.finditer(text.rstrip())]
        self._at = 0
        self._depth = 0

    def whole(self) -> Expression:
        expression = self._sum()
        if self._peek():
            raise self._unexpected("an operator")
        return expression

    def _peek(self) -> str:
        return self._tokens[self._at][0].strip() if self._at < len(self._tokens) else ""

    def _take(self, *wanted: str) -> str:
        token = self._peek()
        if token not in wanted:
            return ""
        self._at += 1
        return token

    def _unexpected(self, expected: str) -> ExpressionError:
        found = f"{self._peek()!r} at character {self._tokens[self._at].end()}" if self._peek() else "the end"
        return ExpressionError(
            f"in {self._text[:120]!r}, found {found} where {expected} belongs. An expression is not Python: "
            f"use numbers, names, + - * / ** ^, brackets, pi and {' '.join(FUNCTIONS)}"
        )

    def _sum(self) -> Expression:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            terms.append(self._product() if sign == "+" else Expression("negative", (self._product(),)))
        return terms[0] if len(terms) == 1 else Expression("sum", tuple(terms))

    def _product(self) -> Expression:
        factors = [self._signed()]
        while operator := self._take("*", "/"):
            factors.append(self._signed() if operator == "*" else Expression("reciprocal", (self._signed(),)))
        return factors[0] if len(factors) == 1 else Expression("product", tuple(factors))

    def _signed(self) -> Expression:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise ExpressionError(f"the expression nests over {MAX_NESTING} deep. Split it into named algebraics")
        if sign := self._take("+", "-"):
            result = self._signed() if sign == "+" else Expression("negative", (self._signed(),))
        else:
            result = self._atom()
            if self._take("**", "^"):
                result = Expression("power", (result, self._signed()))
        self._depth -= 1
        return result

    def _atom(self) -> Expression:
        if self._take("("):
            return self._closed(self._sum())
        kind = self._tokens[self._at].lastgroup if self._peek() else None
        if kind is None:
            raise self._unexpected("a number or a name")
        token = self._take(self._peek())
        if kind == "number":
            if math.isinf(float(token)):
                raise ExpressionError(f"the number {token[:40]} is too large. Change the units")
            return Expression("number", value=float(token))
        if self._take("("):
            return self._call(token)
        return Expression("number", value=math.pi) if token == "pi" else Expression("name", value=token)

    def _call(self, function: str) -> Expression:
        if function == "delay":
            return self._delay()
        if function not in FUNCTIONS:
            raise ExpressionError(
                f"{function!r} is not an allowed function. {suggest(function, FUNCTIONS)}".rstrip(".")
            )
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        several = function in ("min", "max")
        if several == (len(arguments) == 1):
            raise ExpressionError(f"{function} takes {'two or more arguments' if several else 'one argument'}")
        return self._closed(Expression(function, tuple(arguments)))

    def _delay(self) -> Expression:
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        if [part.kind for part in arguments] not in (["name", "number"], ["name", "name"]):
            raise ExpressionError(
                f"delay({', '.join(map(str, arguments))[:120]}) cannot be used. Write delay(input, time): the name of "
                "an input, then a number of 0 or more, or the name of a constant or parameter"
            )
        return self._closed(Expression("delay", tuple(arguments)))

    def _closed(self, inner: Expression) -> Expression:
        if not self._take(")"):
            raise self._unexpected("')'")
        return inner
