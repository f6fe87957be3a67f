"""Historian, drift, retraining, promotion and rollback."""

import asyncio
import hashlib
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import threading

import numpy as np
import onnx
import pytest
from hybridloop.controller import ServiceFile
from hybridloop.controller.runtime.checkpoint import load_checkpoint
from hybridloop.identification.refit import refit
from hybridloop.models import Experiment, HybridloopError, Model, ModelFile, load_model
from hybridloop.models.bundle import _seal
from hybridloop.models.registry import Registry
from hybridloop.plant_adapters import read_log
from hybridloop.plant_adapters.historian import Historian
from hybridloop.workflows import promote, retrain, rollback, service_status
from hybridloop.workflows.retraining import request_step_test
from scipy.integrate import solve_ivp

from ...support import ROOT, Run, edit, hybridloop, service_in, wait_until, write
from ...tank import TANK, bundle, scripted

FORMAT_1 = ROOT / "tests" / "fixtures" / "format-1"


def resealed(folder, change):
    """As a tool of someone else's might write it: with valid checksums."""
    content = (folder / "q.onnx").read_bytes()
    manifest, graph = json.loads((folder / "bundle.json").read_text()), onnx.load_model_from_string(content)
    change(manifest, graph)
    (folder / "q.onnx").write_bytes(content := graph.SerializeToString())
    manifest["checksums"]["q.onnx"] = hashlib.sha256(content).hexdigest()
    write(folder / "bundle.json", json.dumps(manifest | {"seal": _seal(manifest)}))


def give_nan(_, graph):
    graph.graph.initializer[-1].raw_data = np.float32("nan").tobytes()


def point_outside(_, graph):
    onnx.external_data_helper.set_external_data(graph.graph.initializer[-1], "../../secret")


DAMAGE = {
    "checksum": lambda path: os.truncate(path / "q.onnx", 50),
    "model.toml does not match": lambda path: edit(path / "model.toml", "/ 10", "/ 11"),
    "bundle.json does not match": lambda path: edit(path / "bundle.json", "0.003", "0.004"),
    "not finite": lambda path: resealed(path, give_nan),
    "wrong shape": lambda path: resealed(
        path, lambda m, _: m["closures"]["q"].update(inputs=["h", "u"], low=[0, 0], high=[1, 1])
    ),
    "newer": lambda path: resealed(path, lambda m, _: m.update(format=2)),
    "external data": lambda path: resealed(path, point_outside),
    "outside its folder": lambda path: resealed(path, lambda m, _: m["closures"]["q"].update(file="../first/q.onnx")),
    "not those of the live model": lambda path: bundle(path, 1.0, text=TANK.replace("y = {", "z = {")),
    "no better": lambda path: bundle(path, 1.2),
}


def test_bad_candidates_are_refused_while_control_goes_on(tank):
    async def script(stand, wait):
        await wait(120)
        for index, (reason, damage) in enumerate(DAMAGE.items()):
            damage(candidate := bundle(tank / f"candidate{index}", 1.0))
            with pytest.raises(HybridloopError, match=f"Refused.*{reason}") as refusal:
                await wait((promote, stand.settings, candidate, reason != "no better"))
            assert refusal.value.exit_code == 1

    assert {cycle.version for cycle in scripted(tank, script).cycles} == {"v1"}


def test_a_better_model_is_swapped_in_without_a_bump_and_survives_a_restart(tank):
    better = bundle(tank / "better", 0.75, hidden=6)

    async def script(stand, wait):
        await wait(250)
        assert "drift:correction:q" in stand.service.journal.alarms
        assert (await wait((promote, stand.settings, better))).in_use
        await wait(60)
        assert not stand.service.drift.drifting
        assert service_status(stand.settings)["on_probation"]

    run = scripted(tank, script, "{ at = 0, set = { k = 0.75 } }")
    swap = [cycle.version for cycle in run.cycles].index("v2")
    moves = np.abs(np.diff(run["u"]))
    assert moves[swap - 1 : swap + 20].max() < 1.5 * moves[100 : swap - 1].max()
    # The old correction is gone, and the value in use is the new file's.
    before, after = run.cycles[swap - 1].result, run.cycles[swap].result
    assert before.disturbances[0] == pytest.approx(-0.25 * 1.5**0.6, abs=0.02)
    assert abs(after.disturbances[0]) < 0.02
    level, _, flow = after.estimate.values
    assert flow - after.disturbances[0] == pytest.approx(
        load_model(better).closures["q"].function.reference(np.array([[level]]))[0], abs=1e-5
    )
    assert Run(tank, "", 3).cycles[-1].version == "v2"


def test_a_forced_worse_model_is_rolled_back_on_probation(tank):
    async def script(stand, wait):
        await wait((promote, stand.settings, bundle(tank / "worse", 1.3), True))
        await wait(lambda: stand.service.lifecycle.version == "v1")

    run = scripted(tank, script, extra="[promotion]\nprobation_cycles = 200")
    assert "On probation, v2 did worse" in run.events


def test_drift_is_quiet_on_setpoint_changes_and_retraining_needs_movement(tank):
    async def script(stand, wait):
        await wait(400)
        await asyncio.to_thread(stand.service.historian.flush)
        with pytest.raises(HybridloopError, match="too poor to learn from"):
            await asyncio.to_thread(retrain, stand.settings, None, 300)
        await wait((request_step_test, stand.settings, 300))
        await wait(lambda: stand.service.step_test is None)

    run = scripted(tank, script)
    assert "Drift" not in run.events
    assert "The step test has ended: its time is up" in run.events
    assert 0.5 < np.ptp(run["true.h"][400:]) < 0.8


def test_drift_leads_to_retraining_and_promotion_if_enabled(tank):
    async def script(stand, wait):
        await wait(lambda: stand.service.drift.drifting)
        stand.service.set_step_test(20_000, "test")
        await wait(
            lambda: (
                stand.service.lifecycle.version == "v2" or "came to nothing" in stand.service.journal.recent[-1].text
            )
        )

    run = scripted(tank, script, "{ at = 50, set = { k = 0.7 } }", "[retrain]\non_drift = true\nwait_cycles = 200")
    assert "the closure q is steadily lower" in run.events
    # Outside the range that the new data cover, too.
    levels = np.array([[0.4], [1.5], [2.8]])
    np.testing.assert_allclose(
        Registry(tank / "state").load("v2").closures["q"].function.reference(levels),
        0.7 * levels[:, 0] ** 0.6,
        rtol=0.04,
    )


def test_with_no_service_running_the_commands_set_the_next_start(tank, capfd):
    service = tank / "service.toml"
    edit(service, '"first"', '"plant.toml"')
    assert hybridloop("rollback", service) == 1
    assert hybridloop("promote", service, tank / "first") == 0
    assert "could not be compared" in capfd.readouterr().out
    assert hybridloop("rollback", service) == 0
    capfd.readouterr()
    assert hybridloop("status", service, "--json") == 0
    status = json.loads(capfd.readouterr().out)
    assert (status["running"], status["version"]) == (False, "v1")
    assert [change["action"] for change in status["history"]] == ["configured", "promoted", "rolled back"]


def test_an_edit_of_the_configured_model_wins_at_the_next_start(tank):
    promote(service_in(tank), bundle(tank / "second", 0.9), force=True)
    assert Run(tank, "", 2).cycles[-1].version == "v2"
    bundle(tank / "first", 1.1)
    assert Run(tank, "", 2).cycles[-1].version == "v3"
    assert rollback(service_in(tank)).version == "v2"


DIE_AT_A_FILE_OPERATION = """
import os, sys
import hybridloop.models.onnx_import  # once, and not in every child
from hybridloop.controller import ServiceFile
from hybridloop.workflows import promote
service, count = ServiceFile.load(sys.argv[1]), 0
def hook(event, arguments):
    global count
    if event in ("os.rename", "os.mkdir", "os.remove") and "models" in str(arguments[0]):
        count += 1
        if count == die_at:
            os.kill(os.getpid(), 9)
sys.addaudithook(hook)
for die_at in range(1, 99):
    service = service.model_copy(update={"state_dir": f"state{die_at}"})
    if not (child := os.fork()):
        promote(service, sys.argv[2], force=True)
        os._exit(0)
    if os.waitpid(child, 0)[1] == 0:
        break
"""


def test_kill_9_at_each_stage_of_a_promotion_leaves_one_whole_version(tank):
    new = bundle(tank / "second", 0.9)
    subprocess.run([sys.executable, "-c", DIE_AT_A_FILE_OPERATION, tank / "service.toml", new], check=True)
    folders = sorted(tank.glob("state*"), key=lambda path: int(path.name[5:]))
    found = [Registry(folder).current(tank / "first").fingerprint for folder in folders]
    assert len(found) > 10
    assert found == sorted(found, key=load_model(new).fingerprint.__eq__)
    assert set(found) == {load_model(tank / "first").fingerprint, load_model(new).fingerprint}
    promote(service_in(tank).model_copy(update={"state_dir": folders[len(folders) // 2].name}), new, force=True)


def test_a_candidate_left_in_shadow_by_a_crash_is_dropped(tank):
    with Registry(tank / "state").changing() as ledger:
        Registry(tank / "state").settle(ledger, tank / "first")
        ledger.candidate = Registry(tank / "state").add(ledger, load_model(bundle(tank / "second", 0.9)))
    assert Run(tank, "", 12).cycles[-1].version == "v1"
    assert service_status(service_in(tank))["history"][-1]["action"] == "refused"


def test_the_historian_is_a_log_with_inputs_as_applied_and_bad_samples_missing(tank):
    run = Run(tank, '{ at = 10, until = 12, fault = "uncertain", target = "y" }', 30)
    log = read_log(tank / "state")
    np.testing.assert_allclose(log["u"][:-1], run["u"][:-1], rtol=1e-6)
    np.testing.assert_allclose(log["y"], run["y"], rtol=1e-6)
    assert hybridloop("predict", tank / "first", tank / "state" / "historian.sqlite", "--out", tank / "out.csv") == 0
    with sqlite3.connect(tank / "state" / "historian.sqlite") as database:
        assert ("mode", "PLC request") in database.execute("SELECT kind, who FROM events").fetchall()


def record(historian, value):
    historian.record_cycle(1, 1e9, (2, "v1", 0.0, 0.0), ({"y'); DROP TABLE cycles; --": value}, {}, {}, {}, {}, {}))


def test_retention_is_bounded_and_a_stalled_disk_drops_and_counts(tmp_path, monkeypatch):
    historian, disk = Historian(tmp_path, 1.0, 100), threading.Event()
    insert = historian._insert
    monkeypatch.setattr(historian, "_insert", lambda *arguments: disk.wait() and insert(*arguments))
    for value in range(12_000):
        record(historian, float(value))
    assert historian.dropped >= 2000
    assert "slow" in historian.problem
    disk.set()
    historian.flush()
    assert not historian.problem
    assert 100 <= len(read_log(tmp_path).time) <= 150
    historian._connection.execute("PRAGMA max_page_count = 1")
    historian.record_event(0, "kind", "who", "x" * 10**7)
    wait_until(lambda: "full" in historian.problem)
    historian.close()


def test_kill_9_leaves_the_historian_readable(tmp_path):
    script = f"import sys, pathlib\nfrom {__name__} import *\nh = Historian(pathlib.Path(sys.argv[1]), 1.0, 10**6)\n"
    script += "for i in range(10**6):\n    record(h, float(i)); print(i, flush=True); h.flush()"
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], stdout=subprocess.PIPE, cwd=ROOT) as process:
        for _ in range(300):
            process.stdout.readline()
        process.kill()
        last = int([b"299", *process.stdout.read().split()][-1])
    (values,) = read_log(tmp_path).columns.values()
    assert values.tolist() == list(range(len(values)))
    assert len(values) >= last


def test_files_of_format_1_still_open(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    service = ServiceFile.load(tmp_path / "service.toml")
    assert load_model(tmp_path / "first").closures["q"].function.reference(np.array([[1.0]]))[0] == pytest.approx(
        1, abs=0.01
    )
    assert service_status(service)["rollback_to"] == "v1"
    assert len(read_log(tmp_path / "state").time) == 30
    checkpoint = load_checkpoint(tmp_path / "state")
    assert checkpoint.memory.states == ["h"]
    assert "measurement y is bad" in checkpoint.shed_reason
    run = Run(tmp_path, "{ at = 0, request = 2 }", 5)
    assert (run.cycles[-1].version, run.statuses[-1]) == ("v2", "1")


def test_retraining_keeps_what_the_new_data_say_nothing_of(tank):
    text = TANK + 'lab = { equals = "gain * h" }\n[parameters]\ngain = { guess = 4, min = 0 }\n'
    spec = ModelFile.parse(text + "[closures]\nq = {}")
    live = Model(spec, {"gain": 5.0}, load_model(tank / "first").closures, {"y": 0.003, "lab": 0.05}, {"gain": 0.01})
    time, feed, level = np.arange(300.0), np.tile([0.6, 1.2], 3).repeat(50), [1.0]
    for value in feed[:-1]:
        level.append(solve_ivp(lambda _, h, u=value: (u - 0.75 * h**0.6) / 10, (0, 1), level[-1:]).y[0, -1])
    noisy = level + np.random.default_rng(0).normal(0, 0.003, 300)
    model = refit(live, [Experiment.of(spec, time, {"u": feed, "y": noisy})])
    assert (model.parameters["gain"], model.parameter_sd["gain"], model.noise["lab"]) == pytest.approx((5, 0.01, 0.05))
    assert "no data for lab" in model.scores["verdict"]


def test_an_accepted_lab_result_is_recorded_at_its_sampling_time(lag):
    def enter(stand):
        if stand.rig.seconds == 20:
            stand.service.controller.laboratory.enter("assay", sampled[12], 7)
        sampled.append(stand.rig.plant.truth()["a"])

    sampled = []
    edit(lag / "plant.toml", "[outputs]", '[outputs]\nassay = { equals = "a", noise = 0.05 }')
    Run(lag, "", 25, extra="[lab.assay]", each=enter)
    assay = read_log(lag / "state")["assay"]
    assert np.flatnonzero(np.isfinite(assay)).tolist() == [12]
    assert assay[12] == sampled[12]
