"""TOML files checked against a schema, with errors that name the file, the line, the key and the remedy."""

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, PrivateAttr, ValidationError, field_validator, model_validator

from .errors import InputError, suggest
from .files import marked_encoding, read_bytes

MAX_FILE_BYTES = 16 * 2**20
FILE_FORMAT = 1

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Limit = Annotated[float, Field(allow_inf_nan=True)]
Key = Sequence[str | int]


class Table(BaseModel):
    """A TOML table: frozen, with no unknown keys and no silent conversions."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Bounded(Table):
    min: Limit = float("-inf")
    """The lowest value."""
    max: Limit = float("inf")
    """The highest value."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.min < self.max:
            raise ValueError(f"min ({self.min:g}) must be below max ({self.max:g}). Correct one of them")
        return self

    def clip(self, value: float) -> float:
        return min(max(value, self.min), self.max)

    def require_inside(self, key: str, value: float | None) -> None:
        if value is not None and self.clip(value) != value:
            raise ValueError(f"{key} ({value:g}) lies outside min..max ({self.min:g}..{self.max:g}). Move it inside")


class SettingsFile(Table):
    """A whole file. It remembers its text, so that later checks can name a line too."""

    format: Count = FILE_FORMAT
    """The version of the file's format."""
    _path: Path = PrivateAttr(Path())
    _text: str = PrivateAttr("")

    @field_validator("format")
    @classmethod
    def _known_format(cls, value: int) -> int:
        if value > FILE_FORMAT:
            raise ValueError(f"format {value} is newer than this program reads ({FILE_FORMAT}). Upgrade hybridloop")
        return value

    @property
    def path(self) -> Path:
        return self._path

    @property
    def text(self) -> str:
        return self._text

    @classmethod
    def load(cls, path: Path | str) -> Self:
        path = Path(path)
        text = decode_text(content := read_bytes(path, MAX_FILE_BYTES))
        # Western text has a lone accent here and there. Runs of them are another script in an unnamed code page.
        if (
            not marked_encoding(content)
            and (run := re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]", content))
            and not _is_utf8(content)
        ):
            line = content.count(b"\n", 0, run.start()) + 1
            raise InputError(f"{path}, line {line}: the file's encoding cannot be told. Save it as UTF-8.")
        return cls.parse(text, path)

    @classmethod
    def parse(cls, text: str, path: Path | str = "<text>") -> Self:
        path = Path(path)
        try:
            settings = cls.model_validate(tomllib.loads(text))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path}: not valid TOML: {error}.{_syntax_hint(text, str(error))}") from None
        except RecursionError:
            raise InputError(f"{path}: tables or lists are nested too deeply. Flatten them.") from None
        except ValidationError as error:
            faults = [
                f"{_place(path, text, e['loc'])}: {_dotted_name(text, e) or explain(cls, e)}"
                for e in error.errors()[:20]
            ]
            raise InputError("\n".join(faults)) from None
        settings._path, settings._text = path, text
        settings.check()
        return settings

    def check(self) -> None:
        """Rules that span several tables."""

    def error(self, key: Key, problem: str) -> InputError:
        return InputError(f"{_place(self._path, self._text, key)}: {problem}")

    def resolve(self, relative: str) -> Path:
        return self._path.parent / Path(relative).expanduser()


def _is_utf8(content: bytes) -> bool:
    return content.decode(errors="replace").encode() == content


def decode_text(content: bytes) -> str:
    try:
        text = content.decode(marked_encoding(content) or "utf-8")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return re.sub(r"\r*\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _syntax_hint(text: str, message: str) -> str:
    found = re.search(r"line (\d+)", message)
    if not found:
        return " Check for an unclosed quote or bracket."
    line = text.split("\n")[int(found[1]) - 1].strip()
    if re.search("password|secret|token|@", line, re.IGNORECASE):
        return " That line is not shown, since it may hold a secret."
    if re.search("[“”‘’]", line):
        remedy = 'Use straight quotes (")'
    elif re.search("[\u00a0\u200b\u2212]", line):
        remedy = "It holds a no-break space or a typographic minus: type it again"
    elif re.search(r"=\s*-?\d+,\d", line):
        remedy = "Numbers take a decimal point, not a comma"
    elif "overwrite" in message or "twice" in message or "Duplicate" in message:
        remedy = "Each key and table may stand only once"
    else:
        remedy = "Write `key = value`, with text in quotes ('...' if it holds \" or \\)"
    return f" The line reads `{line[:120]}`. {remedy}."


def _place(path: Path, text: str, key: Key) -> str:
    lines, at, found = text.split("\n"), 0, False
    for part in key:
        pattern = re.compile(rf"""(^|[\[.{{,])\s*["']?{re.escape(str(part))}["']?\s*[=.\]]""")
        for number in range(at, len(lines) if isinstance(part, str) else 0):
            if pattern.search(lines[number].partition("#")[0]):
                at, found = number, True
                break
    dotted = ".".join(str(part + 1) if isinstance(part, int) else part for part in key)
    return f"{path}{f', line {at + 1}' if found else ''}{f': {dotted}' if dotted else ''}"


def _keys_at(schema: Any, key: Key) -> list[str]:
    def table_in(annotation: Any) -> Any:
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            return annotation
        return next(filter(None, map(table_in, get_args(annotation))), None)

    for part in key:
        if part in schema.model_fields:
            schema = table_in(schema.model_fields[part].annotation) or schema
    return list(schema.model_fields)


_EXPECTED = {
    "float_type": "a number, with no quotes",
    "int_type": "a whole number, with no quotes",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list in [ ]",
    "dict_type": "a table, such as { key = value }",
    "model_type": "a table, such as { key = value }",
    "finite_number": "a finite number",
}


def _dotted_name(text: str, error: Any) -> str:
    """TOML reads `T.in = {...}` as a key `in` of `T`. Under a section, a stray table there is the rest of a name."""
    key = error["loc"]
    if error["type"] != "extra_forbidden" or len(key) < 3 or not isinstance(error["input"], dict):
        return ""
    found = re.search(rf"(?<![\w-]){re.escape(f'{key[-2]}.{key[-1]}')}(\.[\w-]+)*(?=\s*=)", text)
    if not found:
        return ""
    return (
        f"a name has no dots, and {found[0]} has. Write {found[0].replace('.', '_')} here and wherever it is used; "
        "in a model, `column` can hold its name in logs."
    )


def explain(schema: type[BaseModel], error: Any) -> str:
    kind, key = error["type"], error["loc"]
    if kind == "extra_forbidden":
        return f"unknown key. {suggest(str(key[-1]), _keys_at(schema, key[:-1]))}"
    if kind == "missing":
        return "this key is required. Add it."
    if kind == "value_error":
        return f"{error['ctx']['error']}."
    expected = _EXPECTED.get(kind) or error["msg"].removeprefix("Input should be ")
    return f"found {repr(error['input'])[:80]}, expected {expected}."
