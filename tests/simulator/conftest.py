import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import pytest
from fmpy.fmi3 import FMU3Slave

HERE = Path(__file__).parent
SOURCE = (HERE / "lags/sources/lags.c").read_text()


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """tank.fmu is FMI 2, by pythonfmu. lags.fmu is FMI 3, and has sources alone."""
    folder = tmp_path_factory.mktemp("fmus")
    build = [sys.executable, "-m", "pythonfmu", "build", "-f", HERE / "tank_slave.py", "-d", folder]
    subprocess.run(build, check=True)
    (folder / "Tank.fmu").rename(folder / "tank.fmu")
    with zipfile.ZipFile(folder / "lags.fmu", "w") as archive:
        for path in (HERE / "lags").rglob("*.*"):
            archive.write(path, path.relative_to(HERE / "lags"))
        # FMPy wants every function of the standard to be there.
        unused = [name for name in dir(FMU3Slave) if name.startswith("fmi3") and f"{name}(" not in SOURCE]
        archive.writestr("sources/unused.c", "".join(f"int {name}(void) {{ return 3; }}\n" for name in unused))
    return folder


@pytest.fixture
def fmus(built, tmp_path, monkeypatch):
    """A folder with the FMUs. Whatever a test does with them, nothing may be left unpacked."""
    shutil.copytree(built, tmp_path, dirs_exist_ok=True)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    assert list(scratch.glob("hybridloop-fmu-*")) == []
