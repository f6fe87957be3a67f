import numpy as np
import polars as pl
import pytest
from hybridloop.models import InputError, ModelFile
from hybridloop.plant_adapters import LogOptions, read_experiments
from hybridloop.plant_adapters.experiments import recording_of
from hybridloop.plant_adapters.historian import Recorded
from hybridloop.plant_adapters.logs.reader import log_of_cycles

from ..support import hybridloop, write

ROWS = [(t, 10 + t, 20 + t) for t in range(6)]
LOG = "time,u,y\n" + "".join(f"{t},{u},{y}\n" for t, u, y in ROWS)
DATED = "time,u,y\n" + "".join(f"2024-05-31T14:0{t}:00,{u},{y}\n" for t, u, y in ROWS)


def text(u=0, y=0):
    return (
        f'time_unit = "min"\n[inputs]\nu = {{ log_shift = {u} }}\n[states]\nx = {{ rate = "u", initial = 0 }}\n'
        f'[outputs]\ny = {{ equals = "x", log_shift = {y} }}'
    )


def runs(folder, log=LOG, options=None, **shifts):
    return read_experiments(ModelFile.parse(text(**shifts)), [write(folder / "log.csv", log)], options)


@pytest.mark.parametrize("log", [LOG, DATED])
def test_a_shift_by_whole_rows_moves_the_values(tmp_path, log):
    (run,) = runs(tmp_path, log, u=-1, y=2)
    np.testing.assert_array_equal(run.seconds, 60 * np.arange(5))
    np.testing.assert_array_equal(run.inputs[:, 0], [11, 12, 13, 14, 15])
    np.testing.assert_array_equal(run.outputs[:, 0], [np.nan, np.nan, 20, 21, 22])


@pytest.mark.parametrize("log", [LOG, DATED])
def test_a_fractional_shift_keeps_each_sample_once_at_its_own_time(tmp_path, log):
    (run,) = runs(tmp_path, log, y=0.25)
    read = np.isfinite(run.outputs[:, 0])
    np.testing.assert_array_equal(run.seconds[read], 60 * np.arange(6) + 15)
    np.testing.assert_array_equal(run.outputs[read, 0], 20 + np.arange(6))
    np.testing.assert_array_equal(run.inputs[read, 0], 10 + np.arange(6))
    assert run.time[1] - run.time[0] == (0.25 if log == LOG else np.timedelta64(15, "s"))


def test_nothing_is_shifted_into_an_excluded_window_or_taken_from_it(tmp_path):
    log = "time,u,y\n" + "".join(f"{t},{t},{t}\n" for t in range(20))
    first, second = runs(tmp_path, log, LogOptions(exclude=["8..11"]), u=2)
    np.testing.assert_array_equal(first.time, np.arange(2, 8))
    np.testing.assert_array_equal(second.time, np.arange(14, 20))
    np.testing.assert_array_equal(second.inputs[:, 0], second.time - 2)


def test_predict_writes_the_rows_of_the_log(tmp_path):
    model, log = write(tmp_path / "m.toml", text(u=-0.25)), write(tmp_path / "log.csv", LOG)
    assert hybridloop("predict", model, log, "--warmup", 0, "--out", tmp_path / "o.csv") == 0
    written = pl.read_csv(tmp_path / "o.csv")
    assert written["time"].to_list() == list(range(6))
    np.testing.assert_allclose(written["y"], np.cumsum([0, *(10.25 + np.arange(5))]), atol=1e-6)


def test_a_shift_longer_than_the_log_is_refused(tmp_path):
    with pytest.raises(InputError, match="log_shift of y, 600 min, moves all"):
        runs(tmp_path, y=600)


def test_the_historian_is_not_shifted():
    time = np.datetime64("2024-05-31T14:00", "us") + np.arange(6) * np.timedelta64(1, "m")
    columns, good = {"u": np.arange(6.0), "y": np.arange(6.0)}, np.zeros(6, bool)
    recorded = Recorded(time=time, columns=columns, bad={"u": good, "y": good}, breaks=good, batch_starts=good)
    run = recording_of(ModelFile.parse(text(-1, 0.5)), log_of_cycles(recorded, "historian"), LogOptions()).whole
    np.testing.assert_array_equal(np.hstack([run.inputs, run.outputs]).T, [np.arange(6)] * 2)
