"""The examples that `init` writes."""

from collections.abc import Callable
from pathlib import Path

from ..common.errors import suggest
from ..common.files import write_atomically
from ..models import InputError

_EXAMPLES = Path(__file__).parent / "examples"


def example_names() -> list[str]:
    return sorted(folder.name for folder in _EXAMPLES.iterdir() if any(folder.glob("*.toml")))


def write_example(folder: Path | str, example: str = "three-tank") -> list[Path]:
    """Nothing is written if a file of the user's is in the way."""
    return write_edited_example(Path(folder), example, lambda text: text)


def write_edited_example(folder: Path, example: str, edit: Callable[[str], str]) -> list[Path]:
    """A file that already is the example's, with or without the edit, stays as it is."""
    if example not in example_names():
        raise InputError(f"There is no example {example!r}. {suggest(example, example_names())}")
    sources = {folder / source.name: source.read_bytes() for source in sorted((_EXAMPLES / example).glob("*.toml"))}
    edited = {path: edit(content.decode()).encode() for path, content in sources.items()}
    for path in sources:
        if path.exists() and not (path.is_file() and path.read_bytes() in (sources[path], edited[path])):
            raise InputError(f"{path}: exists, and is not replaced. Choose an empty folder.")
    for path, content in edited.items():
        if not path.exists():
            write_atomically(path, content)
    return list(sources)
