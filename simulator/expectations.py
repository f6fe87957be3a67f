"""A scenario's expectations, judged row by row as it runs."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import casadi as ca

from ..common.files import write_atomically
from ..models.equations import column
from ..models.expressions import parse_inequality
from ..models.functions import Evaluator
from .scenario import Expectation


@dataclass(frozen=True)
class Outcome:
    name: str
    passed: bool
    detail: str = ""


class Watch:
    """Names in an expectation are the plant's true values, the working setpoints, `request`, `status` and `writes`."""

    def __init__(self, expectation: Expectation, seconds_per_unit: float) -> None:
        self._expectation, self._unit = expectation, seconds_per_unit
        expression = parse_inequality(expectation.inequality)
        symbols = {name: ca.SX.sym("value") for name in sorted(expression.names)}
        self._names, self._excess = list(symbols), Evaluator([column(symbols.values())], [expression.evaluate(symbols)])
        self._strict = "=" not in expectation.inequality
        self._rows, self._held, self._total, self._first_miss, self._last = 0, 0, 0.0, "", 0.0
        self._holds_since: float | None = None

    def __call__(self, row: dict[str, float]) -> None:
        self._last = seconds = self._seconds(row)
        # A window too short to hold a row, such as a single moment, is judged on the next one.
        if self._expectation.at <= seconds and (seconds < (self._expectation.until or math.inf) or not self._rows):
            excess, found = self._judge(row)
            self._rows, self._held, self._total = self._rows + 1, self._held + self._holds(excess), self._total + excess
            if not self._holds(excess):
                self._first_miss, self._holds_since = self._first_miss or found, None
            elif self._holds_since is None:
                self._holds_since = seconds

    def _seconds(self, row: dict[str, float]) -> float:
        return round(row["time"] * self._unit, 6)

    def _judge(self, row: dict[str, float]) -> tuple[float, str]:
        """By how much the inequality is missed, and the values that say so."""
        values = [row.get(f"true.{name}", row.get(name)) for name in self._names]
        found = ", ".join(f"{name} is {value:.6g}" for name, value in zip(self._names, values))
        return float(self._excess(values)[0][0]), f"at {self._seconds(row):g} s, {found}"

    def _holds(self, excess: float) -> bool:
        return excess < 0 if self._strict else excess <= 0

    def outcome(self, sample_time: float, closing: dict[str, float]) -> Outcome:
        """`closing` is the row of the run's last moment, which no cycle follows."""
        expectation, end = self._expectation, self._seconds(closing)
        if expectation.until is not None and expectation.until < expectation.at:
            return Outcome(expectation.name, False, "its `until` is before its `at`")
        if expectation.holds == "eventually" and self._held:
            return Outcome(expectation.name, True)
        last = expectation.until or expectation.at
        if end < expectation.at or self._last + 1.5 * sample_time < (expectation.until or 0):
            return Outcome(
                expectation.name, False, f"the run did not cover its time: it ended at {end:g} s, before {last:g} s"
            )
        if not self._rows:
            excess, found = self._judge(closing)
            return Outcome(expectation.name, self._holds(excess), "" if self._holds(excess) else found)
        if expectation.holds == "on average":
            passed = self._holds(self._total)
            return Outcome(
                expectation.name, passed, "" if passed else f"on average it is off by {self._total / self._rows:.4g}"
            )
        if self._held == self._rows:
            return Outcome(expectation.name, True)
        later = "" if self._holds_since is None else f"; it holds from {self._holds_since:g} s on"
        never = "; it never holds" if self._rows > 1 and not self._held else ""
        return Outcome(expectation.name, False, self._first_miss + later + never)


def write_junit(path: Path, suite: str, outcomes: Sequence[Outcome]) -> None:
    def legal(text: str) -> str:
        return re.sub(r"[\x00-\x08\x0b-\x1f]", " ", text)

    failures = sum(not outcome.passed for outcome in outcomes)
    root = ElementTree.Element(
        "testsuite", name=legal(suite), tests=str(len(outcomes)), failures=str(failures), errors="0"
    )
    for outcome in outcomes:
        case = ElementTree.SubElement(root, "testcase", name=legal(outcome.name), classname=legal(suite))
        if not outcome.passed:
            ElementTree.SubElement(case, "failure", message=legal(outcome.detail))
    ElementTree.indent(root)
    write_atomically(path, ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))
