"""What the benchmarks on other people's plants share: they make an FMU, and then use our commands alone."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tomlkit

PROBLEMS = Path(__file__).parent / "problems"


@contextmanager
def workplace(problem: str) -> Iterator[Path]:
    """A copy of the problem's files. It is kept, with all logs and plots, if HYBRIDLOOP_KEEP names a folder."""
    with tempfile.TemporaryDirectory() as passing:
        folder = Path(os.environ.get("HYBRIDLOOP_KEEP", passing)) / problem
        yield shutil.copytree(PROBLEMS / problem, folder, dirs_exist_ok=True)


def build_fmu(script: Path, target: str, *resources: Path) -> None:
    command = [sys.executable, "-m", "pythonfmu", "build", "-f", script, "-d", script.parent / target, *resources]
    subprocess.run(command, check=True)


def hybridloop(folder: Path, arguments: str) -> None:
    began = time.perf_counter()
    print(f"$ hybridloop {arguments}", end=" ", flush=True)
    command = [sys.executable, "-m", "hybridloop.cli", *shlex.split(arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    print(f"({time.perf_counter() - began:.0f} s)", flush=True)
    if done.returncode:
        raise RuntimeError(done.stderr + done.stdout)


def review(path: Path, controlled: dict[str, dict[str, float]]) -> None:
    """A user's edits of a drafted service file: these goals replace the draft's, and its weights stay."""
    service = tomlkit.parse(path.read_text())
    weights = {name: {"weight": table["weight"]} for name, table in service["controlled"].items() if "weight" in table}
    service["controlled"] = {name: goal | weights.get(name, {}) for name, goal in controlled.items()}
    path.write_text(tomlkit.dumps(service))


def accepted(folder: Path, scenario: str) -> dict[str, np.ndarray]:
    """Every cycle of the real service against a scenario, over OPC UA. A failed expectation is an error."""
    hybridloop(folder, f"accept service.toml {scenario}.toml --out {scenario}.csv --plot {scenario}.html")
    return columns(folder / f"{scenario}.csv")


def columns(path: Path) -> dict[str, np.ndarray]:
    rows = np.genfromtxt(path, delimiter=",", names=True, deletechars="")
    return {name: rows[name] for name in rows.dtype.names or ()}
