"""Exported FMUs, run by FMPy beside `predict`, and as a scenario's plant."""

import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from hybridloop.models import Experiment, HybridloopError, load_model, predict
from hybridloop.simulator import Rig, Scenario

from ..support import ROOT, hybridloop, need_program, write
from .test_fmu_plant import repack

EVERYTHING = r"""
name = "<&\"*/ secret \u0001 %s"
time_unit = "min"
[constants]
secret_gain = 2.0
pipe = 0.41
[inputs]
u = { min = 0, max = 4, dead_time = 0.13, unit = "m³/h" }
v = { unit = "<secret>" }
[states]
a = { rate = "secret_gain * u - flow + 0.3 * delay(v, pipe) + sin(time)", initial = 1, min = 0 }
fast = { rate = "1e5 * (a - fast)", initial = 0 }
tank = { rate = "a", initial = 0, max = 3 }
[algebraics]
flow = { residual = "flow + flow^3 - a - 0.1", min = 0 }
[outputs]
y = { equals = "fast + v" }
late = { equals = "flow + u + time", dead_time = 0.77 }
"""
STATIC = '[inputs]\nu = { dead_time = 20 }\n[outputs]\ny = { equals = "2 * u", dead_time = 12.5 }'
THERMOSTAT = '[states]\nT = { rate = "where(T < 1, 0.1, 0) - 0.02 * T", initial = 0 }'


def exported(source, out):
    need_program("cc")
    assert hybridloop("export", source, "--out", out) == 0
    return out


@pytest.fixture(scope="module")
def everything(tmp_path_factory):
    folder = tmp_path_factory.mktemp("everything")
    exported(write(folder / "plant.toml", EVERYTHING), folder / "plant.fmu")
    return folder


def assert_agrees_with_predict(source, fmu, step, tolerance=1e-6):
    assert validate_fmu(str(fmu)) == []
    model, random, seconds = load_model(source), np.random.default_rng(0), step * np.arange(61.0)
    spec = model.spec
    inputs = {name: table.start * random.uniform(0.5, 1, 61).repeat(2)[:61] for name, table in spec.inputs.items()}
    expected = predict(model, Experiment.of(spec, seconds / spec.seconds, inputs), warmup=0)
    description, folder = fmpy.read_model_description(fmu), fmpy.extract(fmu, fmu.parent / "unpacked")
    references = {variable.name: variable.valueReference for variable in description.modelVariables}
    slave, rows = fmpy.instantiate_fmu(folder, description), []
    slave.setupExperiment(startTime=1000)
    slave.enterInitializationMode()
    for row, moment in enumerate(seconds):
        slave.setReal([references[name] for name in inputs], [values[row] for values in inputs.values()])
        if not row:
            slave.exitInitializationMode()
        rows.append(slave.getReal([references[name] for name in spec.reported]))
        slave.doStep(1000 + moment, step)
    slave.freeInstance()
    for name, values in zip(spec.reported, np.transpose(rows)):
        assert values == pytest.approx(expected[name], abs=tolerance * np.abs(expected[name]).max()), name


@pytest.mark.parametrize("step", [7, 0.6])
def test_dead_times_the_time_limits_and_an_implicit_algebraic(everything, step):
    assert_agrees_with_predict(everything / "plant.toml", everything / "plant.fmu", step)


@pytest.mark.parametrize("text", [STATIC, THERMOSTAT])
def test_models_without_states_or_without_inputs_and_outputs(tmp_path, text):
    source = write(tmp_path / "plant.toml", text)
    assert_agrees_with_predict(source, exported(source, tmp_path / "plant.fmu"), 5)


def test_an_implicit_algebraic_of_the_first_state_and_the_second_input(tmp_path):
    text = """inputs = { u = {}, v = {} }
    states.x = { rate = "u - z", initial = 1 }
    algebraics.z = { residual = "z + z^3 - x - v" }"""
    source = write(tmp_path / "plant.toml", text)
    assert_agrees_with_predict(source, exported(source, tmp_path / "plant.fmu"), 1)


def test_dead_times_stay_exact_on_a_clock_that_counts_from_1970(tmp_path):
    text = '[inputs]\nu = { dead_time = 0.3 }\n[outputs]\ny = { equals = "u", dead_time = 0.2 }'
    fmu = exported(write(tmp_path / "plant.toml", text), tmp_path / "plant.fmu")
    slave = fmpy.instantiate_fmu(fmpy.extract(fmu, tmp_path / "unpacked"), fmpy.read_model_description(fmu))
    slave.setupExperiment(startTime=1.7e9)
    slave.enterInitializationMode()
    slave.exitInitializationMode()
    for count in range(1, 200):
        slave.setReal([0], [count])
        assert slave.getReal([1]) == [max(count - 50, 1)]
        slave.doStep(1.7e9 + (count - 1) * 0.01, 0.01)
    # A caller may bridge the gap between two roundings of one moment.
    slave.doStep(np.nextafter(1.7e9 + 1.99, np.inf), 1e-7)
    slave.freeInstance()


def test_a_bundle_with_a_closure(tmp_path):
    bundle = next(path.parent for path in sorted((ROOT / "tests/fixtures/format-1").rglob("*.onnx")))
    assert load_model(bundle).closures
    assert_agrees_with_predict(bundle, exported(bundle, tmp_path / "plant.fmu"), 2)


def test_the_users_text_is_in_the_description_alone(everything):
    description = fmpy.read_model_description(everything / "plant.fmu")
    assert description.modelName == '<&"*/ secret   %s'
    assert [variable.unit for variable in description.modelVariables[:2]] == ["m³/h", "<secret>"]
    with zipfile.ZipFile(everything / "plant.fmu") as archive:
        assert [name for name in archive.namelist() if b"secret" in archive.read(name)] == ["modelDescription.xml"]


@pytest.mark.parametrize("from_sources", [False, True])
def test_the_round_trip_as_a_plant(everything, fmus, from_sources):
    (fmus / "plant.fmu").write_bytes((everything / "plant.fmu").read_bytes())
    if from_sources:
        repack(fmus / "plant.fmu", lambda name, data: (None if name.startswith("binaries") else name, data))
    text = """sample_time = 5
    step_hold = 30
    loops = { u = { lag = 4 }, v = { initial = 2 } }
    events = [{ at = 0, set = { pipe = 0.2 } }, { at = 100, set = { secret_gain = 1 } }]"""
    logs = []
    for plant in (everything / "plant.toml", "plant.fmu"):
        with Rig(Scenario.parse(f'plant = "{plant}"\n{text}'), step_test=True) as rig:
            logs.append(rig.record(300))
    assert logs[1]["true.y"] == pytest.approx(logs[0]["true.y"], rel=1e-5)
    assert logs[1]["true.late"] == pytest.approx(logs[0]["true.late"], rel=1e-5)


def test_a_model_that_runs_away_says_so(fmus):
    exported(write(fmus / "plant.toml", '[states]\nx = { rate = "-1 / sqrt(x)", initial = 2 }'), "plant.fmu")
    with pytest.raises(HybridloopError, match=r"from 1 s to 2 s.*cannot be integrated after 1 s"):
        Rig(Scenario.open("plant.fmu")).record(5)


def test_a_refused_export_changes_nothing(fmus, monkeypatch, capsys):
    source, old = write(fmus / "model.fmu", STATIC), (fmus / "tank.fmu").read_bytes()
    assert hybridloop("export", source, "--out", source) == 2
    assert hybridloop("export", source, "--out", "plant.zip") == 2
    monkeypatch.setenv("CC", "false")
    assert hybridloop("export", source, "--out", "tank.fmu") == 1
    assert "could not build the FMU" in capsys.readouterr().err
    assert (source.read_text(), (fmus / "tank.fmu").read_bytes()) == (STATIC, old)
