"""Arithmetic expressions: a parser for the whitelist, and their value in CasADi."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca

from .operations import COMPARISONS, FUNCTIONS, OPERATIONS, compare, gate

MAX_NESTING = 100
MAX_LENGTH = 200_000
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>{NAME.pattern})|(\*\*|[<>=!]=|\S))"
)
_CALLS = (*FUNCTIONS, "delay")
_OPERATORS = (*COMPARISONS, "+", "-", "*", "/", "**", "^")
_WHERE = "where(condition, value if so, value if not)"
_INTERP = "interp(x, [x1, x2, …], [y1, y2, …])"
# Names that look alike often mean something else, so a hint comes from here and never from spelling.
_SPELLINGS = {
    name: spelling
    for names, spelling in {
        "if if_else ifelse iif iff where": _WHERE,
        "interp interp1 interp1d lookup table": _INTERP,
        "heaviside step": "where(x > 0, 1, 0)",
        "log lg": "ln(x) for the natural logarithm, or log10(x)",
        "log2": "ln(x) / ln(2)",
        "log1p": "ln(1 + x)",
        "exp2": "2^x",
        "exp10": "10^x",
        "expm1": "exp(x) - 1",
        "pow power": "x^y",
        "sqr": "x^2 for the square, or sqrt(x) for the root",
        "square": "x^2",
        "cbrt": "sign(x) * abs(x)^(1/3)",
        "hypot": "sqrt(x^2 + y^2)",
        "fabs": "abs(x)",
        "sgn signum": "sign(x)",
        "fmin minimum": "min(x, y)",
        "fmax maximum": "max(x, y)",
        "clip clamp limit": "min(max(x, low), high)",
        "arctan": "atan(x)",
        "asin arcsin": "2 * atan(x / (1 + sqrt(1 - x^2)))",
        "acos arccos": "pi / 2 - 2 * atan(x / (1 + sqrt(1 - x^2)))",
        "asinh arcsinh": "ln(x + sqrt(x^2 + 1))",
        "acosh arccosh": "ln(x + sqrt(x^2 - 1))",
        "atanh arctanh": "ln((1 + x) / (1 - x)) / 2",
        "cot": "1 / tan(x)",
    }.items()
    for name in names.split()
}


class ExpressionError(ValueError):
    pass


@dataclass(frozen=True)
class Expression:
    """A tree. Sums and products hold all their terms side by side, so a long one is not a deep one."""

    kind: str  # "number", "name", "delay", "compare" (whose value is its signs), or a key of OPERATIONS
    parts: tuple["Expression", ...] = ()
    value: Any = None

    @property
    def names(self) -> set[str]:
        return {self.value} if self.kind == "name" else {name for part in self.parts for name in part.names}

    @property
    def is_arithmetic(self) -> bool:
        """Whether it stands for one number, unlike a condition or a table."""
        return self.kind not in ("compare", "and", "or", "not", "table")

    @property
    def switching_names(self) -> set[str]:
        """The names in a condition or under `sign`. No derivative shows what they do there."""
        if self.kind in ("compare", "sign"):
            return self.names
        return {name for part in self.parts for name in part.switching_names}

    def evaluate(self, values: Mapping[str, ca.SX]) -> ca.SX:
        return (
            _Branches(values).value_of(self) if self.kind == "where" else self._from_parts(values, Expression.evaluate)
        )

    def _unguarded(self, values: Mapping[str, ca.SX]) -> ca.SX:
        return self._from_parts(values, Expression._unguarded)

    def _from_parts(self, values: Mapping[str, ca.SX], value_of: Callable[..., ca.SX]) -> ca.SX:
        if self.kind == "number":
            return ca.SX(self.value)
        if self.kind in ("name", "delay"):
            return values[str(self)]
        parts = [value_of(part, values) for part in self.parts]
        return compare(self.value, parts) if self.kind == "compare" else OPERATIONS[self.kind](*parts)

    def walk(self, path: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], "Expression"]]:
        """Every node, with the indices that lead to it."""
        yield path, self
        for index, part in enumerate(self.parts):
            yield from part.walk((*path, index))

    def __str__(self) -> str:
        """Text that parses back to the same value."""
        if self.kind in ("number", "name"):
            return str(self.value).removesuffix(".0")
        if self.kind == "table":
            return f"[{', '.join(map(str, self.parts))}]"
        if self.kind == "compare":
            return str(self.parts[0]) + "".join(f" {sign} {part}" for sign, part in zip(self.value, self.parts[1:]))
        if self.kind == "not":
            return f"not ({self.parts[0]})"
        if self.kind in ("and", "or"):
            return f" {self.kind} ".join(f"({part})" if part.kind == "or" else str(part) for part in self.parts)
        if self.kind in _CALLS:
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


class _Definition(NamedTuple):
    arguments: Sequence[Expression]
    apply: Callable[..., ca.SX]
    value: ca.SX


class Values(dict[str, ca.SX]):
    """Names' values that remember how they were made, so that `where` can guard a branch through the names in it."""

    def __init__(self, known: Mapping[str, ca.SX]) -> None:
        super().__init__(known)
        self.definitions: dict[str, _Definition] = {}

    def define(self, name: str, arguments: Sequence[Expression], apply: Callable[..., ca.SX] = ca.SX) -> None:
        self[name] = apply(*[argument.evaluate(self) for argument in arguments])
        self.definitions[name] = _Definition(arguments, apply, self[name])


class _Branches:
    """One `where`, such that a branch that is not taken spoils no derivative.

    Choosing the result is enough for forward derivatives. Backward, the idle branch hands 0 * NaN to its variables,
    so each enters through a gate that is open only while the branch is taken. A defined name is built anew behind such
    gates, once, under the union of the conditions that need it: a chain of them grows no faster than its square.
    """

    def __init__(self, values: Mapping[str, ca.SX]) -> None:
        self._values = values
        self._needed: dict[str, ca.SX] = {}
        self._rebuilt: dict[str, ca.SX] = {}
        self._conditions: dict[int, ca.SX] = {}

    def value_of(self, where: Expression) -> ca.SX:
        known = self._values.definitions if isinstance(self._values, Values) else {}
        always, pending = _always_used(where), []
        self._note_needs(where, ca.SX(1))
        for name, definition in reversed(known.items()):
            if name in self._needed and name not in always and self._values[name] is definition.value:
                pending.append(name)
                for argument in definition.arguments:
                    self._note_needs(argument, self._needed[name])
        for name in reversed(pending):
            arguments = [self._gated(argument, self._needed[name]) for argument in known[name].arguments]
            self._rebuilt[name] = known[name].apply(*arguments)
        return self._gated(where, ca.SX(1))

    def _condition(self, where: Expression) -> ca.SX:
        if id(where) not in self._conditions:
            self._conditions[id(where)] = where.parts[0]._unguarded(self._values)
        return self._conditions[id(where)]

    def _branches(self, where: Expression, taken: ca.SX) -> Iterator[tuple[Expression, ca.SX]]:
        holds = self._condition(where)
        for branch, condition in zip(where.parts[1:], (holds, ca.logic_not(holds))):
            yield branch, condition if taken.is_one() else ca.logic_and(taken, condition)

    def _note_needs(self, node: Expression, taken: ca.SX) -> None:
        if node.kind == "name":
            before = self._needed.get(node.value, taken)
            self._needed[node.value] = taken if before is taken else ca.logic_or(before, taken)
        for part, when in self._branches(node, taken) if node.kind == "where" else ((p, taken) for p in node.parts):
            self._note_needs(part, when)

    def _gated(self, node: Expression, taken: ca.SX) -> ca.SX:
        if node.kind == "where":
            return ca.if_else(self._condition(node), *[self._gated(*branch) for branch in self._branches(node, taken)])
        if node.kind in ("name", "delay"):
            value = self._rebuilt.get(str(node), self._values[str(node)])
            return value if value.is_constant() else gate(taken, value)
        return node._from_parts(self._values, lambda part, _: self._gated(part, taken))


def _always_used(node: Expression) -> set[str]:
    if node.kind == "where":
        return _always_used(node.parts[1]) & _always_used(node.parts[2])
    return {node.value} if node.kind == "name" else {name for part in node.parts for name in _always_used(part)}


@lru_cache(maxsize=20_000)
def parse(text: str) -> Expression:
    return _Parser(text).whole()


def parse_inequality(text: str) -> Expression:
    """`a <= b` or `b >= a`, as the expression a - b, which is at most zero where the inequality holds."""
    return _Parser(text).inequality()


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ExpressionError(f"the expression is over {MAX_LENGTH:,} characters. Split it into named algebraics")
        self._text = text
        self._tokens = [*_TOKEN.finditer(text.rstrip())]
        self._at = 0
        self._depth = 0

    def whole(self) -> Expression:
        expression = self._sum()
        if self._peek():
            raise self._unexpected("an operator")
        return expression

    def inequality(self) -> Expression:
        sides, signs = self._chain()
        if self._peek() not in ("", "=", "and", "or"):
            raise self._unexpected("an operator")
        if self._peek() or len(signs) != 1 or signs[0] in ("==", "!="):
            raise ExpressionError(f"{self._text!r} is not one inequality. Write it as `a <= b` or `a >= b`")
        low, high = sides if "<" in signs[0] else sides[::-1]
        return Expression("sum", (low, Expression("negative", (high,))))

    def _peek(self, ahead: int = 0) -> str:
        return self._tokens[self._at + ahead][0].strip() if self._at + ahead < len(self._tokens) else ""

    def _take(self, *wanted: str) -> str:
        token = self._peek()
        if token not in wanted:
            return ""
        self._at += 1
        return token

    def _unexpected(self, expected: str) -> ExpressionError:
        found = f"{self._peek()!r} at character {self._tokens[self._at].end()}" if self._peek() else "the end"
        remedy = (
            f"A condition stands only in {_WHERE}"
            if self._peek() in (*COMPARISONS, "if", "?")
            else f"An expression is not Python: use numbers, names, + - * / ** ^, brackets, pi and {' '.join(_CALLS)}"
        )
        return ExpressionError(f"in {self._text[:120]!r}, found {found} where {expected} belongs. {remedy}")

    def _descend(self) -> None:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise ExpressionError(f"the expression nests over {MAX_NESTING} deep. Split it into named algebraics")

    def _several(self, item: Callable[[], Expression], separator: str = ",") -> tuple[Expression, ...]:
        items = [item()]
        while self._take(separator):
            items.append(item())
        return tuple(items)

    def _condition(self) -> Expression:
        options = self._several(self._conjunction, "or")
        return options[0] if len(options) == 1 else Expression("or", options)

    def _conjunction(self) -> Expression:
        demands = self._several(self._comparison, "and")
        return demands[0] if len(demands) == 1 else Expression("and", demands)

    def _comparison(self) -> Expression:
        self._descend()
        # Before an operator, `not` is a variable of the model's.
        if self._peek() == "not" and self._peek(1) not in _OPERATORS:
            self._take("not")
            result = Expression("not", (self._comparison(),))
        elif self._opens_condition():
            self._take("(")
            result = self._closed(self._condition())
        else:
            sides, signs = self._chain()
            if not signs or self._peek() not in (",", ")", "and", "or", ""):
                raise ExpressionError(
                    f"in {self._text[:120]!r}, the condition cannot be read at {self._peek() or 'the end'!r}. Write "
                    f"{_WHERE}; a condition compares with {' '.join(COMPARISONS)}, joined by `and`, `or` and `not`"
                )
            result = Expression("compare", tuple(sides), tuple(signs))
        self._depth -= 1
        return result

    def _opens_condition(self) -> bool:
        """Brackets around arithmetic are followed by more of the comparison; those around a condition are not."""
        depth, ahead = 0, 0
        while token := self._peek(ahead):
            depth, ahead = depth + (token == "(") - (token == ")"), ahead + 1
            if depth <= 0:
                break
        return self._peek() == "(" and self._peek(ahead) not in _OPERATORS

    def _chain(self) -> tuple[list[Expression], list[str]]:
        sides, signs = [self._sum()], []
        while sign := self._take(*COMPARISONS):
            signs.append(sign)
            sides.append(self._sum())
        return sides, signs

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
        self._descend()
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
        if function not in _CALLS:
            lower = function.lower()
            spelling = _SPELLINGS.get(lower, f"{lower}(…)" if lower in _CALLS else None)
            remedy = f"Write {spelling}" if spelling else f"The functions are {' '.join(_CALLS)}"
            raise ExpressionError(f"{function!r} is not an allowed function. {remedy}")
        if special := {"where": self._where, "interp": self._interp, "delay": self._delay}.get(function):
            return special()
        arguments = self._several(self._sum)
        several = function in ("min", "max")
        if several == (len(arguments) == 1):
            raise ExpressionError(f"{function} takes {'two or more arguments' if several else 'one argument'}")
        return self._closed(Expression(function, arguments))

    def _where(self) -> Expression:
        condition = self._condition()
        branches = self._several(self._sum) if self._take(",") else ()
        if len(branches) != 2 and self._peek() == ")":
            raise ExpressionError(f"where takes three arguments. Write {_WHERE}")
        return self._closed(Expression("where", (condition, *branches)))

    def _interp(self) -> Expression:
        at, points, values = self._sum(), self._table(), self._table()
        if not 2 <= len(points.parts) == len(values.parts):
            raise ExpressionError(
                f"interp has {len(points.parts)} points and {len(values.parts)} values. Give as many of each, two or more"
            )
        if points.names:
            raise ExpressionError(f"interp has the name {min(points.names)!r} among its points. Write numbers there")
        for left, right in pairwise(points.parts):
            if not -math.inf < float(left.evaluate({})) < float(right.evaluate({})) < math.inf:
                raise ExpressionError(f"the points of interp must rise, and {right} follows {left}. Sort the table")
        return self._closed(Expression("interp", (at, points, values)))

    def _table(self) -> Expression:
        if self._take(",") and self._take("["):
            self._descend()
            entries = self._several(self._sum)
            self._depth -= 1
            if self._take("]"):
                return Expression("table", entries)
        raise ExpressionError(f"interp takes a value and two lists in square brackets. Write {_INTERP}")

    def _delay(self) -> Expression:
        arguments = self._several(self._sum)
        if [part.kind for part in arguments] not in (["name", "number"], ["name", "name"]):
            raise ExpressionError(
                f"delay({', '.join(map(str, arguments))[:120]}) cannot be used. Write delay(input, time): the name of "
                "an input, then a number of 0 or more, or the name of a constant or parameter"
            )
        return self._closed(Expression("delay", arguments))

    def _closed(self, inner: Expression) -> Expression:
        if not self._take(")"):
            raise self._unexpected("')'")
        return inner
