"""Converting a log's unit to the model's."""

import re
from functools import cache
from typing import Any

import numpy as np

_SPELLINGS = {
    "degC": "°c ºc ℃ degc deg_c deg.c degreesc celsius oc grad_c gradc", "degF": "°f ºf ℉ degf deg_f deg.f degreesf fahrenheit",
    "K": "°k degk deg_k", "L/min": "lpm", "L/s": "lps", "L/h": "lph", "gallon/min": "gpm",
    "percent": "% pct", "dimensionless": "- 1",
}  # fmt: skip


@cache
def _registry() -> Any:
    import pint  # Slow to start, and most logs never need it.

    return pint.UnitRegistry()


def _parsed(text: str, temperature: bool = False) -> Any:
    compact = re.sub(r"\s+", "_", text.strip()).lower()
    if temperature and compact in ("c", "f"):
        compact = f"deg{compact}"
    text = next((name for name, spellings in _SPELLINGS.items() if compact in spellings.split()), text)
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
    return _parsed(text, True) is not None


def convert(values: np.ndarray, source: str, target: str) -> np.ndarray | None:
    """None if either unit is unknown, or they measure different things."""
    if source.replace(" ", "") == target.replace(" ", ""):
        return values
    for spellings in ((source, target), (source.lower(), target), (source, target.lower())):
        for temperature in (True, False):
            old, new = (_parsed(text, temperature) for text in spellings)
            if old is not None and new is not None and old.dimensionality == new.dimensionality:
                try:
                    return values if old == new else _registry().Quantity(values, old).to(new).magnitude
                except TypeError:  # A temperature against a temperature difference.
                    return None
    return None
