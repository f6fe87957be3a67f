"""The shift's figures and the longer past, through a real historian."""

import contextlib
import shutil
import sqlite3
from dataclasses import replace

import numpy as np
import pytest
from hybridloop.controller import ServiceFile
from hybridloop.controller.decisions.supervisor import Mode
from hybridloop.controller.monitoring.history import History
from hybridloop.controller.monitoring.trends import Trends
from hybridloop.models import ModelFile
from hybridloop.plant_adapters.historian import FILE_NAME, Historian, read_cycles
from hybridloop.plant_adapters.summaries import SLICES

from ...support import ROOT
from .made_up import PLANT, SERVICE, START, snapshot


def recorded(folder, snapshots, shift=3600):
    """One run of a service."""
    settings = ServiceFile.parse(f"{SERVICE}[http]\nshift = {shift}")
    with contextlib.closing(Historian(folder, 1, 10**6)) as historian:
        history, trends = History(settings, historian), Trends(settings)
        for now in snapshots:
            history.observe(now, trends.observe(now))
        historian.flush()
        assert not historian.dropped, historian.problem
    historian._thread.join()  # `close` waits only so long for a slow disk.
    return history


def test_the_shift_spans_a_restart_and_counts_the_time_between_as_out_of_control(tmp_path):
    errors = np.random.default_rng(0).normal(0, 2, 300)
    first = [snapshot(t, 350 + errors[t]) for t in range(200)]
    recorded(tmp_path, first + [snapshot(t, 300.0, mode=Mode.SHADOW) for t in range(200, 300)])
    history = recorded(tmp_path, [snapshot(400 + t, 350 + errors[200 + t]) for t in range(100)])
    figures = history.shift(snapshot(499))["variables"]["TI"]
    assert (figures["seconds"], figures["in_control"]) == (500, 0.6)
    assert figures["rms_error"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    past = history.past(snapshot(499), "TI", 3600)
    (gap,) = [time - START for time, mean in zip(past["times"], past["mean"]) if mean is None]
    assert 300 < gap < 400


def test_what_is_older_than_the_shift_is_left_out_and_a_stop_at_its_start_is_not(tmp_path):
    old = [snapshot(t, 380.0 if t % 2 else 350.0) for t in range(50)]
    history = recorded(tmp_path, old + [snapshot(t, remote=t >= 820) for t in range(640, 1000)], shift=720)
    for figures in history.shift(snapshot(999))["variables"].values():
        assert (figures["seconds"], figures["in_control"], figures["limit_hits"]) == (720, 0.25, 0)


def test_noise_at_a_limit_is_one_hit_and_a_restart_adds_none(tmp_path):
    values = [350, 373.2, 373.3, 374, 373.2, 374, 373.2, 370, 375, 375]
    flows = [5e-5, 1e-4, 9.95e-5, 1e-4, 5e-5, 0, 5e-5, 5e-5, 5e-5, 1e-4]
    recorded(tmp_path, [snapshot(t, float(value), flow) for t, (value, flow) in enumerate(zip(values, flows))])
    history = recorded(tmp_path, [snapshot(t, 375.0, 1e-4) for t in range(10, 20)])
    temperature, flow = (history.shift(snapshot(19))["variables"][name] for name in ("TI", "F"))
    assert (temperature["limit_hits"], temperature["at_limit"]) == (2, 16 / 20)
    assert (flow["limit_hits"], flow["at_limit"], flow["rms_error"]) == (3, 15 / 20, None)


def test_a_bad_readback_is_a_gap_and_out_of_control_not_the_last_write(tmp_path):
    snapshots = [snapshot(t) for t in range(100)]
    for now in snapshots[60:]:
        now.cycle.values["manipulated.F.readback"] = np.nan
    history = recorded(tmp_path, snapshots)
    assert history.past(snapshots[-1], "F", 3600)["mean"][5:] == [pytest.approx(5e-5), None, None, None, None]
    assert [figures["in_control"] for figures in history.shift(snapshots[-1])["variables"].values()] == [0.6, 0.6]


def test_every_span_keeps_a_single_spike_in_a_table_of_bounded_size(tmp_path):
    seconds = [*range(-40 * 86_400, -1000, 3000), *range(-800, 0)]
    history = recorded(
        tmp_path, [snapshot(t, 340.0 if t == -77 else 350.0, reading=t == -333 and 371.0) for t in seconds]
    )
    assert history.spans == [900, 3600, 86_400, 7 * 86_400, 30 * 86_400]
    for span in history.spans:
        past = history.past(snapshot(-1), "TI", span)
        assert (min(filter(None, past["least"])), max(filter(None, past["most"]))) == (340, 371)
        assert len(list(filter(None, past["mean"]))) <= SLICES and START - 1 - span < past["times"][0]
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        kept = database.execute("SELECT count(*) FROM summaries WHERE name = 'TI' GROUP BY span").fetchall()
    assert max(kept)[0] < 1.2 * SLICES


def test_a_clock_that_jumps_ahead_and_back_loses_nothing(tmp_path):
    recorded(tmp_path, map(snapshot, range(100)))
    recorded(tmp_path, [snapshot(10**8 + t, 300.0) for t in range(100)])
    figures = recorded(tmp_path, map(snapshot, range(100, 200))).shift(snapshot(199))["variables"]["TI"]
    assert (figures["seconds"], figures["in_control"], figures["rms_error"]) == (200, 1, 0)


def test_numbers_in_an_earlier_unit_are_not_joined_to_the_present_ones(tmp_path):
    swapped = replace(snapshot(1, 77.0), spec=ModelFile.parse(PLANT.replace('"K"', '"degC"')))
    history = recorded(tmp_path, [snapshot(0), swapped])
    assert history.past(swapped, "TI", 3600)["most"] == [77]
    assert [figures["seconds"] for figures in history.shift(swapped)["variables"].values()] == [2, 1]


def test_a_released_historian_gains_summaries_and_keeps_its_cycles_and_format(tmp_path):
    path = shutil.copyfile(next((ROOT / "tests/fixtures/format-1").rglob(FILE_NAME)), tmp_path / FILE_NAME)
    before = read_cycles(path)
    assert recorded(tmp_path, [snapshot(0)]).past(snapshot(0), "TI", 900)["mean"] == [350]
    np.testing.assert_equal(read_cycles(path).columns, before.columns)
    with contextlib.closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
