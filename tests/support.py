"""What several test files share."""

import asyncio
import contextlib
import inspect
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hybridloop.cli import main
from hybridloop.controller import ServiceFile
from hybridloop.models import ModelFile
from hybridloop.models.bundle import as_model
from hybridloop.simulator import Scenario
from hybridloop.workflows.acceptance import TestStand

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
EXAMPLES = ROOT / "simulator" / "examples"

LAG = """
[constants]
load = 0.0
[inputs]
u = { min = 0, max = 10 }
[states]
a = { rate = "(u - a + load) / 6", initial = 5 }
b = { rate = "(2 * a - b) / 10", initial = 10 }
[outputs]
y = { equals = "b", noise = 0.01, min = -5, max = 30 }
"""
CONNECTION = """
[opcua]
url = "opc.tcp://127.0.0.1:4840"
security = "none"
[handshake]
plc_heartbeat = "ns=2;s=handshake.plc_heartbeat"
heartbeat = "ns=2;s=handshake.heartbeat"
request = "ns=2;s=handshake.request"
status = "ns=2;s=handshake.status"
"""


def measured(name, extra=""):
    return f'[measured.{name}]\nnode = "ns=2;s={name}"\n{extra}\n'


def manipulated(name, extra=""):
    keys = {"node": "remote_setpoint", "readback": "setpoint", "remote": "remote"}
    nodes = "".join(f'{key} = "ns=2;s={name}.{variable}"\n' for key, variable in keys.items())
    return f"[manipulated.{name}]\n{nodes}{extra}\n"


def service_text(tables, sample_time=1, horizon=30):
    return f'model = "plant.toml"\nsample_time = {sample_time}\nhorizon = {horizon}\n{CONNECTION}{tables}'


LAG_SERVICE = service_text(measured("y") + manipulated("u", "max_move = 0.5") + "[controlled.y]\nsetpoint = 12\n")


def need(available, what):
    """Skips on a user's machine. In CI everything is installed, so there it fails."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def need_data():
    need(DATA.is_dir(), "the measured logs in ../shared/data")


def need_program(name):
    need(shutil.which(name), f"{name} on the PATH")


def write(path, text):
    path.write_text(text)
    return path


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    return write(path, text.replace(old, new, 1))


def model_of(text):
    return as_model(ModelFile.parse(text))


def service_in(folder, extra=""):
    path = folder / "service.toml"
    return ServiceFile.parse(path.read_text() + extra, path)


def scenario_in(folder, text=""):
    return Scenario.parse(f'plant = "plant.toml"\n{text}', folder / "scenario.toml")


def write_log(path, **columns):
    pl.DataFrame({name: np.asarray(values, float) for name, values in columns.items()}).fill_nan(None).write_csv(path)
    return path


def hybridloop(*arguments):
    """The command, in this process. Returns its exit code."""
    with pytest.raises(SystemExit) as ended:
        main([str(argument) for argument in arguments])
    return ended.value.code


@contextlib.contextmanager
def spawned(*arguments, log, env=None):
    """The command, in a process of its own."""
    with log.open("a") as file:
        command = [sys.executable, "-m", "hybridloop.cli", *map(str, arguments)]
        process = subprocess.Popen(command, stdout=file, stderr=file, env=os.environ | (env or {}))
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, timeout=90):
    until = time.monotonic() + timeout
    while not (outcome := condition()):
        assert time.monotonic() < until, "the condition never came true"
        time.sleep(0.02)
    return outcome


class Run:
    """A scenario played against the real service over OPC UA, with a mock PLC that refuses timestamps."""

    def __init__(self, folder, events="", duration=40, extra="", header="request = 2", each=None):
        scenario = scenario_in(folder, f"refuse_timestamps = true\nevents = [{events}]\n{header}")
        self.stand = stand = TestStand(service_in(folder, extra), scenario, folder / "state")
        self.cycles, self.rows = [], []
        stand.observers.append(self.cycles.append)
        stand.rig.recorders.append(self.rows.append)

        async def between():
            outcome = each(stand) if each else None
            if inspect.isawaitable(outcome):
                await outcome

        stand.between.append(between)
        asyncio.run(stand.run(duration))
        assert stand.audit.outcome().passed, stand.audit.first

    def __getitem__(self, name):
        return np.array([row[name] for row in self.rows])

    @property
    def statuses(self):
        """As the PLC saw them, a digit a cycle."""
        return "".join(str(int(status)) for status in self["status"])

    @property
    def events(self):
        return "\n".join(entry.text for entry in self.stand.service.journal.recent)
