"""Lab results in the historian, and reading it live, copied and stopped."""

import contextlib
import os
import shutil
import sqlite3
import subprocess
import sys

import numpy as np
import pytest
from hybridloop.models import Experiment, InputError, load_model
from hybridloop.plant_adapters import historian as historian_module
from hybridloop.plant_adapters.historian import FILE_NAME, Historian, read_cycles
from hybridloop.workflows.comparison import compare

from ..support import need_program, wait_until, write

START = 1e9


def record(historian, seconds, cycles=1):
    for second in seconds:
        historian.record_cycle(cycles, START + second, (2, "v1", 0.0, 0.0), ({"y": float(second)}, {}, {}, {}, {}, {}))


def count(path):
    return len(read_cycles(path).time)


def count_in_copy(folder):
    # By another process, since closing a file releases this one's locks on it.
    subprocess.run(["cp", folder / FILE_NAME, folder / "copy"], check=True)
    with contextlib.suppress(InputError):
        return count(folder / "copy")


def test_lab_results_land_at_their_sampling_time_across_missed_cycles_and_restarts(tmp_path):
    first = Historian(tmp_path, 1.0, 1000)
    record(first, range(20))
    first.close()
    historian = Historian(tmp_path, 1.0, 1000)
    record(historian, range(23, 30))
    record(historian, [33], cycles=4)
    record(historian, [53], cycles=20)
    record(historian, range(54, 61))
    for sampled in (60, 55, 43, 32, 25, 12, -30):
        historian.record_lab("lab", float(sampled), 60 - sampled)
    historian.close()
    columns = read_cycles(tmp_path / FILE_NAME).columns
    rows = np.isfinite(columns["lab"])
    assert dict(zip(columns["lab"][rows], columns["y"][rows])) == {60: 60, 55: 55, 32: 33, 25: 25, 12: 12}


def test_a_comparison_sees_rare_samples_and_gives_their_true_error(tmp_path):
    def model(gain):
        text = '[inputs]\nu = {}\n[states]\nx = { rate = "u - x", initial = 1 }\n[outputs]\n'
        text += f'y = {{ equals = "x", noise = 0.1 }}\nlab = {{ equals = "{gain} * x", noise = 0.1 }}\n'
        return load_model(write(tmp_path / f"{gain}.toml", text))

    right, wrong, lab = model(2), model(3), np.full(3000, np.nan)
    lab[[550, 1550, 2550]] = 2
    run = Experiment.of(right.spec, np.arange(3000.0), {"u": np.ones(3000), "y": np.ones(3000), "lab": lab}, "run")
    assert compare(right, wrong, [run], 10).errors["lab"] == pytest.approx((0, 1), abs=1e-3)


def test_a_copy_of_the_live_file_is_whole_and_a_reader_that_holds_it_back_is_reported(tmp_path, monkeypatch):
    historian = Historian(tmp_path, 1.0, 10_000)
    record(historian, range(1200))
    wait_until(lambda: count_in_copy(tmp_path) == 1200)
    monkeypatch.setattr(historian_module, "_HELD_BACK_SECONDS", 0)
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as reader:
        reader.executescript("BEGIN; SELECT count(*) FROM cycles;")
        record(historian, range(1200, 1210))
        historian.flush()
        assert count(tmp_path / FILE_NAME) == 1210
        assert "lacks the newest cycles" in historian.problem
    wait_until(lambda: not historian.problem)
    assert count_in_copy(tmp_path) == 1210
    historian.close()


@pytest.mark.parametrize("lock", ["BEGIN; SELECT count(*) FROM cycles;", "BEGIN IMMEDIATE;"])
def test_a_lock_held_by_another_program_loses_no_record(tmp_path, lock):
    Historian(tmp_path, 1.0, 1000).close()
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as other:
        other.executescript(lock)
        historian = Historian(tmp_path, 1.0, 1000)
        record(historian, range(10))
        wait_until(lambda: "locked" in historian.problem)
    historian.flush()
    historian.close()
    assert (historian.dropped, count(tmp_path / FILE_NAME)) == (0, 10)


def test_a_torn_copy_is_refused_but_rows_deleted_by_hand_are_not(tmp_path):
    path, historian = tmp_path / FILE_NAME, Historian(tmp_path, 1.0, 10_000)
    record(historian, range(1000))
    historian.flush()
    historian.close()
    pages = [path.read_bytes()[start : start + 4096] for start in range(0, path.stat().st_size, 4096)]
    for torn in (pages[:-1], [*pages[:5], pages[-1], *pages[6:]]):
        (tmp_path / "copy").write_bytes(b"".join(torn))
        with pytest.raises(InputError, match="copy it again"):
            read_cycles(tmp_path / "copy")
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM cycles WHERE id BETWEEN 101 AND 200")
    assert count(path) == 900


def test_a_stopped_historian_is_read_without_write_access_however_it_stopped(tmp_path):
    live = tmp_path / "closed"
    live.mkdir()
    historian = Historian(live, 1.0, 1000)
    historian.flush()
    with contextlib.closing(sqlite3.connect(live / FILE_NAME)) as reader:
        reader.executescript("BEGIN; SELECT count(*) FROM cycles;")  # keeps the cycles in the log
        record(historian, range(50))
        historian.flush()
        for name in ("killed", "no-index"):
            subprocess.run(["cp", "-r", live, tmp_path / name], check=True)
    historian.close()
    (tmp_path / "no-index" / f"{FILE_NAME}-shm").unlink()
    with contextlib.closing(sqlite3.connect(shutil.copytree(live, tmp_path / "left-in-wal") / FILE_NAME)) as database:
        assert database.execute("PRAGMA journal_mode").fetchone() == ("delete",)
        database.execute("PRAGMA journal_mode = WAL")
    folders, files = list(tmp_path.iterdir()), set(tmp_path.glob("*/*"))
    script = "import sys, pathlib\nfrom hybridloop.plant_adapters.historian import read_cycles\n"
    script += "print(*(len(read_cycles(pathlib.Path(name)).time) for name in sys.argv[1:]))"
    command = [sys.executable, "-c", script, *(folder / FILE_NAME for folder in folders)]
    if os.geteuid() == 0:
        need_program("setpriv")
        command = ["setpriv", "--bounding-set=-dac_override", *command]
    for path in (*files, *folders):
        path.chmod(0o555)
    try:
        assert subprocess.check_output(command, text=True).split() == ["50"] * 4
    finally:
        for folder in folders:
            folder.chmod(0o755)
    assert set(tmp_path.glob("*/*")) == files
