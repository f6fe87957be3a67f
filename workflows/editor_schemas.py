"""The schemas beside a user's TOML files, by which an editor completes and checks their keys."""

import json
import tomllib
from importlib.metadata import version
from pathlib import Path

from ..common.errors import InputError
from ..common.files import write_atomically
from ..common.json_schema import schema_of
from ..common.settings import SettingsFile
from ..controller import ServiceFile
from ..models import ModelFile
from ..models.study_file import Study
from ..simulator import Scenario

KINDS: dict[str, type[SettingsFile]] = {
    "model": ModelFile,
    "service": ServiceFile,
    "scenario": Scenario,
    "study": Study,
}
_MARK = "Written by hybridloop"  # Only a file that bears it is ever replaced.


def _relative_path(kind: str) -> str:
    return f"./schemas/{kind}.schema.json"


def directive(kind: str) -> str:
    return f"#:schema {_relative_path(kind)}"


def kind_of(text: str) -> str:
    """Of a valid file: the kind that knows most of its top-level keys."""
    keys = tomllib.loads(text).keys()
    return max(KINDS, key=lambda kind: len(keys & KINDS[kind].model_fields.keys()))


def with_directive(text: str) -> str:
    """Tombi heeds it only before an empty line."""
    return f"{directive(kind_of(text))}\n\n{text}"


def schema_paths(folder: Path) -> dict[str, Path]:
    """By kind. It raises if something of the user's is in the way."""
    paths = {kind: folder / _relative_path(kind) for kind in KINDS}
    for path in paths.values():
        if path.parent.exists() and not path.parent.is_dir():
            raise InputError(f"{path.parent}: this is a file, and the schemas need a folder of that name. Rename it.")
        if path.exists() and not (path.is_file() and f'"$comment": "{_MARK}'.encode() in path.read_bytes()):
            raise InputError(f"{path}: exists, and is not replaced, since hybridloop did not write it. Rename it.")
    return paths


def write_schemas(folder: Path) -> dict[str, Path]:
    """For the TOML files in `folder`. Those of any other version are replaced."""
    paths = schema_paths(folder)
    comment = f"{_MARK} {version('hybridloop')}. Do not edit: `hybridloop schemas` replaces this file."
    for kind, path in paths.items():
        schema = {"$comment": comment, **schema_of(KINDS[kind], f"hybridloop {kind} file")}
        write_atomically(path, json.dumps(schema, indent=2, allow_nan=False) + "\n")
    return paths
