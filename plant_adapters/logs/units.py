"""Finding a log's units, and converting them to the model's."""

import re
from functools import cache
from typing import Any

import numpy as np

from .cells import is_time_name, split_unit

_SPELLINGS = {
    "degC": "°c ºc ℃ degc deg_c deg.c degreesc celsius oc grad_c gradc", "degF": "°f ºf ℉ degf deg_f deg.f degreesf fahrenheit",
    "K": "°k degk deg_k", "L/min": "lpm", "L/s": "lps", "L/h": "lph", "gallon/min": "gpm",
    "percent": "% pct %rh rh% %_rh", "dimensionless": "- 1", "rpm": "rpm u/min r/min rev/min tr/min", "gallon/h": "gph",
    "ft**3/min": "cfm acfm", "ft**3/h": "cfh acfh", "m**3/h": "cmh m3h", "kg/h": "kgh", "lb/h": "pph", "kPa": "kpa",
    "psi": "psi psid", "bar": "bar", "inch_H2O_39F": "inh2o inwc in_h2o in_wc in.w.c.", "mmH2O": "mmh2o mmwc mmws",
    "V": "volts vdc vac", "A": "amps", "degree": "° degrees", "kW": "kw", "kWh": "kwh", "Hz": "hz",
}  # fmt: skip
_SPELLED = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_SPELLED |= {f"{word}_{scale}": f"deg{scale.upper()}" for word in ("°", "degree", "degrees", "deg.") for scale in "cf"}
_PRESSURE = re.compile(r"(?i)(psi|m?bar|[hkm]?pa|kgf?/cm[2²])[ _-]?[(\[]?(?:(g|gauge|ü)|a|abs|absolute)[)\]]?")
# Standard conditions differ between trades, so a gas volume converts only within its own family.
_GAS_VOLUMES = (
    (r"[Nn][mM]\^?[3³]", "m3", "normal"), (r"N[lL]|nl(?=/min|/h|pm)", "L", "normal"), (r"[Ss][mM]\^?[3³]", "m3", "standard"),
    (r"(?i:scf)", "ft3", "standard feet"), (r"(?i:sl)", "L", "standard litres"), (r"(?i:scc)", "mL", "standard litres"),
)  # fmt: skip
_PER = {"": "", "m": "/min", "pm": "/min", "h": "/h", "ph": "/h", "d": "/d"}
_ALSO_WORDS = ("in", "min", "at", "as", "us", "mean", "point", "line", "count", "cycle")


@cache
def _registry() -> Any:
    import pint  # Slow to start, and most logs never need it.

    return pint.UnitRegistry()


def _reference(text: str) -> tuple[str, str]:
    """The plain unit, and what it is measured against: `barg` is bar, from the air's pressure."""
    text = text.strip()
    if found := _PRESSURE.fullmatch(text):
        plain = re.sub(r"(?i)^kg/", "kgf/", found[1])
        return {"mpa": "MPa", "pa": "Pa", "hpa": "hPa"}.get(plain.lower(), plain.lower()), "gauge" if found[2] else ""
    for pattern, volume, conditions in _GAS_VOLUMES:
        if found := re.fullmatch(rf"(?:{pattern})(?i:(p?[mh]|d|)|\s*(/.+))", text):
            return volume + (found[2] or _PER[found[1].lower()]).lower(), conditions
    return text, ""


def _parsed(text: str, temperature: bool = False) -> Any:
    compact = re.sub(r"\s+", "_", text.strip()).lower()
    if temperature and compact in ("c", "f"):
        compact = f"deg{compact}"
    if compact in _SPELLED:
        return _registry().parse_units(_SPELLED[compact])
    text = re.sub(r"(?<=[a-zA-Z])(-?[1-4])(?![\w.])", r"**\1", text.replace("·", "*"))
    # The library evaluates what it is given, so it gets nothing but names with small powers.
    if len(text) > 40 or not re.fullmatch(
        r"(1/)?(\(?([^\W\d]|[%°µ²³⁻¹])+((\*\*|\^)-?\d)?\)?\s*[*/ ]?\s*)+", re.sub(r"[^\W\d]{2,}", "u", text)
    ):
        return None
    try:
        return _registry().parse_units(text)
    except Exception:  # It raises many kinds.
        return None


def is_unit(text: str) -> bool:
    return _parsed(_reference(text)[0], True) is not None


def _is_surely_unit(text: str) -> bool:
    """Spelled as no name or remark would be."""
    marked = re.search(r"[°%µ²³]|[a-z\d]/[a-z]", text) or _reference(text) != (text, "")
    return bool(marked or (len(text) > 1 and text.lower().replace(" ", "_") in _SPELLED)) and is_unit(text)


def share_of_units(row: list[str], below_names: bool) -> float:
    """How much of a header row is known units; 0 if it is no row of units. Below the names, one sure unit tells."""
    cells = [cell for cell in row if cell][:20]
    known = [cell for cell in cells if is_unit(cell) or (len(cell) > 2 and is_unit(cell.lower()))]
    if below_names and any(map(_is_surely_unit, row[:200])):
        return 1 + len(known) / len(cells)
    return len(known) / len(cells) if known and sum(map(is_unit, cells)) * 2 >= len(cells) else 0


def unit_in_header(name: str, below: str = "") -> str:
    """From a column's name and its cell in a row of units. If none is known, what stands in a unit's usual place."""
    bare, bracketed = split_unit(name)
    below = below if _reference(below) != (below, "") else split_unit(below)[1] or below.strip("[]()")
    others = [below] if below else []
    if len(name) < 300 and not is_time_name(name):
        others += [square or round_ for square, round_ in re.findall(r"\[([^\[\]]+)\]|\(([^()]+)\)", bare)]
        text = re.sub(r"\s*(\[[^\[\]]*\]|\([^()]*\))", "", bare)
        parts = re.split(r", | / | in ", text)[1:]
        others += [part for part in parts if part not in _ALSO_WORDS and (len(part) > 1 or part in "KV%")]
        # Of `Flow l/min` or `T_deg_F`: the last two words, then the last.
        words = re.split(r"[ _]+", text)[1:]
        others += [end for end in (" ".join(words[-2:]), "".join(words[-1:])) if _is_surely_unit(end)]
        if bracketed and _PRESSURE.fullmatch(whole := f"{''.join(words[-1:])}({bracketed})"):
            return whole
    if not others or (others == [below] and not bracketed):
        return bracketed or below
    return next((text for text in (bracketed, *others) if text and is_unit(text)), bracketed or below)


def obstacle(source: str, target: str) -> str:
    """Why `convert` gives nothing."""
    if unknown := [text for text in (source, target) if not is_unit(text) and not is_unit(text.lower())]:
        return f"{unknown[0]!r} is no unit that is known, so one cannot be converted to the other"
    references = {_reference(text)[1] for text in (source, target)}
    if len(references) > 1 and "gauge" in references:
        return "only one is a gauge pressure, so one cannot be converted to the other"
    if len(references) > 1:
        return "they are not at the same reference conditions, so one cannot be converted to the other"
    return "one cannot be converted to the other"


def _turn_factor(old: Any, new: Any) -> float:
    """The library takes 1 Hz for 1 rad/s. Against rpm or rad/s, it is a turn a second."""
    if old.dimensionality != _registry().hertz.dimensionality:
        return 1.0
    was_angle, is_angle = ("radian" in str(_registry().get_root_units(unit)[1]) for unit in (old, new))
    return (2 * np.pi) ** (is_angle - was_angle)


def convert(values: np.ndarray, source: str, target: str) -> np.ndarray | None:
    """None if either unit is unknown, or they measure different things."""
    if source.replace(" ", "") == target.replace(" ", ""):
        return values
    (source, old_reference), (target, new_reference) = _reference(source), _reference(target)
    if old_reference != new_reference:
        return None
    for spellings in ((source, target), (source.lower(), target), (source, target.lower())):
        for temperature in (True, False):
            old, new = (_parsed(text, temperature) for text in spellings)
            if old is not None and new is not None and old.dimensionality == new.dimensionality:
                try:
                    if old == new:
                        return values
                    return _registry().Quantity(values, old).to(new).magnitude * _turn_factor(old, new)
                except TypeError:  # A temperature against a temperature difference.
                    return None
    return None
