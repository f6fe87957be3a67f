"""The files in deploy/, by their own tools' checks, and the PLC block against the simulator's PLC."""

import math
import random
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from hybridloop.simulator.plc import HEARTBEAT, PLC_HEARTBEAT, REQUEST, STATUS, Plc
from hybridloop.simulator.scenario import LoopSpec

from .support import ROOT, need_program, write

DEPLOY, BIN = ROOT / "deploy", Path(sys.executable).parent


def test_promtool_passes_the_alerts():
    need_program("promtool")
    for command in (["check", "config", "prometheus.yml"], ["test", "rules", "alerts.test.yml"]):
        subprocess.run(["promtool", *command], cwd=DEPLOY / "prometheus", check=True)
    tested = (DEPLOY / "prometheus" / "alerts.test.yml").read_text()
    assert all(
        name in tested for name in re.findall(r"alert: (\w+)", (DEPLOY / "prometheus" / "alerts.yml").read_text())
    )


def test_systemd_accepts_the_unit(tmp_path):
    need_program("systemd-analyze")
    (programs := tmp_path / "bin").symlink_to(BIN)  # A space in the checkout's path would split the command.
    text = (DEPLOY / "systemd" / "hybridloop@.service").read_text().replace("/opt/hybridloop/bin", str(programs))
    unit = write(tmp_path / "hybridloop@tanks.service", text)
    subprocess.run(["systemd-analyze", "verify", "--recursive-errors=no", unit], check=True)


def test_hadolint_passes_the_dockerfile():
    subprocess.run([BIN / "hadolint", DEPLOY / "container" / "Dockerfile"], check=True)


def test_a_unit_never_has_two_replicas_and_compose_publishes_on_loopback():
    (unit,) = (
        d
        for d in yaml.safe_load_all((DEPLOY / "kubernetes" / "unit.yaml").read_text())
        if "replicas" in d.get("spec", {})
    )
    assert unit["spec"]["replicas"] == 1
    assert unit["kind"] == "StatefulSet" or unit["spec"]["strategy"]["type"] == "Recreate"
    services = yaml.safe_load((DEPLOY / "container" / "compose.yaml").read_text())["services"]
    assert {port.partition(":")[0] for service in services.values() for port in service.get("ports", [])} == {
        "127.0.0.1"
    }


def function_block(name):
    """The little of Structured Text that the blocks use, as Python. A call is one scan, and returns the variables."""
    source = re.sub(r"\(\*.*?\*\)", "", (DEPLOY / "plc" / "hybridloop.st").read_text(), flags=re.S)
    head, _, body = re.search(rf"FUNCTION_BLOCK {name}\n(.*?)END_FUNCTION_BLOCK", source, re.S)[1].rpartition(
        "END_VAR\n"
    )
    variables = {key: float(start or 0) for key, start in re.findall(r"(\w+) : \w+(?: := (\S+))?;", head)}
    words = {" = ": " == ", ":=": "=", "<>": "!=", "END_IF;": "", "IF ": "if ", " THEN": ":", "ELSE": "else:"}
    for word, python in (words | {" AND ": " and ", "NOT ": "not ", "TRUE": "True"}).items():
        body = body.replace(word, python)
    code = compile(f"if True:\n{body}", name, "exec")

    def scan(**inputs):
        variables.update(inputs)
        exec(code, {"LIMIT": lambda low, value, high: min(max(value, low), high)}, variables)
        return variables

    return scan


def test_the_structured_text_behaves_as_the_simulated_plc():
    plc = Plc({"u": LoopSpec(min=0, max=10, ramp=8, initial=5)}, 1.0)
    handshake, loop, dice, values = (
        function_block("HybridloopHandshake"),
        function_block("HybridloopLoop"),
        random.Random(0),
        plc.values,
    )
    choices = {REQUEST: [0, 1, 2, 2, 2], STATUS: [0, 1, 2, 2, 2, 3], "u.remote": [True, True, False]}
    choices |= {key: [-1, 2, 7, 12, math.nan, math.inf] for key in ("u.remote_setpoint", "u.local_setpoint")}
    seen = set()
    plc.local_only.clear()
    for scan in range(34_000):
        values |= {key: dice.choice(options) for key, options in choices.items() if dice.random() < 0.1}
        values[HEARTBEAT] += scan > 5 and dice.random() < 0.2
        top = handshake(
            Heartbeat=values[HEARTBEAT], Status=values[STATUS], Request=values[REQUEST], SampleTime=1, ScanTime=0.25
        )
        wiring = {
            "Remote": "remote",
            "RemoteSetpoint": "remote_setpoint",
            "LocalSetpoint": "local_setpoint",
            "Setpoint": "setpoint",
        }
        ours = loop(
            Obey=top["Obey"], Low=0, High=10, Ramp=8, ScanTime=0.25, **{k: values[f"u.{v}"] for k, v in wiring.items()}
        )
        plc.scan(0.25, 0.25)
        assert (top["Request"], top["PlcHeartbeat"], top["Alive"]) == (
            values[REQUEST],
            values[PLC_HEARTBEAT],
            plc.alive,
        )
        outputs = wiring | {"WoundUpLow": "wound_up_low", "WoundUpHigh": "wound_up_high"}
        assert [float(ours[k]) for k in outputs] == pytest.approx(
            [float(values[f"u.{v}"]) for v in outputs.values()], nan_ok=True
        )
        seen.add((top["Alive"], top["Obey"]))
    assert seen == {(False, False), (True, False), (True, True)}
