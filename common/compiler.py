"""The machine's C compiler."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from .errors import HybridloopError


def find_compiler(needed_by: str) -> list[str]:
    for candidate in [os.environ["CC"]] if os.environ.get("CC") else ["cc", "gcc", "clang"]:
        if shutil.which((command := shlex.split(candidate))[0]):
            return command
    raise HybridloopError(f"No C compiler was found, and {needed_by} needs one: install gcc or clang, or set CC.")


def compile_library(what: str, folder: Path, arguments: Sequence[str], library: Path) -> None:
    """A shared library from the flags and sources in `arguments`, which are relative to `folder`."""
    library.parent.mkdir(parents=True, exist_ok=True)
    command = [*find_compiler(what), "-shared", "-fPIC", *arguments, "-o", str(library), "-lm"]
    done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, errors="replace")
    if done.returncode:
        raise HybridloopError(f"The C compiler could not build {what}. It ended with: {done.stderr.strip()[-600:]}")
