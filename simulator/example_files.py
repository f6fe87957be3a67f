"""The examples that `init` writes."""

from pathlib import Path

from ..common.errors import suggest
from ..common.files import write_atomically
from ..models import InputError

_EXAMPLES = Path(__file__).parent / "examples"


def example_names() -> list[str]:
    return sorted(folder.name for folder in _EXAMPLES.iterdir() if any(folder.glob("*.toml")))


def write_example(folder: Path | str, example: str = "three-tank") -> list[Path]:
    """Nothing is written if a file of the user's is in the way."""
    if example not in example_names():
        raise InputError(f"There is no example {example!r}. {suggest(example, example_names())}")
    files = {Path(folder, source.name): source.read_bytes() for source in sorted((_EXAMPLES / example).glob("*.toml"))}
    for path, content in files.items():
        if path.exists() and (not path.is_file() or path.read_bytes() != content):
            raise InputError(f"{path}: exists, and is not replaced. Choose an empty folder.")
    for path, content in files.items():
        write_atomically(path, content)
    return list(files)
