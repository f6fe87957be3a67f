"""The product as a user gets it: built, installed elsewhere, and run."""

import json
import os
import shutil
import site
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from .support import ROOT, need, need_program


def run(*command, **options):
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built by pip from a git URL."""
    need_program("git")
    need((ROOT / ".git").exists(), "a git checkout")
    folder = tmp_path_factory.mktemp("source")
    for name in run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "Copy"]):
        run(*git, *arguments)
    run(
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "--no-deps",
        "--no-cache-dir",
        "-w",
        folder / "dist",
        f"git+{folder.as_uri()}",
    )
    return next((folder / "dist").glob("*.whl"))


def test_the_demo_runs_from_a_wheel_in_a_path_with_a_space(wheel, tmp_path):
    assert not wheel.name.endswith("any.whl")
    assert not [name for name in zipfile.ZipFile(wheel).namelist() if not name.startswith("hybridloop")]
    home = tmp_path / "an engineer's folder"
    run(sys.executable, "-m", "venv", "--without-pip", home)
    python = home / "bin" / "python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", wheel)
    # The dependencies are borrowed from this environment; its own hybridloop, an editable install, is not.
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    assert str(home) in run(python, "-c", "import hybridloop.controller as c; print(c.__file__)", cwd=tmp_path)
    environment = {key: value for key, value in os.environ.items() if not key.startswith("HYBRIDLOOP")}
    outcome = json.loads(
        run(python, "-m", "hybridloop.cli", "demo", "--json", "--out", home / "demo", cwd=tmp_path, env=environment)
    )
    offsets = [value for name, value in outcome["figures"].items() if name.startswith("Mean offset")]
    assert len(offsets) >= 4
    assert max(map(abs, offsets)) < 1
    assert "plotly" in Path(outcome["plot"]).read_text()
    assert "hybridloop/controller/monitoring/page/page.js" in zipfile.ZipFile(wheel).namelist()
