"""What labelled rows above a table say of its columns: names, units and the time step."""

import re
from dataclasses import dataclass, field

from .cells import Kind, folded, is_time_name, kind_of, split_unit, time_unit_in
from .options import TIME_UNIT_SECONDS

_STEP = re.compile(
    r"(?i)[#/ ]*(delta[ _]?[xt]|dt|time[ _]?step|x[ _]?increment|abtastzeit|interval"
    r"|(sampl(e|ing)|scan|log(ging)?)[ _]?(time|interval|period|rate|frequency))"
    r"\s*([\[(](?P<before>\w+)[\])])?[\s:=]+(?P<number>\d*[.,]?\d+(e[-+]?\d+)?)\s*[\[(]?(?P<after>[^\W\d]*)[\])]?"
)
_UNIT_LABEL = re.compile(r"y[ _]?units?([ _]label)?|units?|einheit")
_NAME_LABEL = re.compile(r"((channel|signal|tag) ?)?name|channel|signal|tag")
_HERTZ = {"hz": 1.0, "khz": 1e3}


@dataclass
class HeaderBlock:
    """All by the position of a column."""

    rest: list[list[str]]  # the rows that may still hold the table's own header
    names: list[str] = field(default_factory=list)
    units: dict[int, str] = field(default_factory=dict)
    clocks: set[int] = field(default_factory=set)  # columns that hold a time, whatever their name
    steps: dict[int, tuple[float, float]] = field(default_factory=dict)  # first time and step, in seconds


def read_header_block(preamble: list[list[str]], width: int) -> HeaderBlock:
    if block := _pairs(preamble, width):
        return block
    labelled = {folded(row[0]).rstrip(":"): row for row in preamble[:-1]}
    # An x axis that is said to be a time is in seconds, unless a unit is given.
    x_is_time = any(map(is_time_name, labelled.get("x_dimension", [])[1:]))
    block = HeaderBlock([])
    for row in preamble:
        own = {i: _step(f"{row[0]} {cell}", x_is_time) for i, cell in enumerate(row) if i and cell}
        if shared := _step(" ".join(filter(None, row)), x_is_time):
            block.steps = dict.fromkeys(range(width + 1), (0.0, shared))
        elif own and all(own.values()):
            block.steps = {i: (0.0, step) for i, step in own.items() if step}
        else:
            block.rest.append(row)
    for i, cell in enumerate(labelled.get("x0", [])):
        if i in block.steps and re.fullmatch(r"(?i)[-+]?\d+([.,]\d*)?(e[-+]?\d+)?", cell):
            block.steps[i] = (float(cell.replace(",", ".")), block.steps[i][1])
    for label, row in labelled.items():
        if _UNIT_LABEL.fullmatch(label) and (x_is_time or len(row) == width > 2):
            block.units = {i: cell for i, cell in enumerate(row) if i and cell}
    if x_is_time:
        block.clocks = {i for i, name in enumerate(preamble[-1]) if re.fullmatch(r"x[ _]?values?", folded(name))}
        block.units |= dict.fromkeys(block.clocks, "s")
    return block


def states_step(row: list[str]) -> bool:
    return bool(_STEP.fullmatch(" ".join(row[:2])))


def _step(text: str, in_seconds: bool) -> float | None:
    """Seconds between rows, from `Interval: 5 min` or `Sample rate [Hz] 10`. With no unit, it is not guessed."""
    found = _STEP.fullmatch(text)
    if not found or not (number := float(found["number"].replace(",", "."))):
        return None
    unit = found["before"] or found["after"] or ("s" if in_seconds else "")
    if unit.lower() in _HERTZ:
        return 1 / (number * _HERTZ[unit.lower()])
    known = time_unit_in("", unit)
    return number * TIME_UNIT_SECONDS[known] if known else None


def _pairs(preamble: list[list[str]], width: int) -> HeaderBlock | None:
    """Two columns a channel: labels above its clock, and what they label above its values."""
    rows = [row for row in preamble if len(row) >= width // 2 * 2 > 0 and len(set(filter(None, row[::2]))) == 1]
    labelled = {folded(row[0]): row for row in rows if kind_of(row[0]) == Kind.TEXT}
    names = next((row for label, row in reversed(labelled.items()) if _NAME_LABEL.fullmatch(label)), None)
    step = next((label for label, row in labelled.items() if _STEP.fullmatch(f"{label} {row[1]}")), "")
    if names is None or preamble[-1] not in rows or not (step or width > 3):
        return None
    if is_time_name(preamble[-1][0]) and folded(preamble[-1][0]) != step:
        return None  # An ordinary header follows.
    clocks = set(range(0, width - 1, 2))
    units = next((row for label, row in labelled.items() if _UNIT_LABEL.fullmatch(label)), [])
    stated = {i: cell.strip("[]()") for i, cell in enumerate(units) if i % 2 and folded(cell.strip("()")) != "none"}
    named = ["time" if i in clocks else name for i, name in enumerate(names)]
    return HeaderBlock([], named, stated | dict.fromkeys(clocks, split_unit(step)[1]), clocks)
