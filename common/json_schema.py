"""The JSON Schema of a settings file, in the form that TOML editors read.

A key's description is the docstring under its field. It is read here, on demand: pydantic would read it at every start.
"""

import ast
import functools
import inspect
import math
from itertools import pairwise
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema

from .settings import SettingsFile

Schema = dict[str, Any]
_DRAFT = "http://json-schema.org/draft-07/schema#"  # Both Taplo and Tombi check by it.


def schema_of(file: type[SettingsFile], title: str) -> Schema:
    """It holds keys, types and ranges. Rules that join several keys stay with the loader."""
    schema = file.model_json_schema(schema_generator=_ForToml)
    definitions = schema.pop("$defs", {})
    return {"$schema": _DRAFT, "title": title, **_inlined(schema, definitions)}


class _ForToml(GenerateJsonSchema):
    def nullable_schema(self, schema: Any) -> Schema:
        """TOML has no null: such a key is left out."""
        return self.generate_inner(schema["schema"])

    def float_schema(self, schema: Any) -> Schema:
        """Taplo hands `inf` to its validator as null."""
        number = super().float_schema(schema)
        return {**number, "type": ["number", "null"]} if schema.get("allow_inf_nan") else number

    def default_schema(self, schema: Any) -> Schema:
        """Only a default that a user could type, and that JSON can hold."""
        inner, default = self.generate_inner(schema["schema"]), schema.get("default")
        shown = isinstance(default, int | float | str) and default not in ("", math.inf, -math.inf)
        return {**inner, "default": default} if shown else inner

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def model_schema(self, schema: Any) -> Schema:
        table = super().model_schema(schema)
        for key, text in _descriptions(schema["cls"]).items():
            if key in table["properties"]:
                table["properties"][key]["description"] = text
        # The class's own name and docstring are for programmers.
        return {word: value for word, value in table.items() if word not in ("title", "description")}

    def sort(self, value: Schema, parent_key: str | None = None) -> Schema:
        return value


@functools.cache
def _descriptions(table: type) -> dict[str, str]:
    if table is BaseModel or not issubclass(table, BaseModel):
        return {}
    found = {key: text for base in reversed(table.__bases__) for key, text in _descriptions(base).items()}
    (definition,) = ast.parse(inspect.getsource(table)).body
    for statements in pairwise(ast.iter_child_nodes(definition)):
        match statements:
            case ast.AnnAssign(target=ast.Name(id=key)), ast.Expr(value=ast.Constant(value=str(text))):
                found[key] = text
    return found


def _inlined(part: Any, definitions: dict[str, Schema]) -> Any:
    """With no `$ref`, since this draft ignores a description beside one."""
    if isinstance(part, list):
        return [_inlined(item, definitions) for item in part]
    if not isinstance(part, dict):
        return part
    own = {word: _inlined(value, definitions) for word, value in part.items() if word != "$ref"}
    return _inlined(definitions[part["$ref"].rpartition("/")[2]], definitions) | own if "$ref" in part else own
