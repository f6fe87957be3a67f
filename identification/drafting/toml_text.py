"""Names, strings and numbers as they stand in a TOML file."""

import json
import math
import re
from collections.abc import Mapping


def quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def key(name: str) -> str:
    return name if re.fullmatch(r"\w+", name, re.ASCII) else quoted(name)


def short(value: float, spread: float = 0.0) -> float:
    """To four digits of the value, or of its `spread` if that is smaller."""
    size = min(abs(value), spread or math.inf)
    return float(round(float(value), 3 - math.floor(math.log10(max(size, spread / 10))))) if size else 0.0


def number(value: float) -> str:
    return f"{value:.15g}"


def entry(name: str, fields: Mapping[str, object], comment: str = "") -> str:
    def shown(value: object) -> str:
        if isinstance(value, bool):
            return str(value).lower()
        if isinstance(value, list):
            return f"[{', '.join(map(shown, value))}]"
        return number(value) if isinstance(value, int | float) else quoted(str(value))

    table = ", ".join(f"{field} = {shown(value)}" for field, value in fields.items())
    return commented(f"{key(name)} = {{ {table} }}" if table else f"{key(name)} = {{}}", comment)


def commented(line: str, comment: str) -> str:
    return f"{line}  # {comment}" if comment else line


def sections(tables: Mapping[str, list[str]]) -> list[str]:
    return [line for name, lines in tables.items() if lines for line in ("", f"[{name}]", *lines)]
