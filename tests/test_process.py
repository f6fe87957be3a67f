"""`run` and `simulate` as processes, in real time."""

import asyncio
import itertools
import json
import time

import numpy as np
import polars as pl
import pytest
from asyncua.sync import Client
from hybridloop.controller.pace import RealTime

from .support import edit, free_port, hybridloop, spawned, wait_until, write


class Live:
    """The simulator in a process of its own. Its watchdog is slow, so that a busy machine cannot trip it."""

    def __init__(self, folder, port):
        self.folder, self.url = folder, f"opc.tcp://127.0.0.1:{port}"
        self.service = edit(folder / "service.toml", "opc.tcp://127.0.0.1:4840", self.url)
        self.client = None

    def connect(self):
        wait_until(lambda: "Serving" in (self.folder / "plant.log").read_text())
        self.client = Client(self.url)
        self.client.connect()

    def __getitem__(self, name):
        return self.client.get_node(f"ns=2;s={name}").read_value()

    def run(self, log="service.log"):
        return spawned("run", self.service, "--speed", 4, log=self.folder / log)

    def simulate(self):
        arguments = ["--port", self.url.rpartition(":")[2], "--speed", 4, "--sample-time", 40, "--request", 2]
        return spawned("simulate", self.folder / "plant.toml", *arguments, log=self.folder / "plant.log")


@pytest.fixture
def live(lag):
    # The simulated PLC scans once a simulated second, so its counter may skip one of our cycles.
    edit(
        lag / "service.toml",
        "setpoint = 12",
        "setpoint = 12\n[faults]\nplc_heartbeat_cycles = 20\nsolver_failures = 20",
    )
    edit(lag / "service.toml", "max_move = 0.5", "max_move = 0.5\ngrace_cycles = 20")
    live = Live(lag, free_port())
    yield live
    if live.client:
        live.client.disconnect()


def test_it_waits_for_the_server_survives_kill_9_refuses_twins_and_hands_back_on_sigterm(live, capfd):
    folder = live.folder
    with live.run() as first:
        wait_until(lambda: "No link" in (folder / "service.log").read_text())
        with live.simulate():
            live.connect()
            wait_until(
                lambda: (
                    live["handshake.status"] == 2 and abs(live["y"] - 12) < 0.02 and abs(live["u.setpoint"] - 6) < 0.05
                )
            )

            assert hybridloop("run", live.service) == 1
            assert "already running" in capfd.readouterr().err
            twin = write(folder / "twin.toml", 'state_dir = "other"\n' + live.service.read_text())
            with spawned("run", twin, "--speed", 1, log=folder / "twin.log") as second:
                assert second.wait(60) == 1
            assert "already writing handshake.heartbeat" in (folder / "twin.log").read_text()
            assert live["handshake.status"] == 2

            first.kill()
            first.wait()
            beat, setpoints = live["handshake.heartbeat"], []
            with live.run() as again:
                wait_until(lambda: setpoints.append(live["u.setpoint"]) or live["handshake.heartbeat"] > beat + 6)
                assert np.abs(np.array(setpoints) - 6).max() < 0.2
                wait_until(lambda: live["handshake.status"] == 2)
                again.terminate()
                assert again.wait(20) == 0
            assert live["handshake.status"] == 0
            live.client.disconnect()
            live.client = None
    assert all(json.loads(line)["message"] for line in (folder / "service.log").read_text().splitlines())


def test_cycles_stay_on_their_grid_and_missed_ones_are_skipped(monkeypatch):
    clock, work = [100.0], itertools.cycle([0.3, 7.9, 0.01, 20.0])

    async def sleep(seconds):
        clock[0] += max(seconds, 0) + 0.013

    async def starts():
        pace, found = RealTime(8), []
        for _ in range(400):
            found.append((await pace.next(), clock[0]))
            clock[0] += next(work)
        return found

    monkeypatch.setattr(
        "hybridloop.controller.pace.time", type("Clock", (), {"monotonic": lambda: clock[0], "time": time.time})
    )
    monkeypatch.setattr("hybridloop.controller.pace.asyncio", type("Loop", (), {"sleep": sleep}))
    counts, moments = np.array(asyncio.run(starts())[1:]).T
    assert set(counts) == {1, 3}
    assert np.ptp(moments - 8 * np.cumsum(counts)) < 0.1


def test_an_offline_step_test_logs_what_identify_needs(tanks):
    assert (
        hybridloop(
            "simulate", tanks / "rig.toml", "--step-test", "--offline", "--duration", 4000, "--out", tanks / "log.csv"
        )
        == 0
    )
    log = pl.read_csv(tanks / "log.csv")
    assert len(log) == 500
    assert log["F1"].n_unique() > 5
    assert (log["LI2"] - log["true.h2"]).std() == pytest.approx(0.002, rel=0.15)
