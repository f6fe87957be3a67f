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

    def __call__(self, row: dict[str, float]) -> None:
        self._last = seconds = round(row["time"] * self._unit, 6)
        if self._expectation.at <= seconds < (self._expectation.until or math.inf):
            values = [row.get(f"true.{name}", row.get(name)) for name in self._names]
            excess = float(self._excess(values)[0][0])
            self._rows, self._held, self._total = self._rows + 1, self._held + self._holds(excess), self._total + excess
            if not (self._holds(excess) or self._first_miss):
                self._first_miss = f"at {seconds:g} s, " + ", ".join(
                    f"{n} is {v:.6g}" for n, v in zip(self._names, values)
                )

    def _holds(self, excess: float) -> bool:
        return excess < 0 if self._strict else excess <= 0

    def outcome(self, sample_time: float) -> Outcome:
        expectation = self._expectation
        if expectation.holds == "eventually" and self._held:
            return Outcome(expectation.name, True)
        if not self._rows or self._last + 1.5 * sample_time < (expectation.until or 0):
            return Outcome(expectation.name, False, "the run did not cover its time")
        if expectation.holds == "on average":
            passed = self._holds(self._total)
            return Outcome(
                expectation.name, passed, "" if passed else f"on average it is off by {self._total / self._rows:.4g}"
            )
        return Outcome(expectation.name, self._held == self._rows, self._first_miss)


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
