"""FMUs that others' tools made, as a scenario's plant."""

import json
import sys
import zipfile

import numpy as np
import polars as pl
import pytest
from hybridloop.controller import ServiceFile
from hybridloop.models import HybridloopError, InputError
from hybridloop.simulator import Rig, Scenario
from hybridloop.workflows import run_trial

from ..support import hybridloop, manipulated, measured, need_program, service_text, write


def rig_of(plant, text=""):
    if plant == "lags":
        need_program("cc")
    return Rig(Scenario.parse(f'plant = "{plant}.fmu"\n{text}', "scenario.toml"))


def log_of(plant, text="", duration=20):
    with rig_of(plant, text) as rig:
        return rig.record(duration)


def repack(path, change):
    """`change` maps a member's name and content to new ones, or to no name."""
    with zipfile.ZipFile(path) as archive:
        members = [change(name, archive.read(name)) for name in archive.namelist()]
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members:
            if name:
                archive.writestr(name, content)


def reword(path, *changes):
    """Each change is a text that one of the FMU's files has, and its replacement."""
    for old, new in changes:
        with zipfile.ZipFile(path) as archive:
            assert any(old.encode() in archive.read(name) for name in archive.namelist()), old
        repack(path, lambda name, data, old=old, new=new: (name, data.replace(old.encode(), new.encode())))


def test_names_parameters_and_a_new_batch(fmus):
    events = '{ at = 0, set = { tau = 5 } }, { at = 2, set = { "feed.gain" = 4 } }, { at = 10, new_batch = true }'
    log = log_of("tank", f"events = [{events}]")
    assert list(log.columns)[:8] == ["feed_flow", "pumps", "shut", "tank_level", "y_1", "y_2", "status_", "full"]
    since = np.where(log.time < 10, (log.time - 2).clip(0), log.time - 10)
    assert log["tank_level"] == pytest.approx(4 - 2 * np.exp(-since / 5))
    assert log["y_1"] == pytest.approx(log.time % 10)
    assert log["full"].tolist() == (log["tank_level"] > 3).tolist()


def test_loops_lag_and_drive_whole_numbers_and_parameters(fmus):
    text = """events = [{ at = 0, set = { F = 2, pumps = 2 } }, { at = 100, set = { shut = true, push = 1 } }]
    sample_time = 0.25
    loops = { F = { variable = "feed.flow", lag = 5 }, push = { variable = "load" } }
    sensors = { step = { variable = "solver.step" } }"""
    log = log_of("tank", text, 300)
    time = log.time[:400]
    assert log["tank_level"][:400] == pytest.approx(8 - 10 * np.exp(-time / 10) + 4 * np.exp(-time / 5), abs=1e-3)
    assert (log["tank_level"][-1], log["step"][-1]) == pytest.approx((1, 0.25))


def test_a_start_value_can_have_a_sensors_name(fmus):
    log = log_of("tank", "events = [{ at = 0, set = { load = 3 } }]\n[sensors.load]", 3)
    assert log["load"].tolist() == log["y_2"].tolist() == [3, 3, 3]


def test_two_python_fmus_with_scripts_of_one_name_stay_apart(fmus):
    with rig_of("tank") as first:
        repack(fmus / "tank.fmu", lambda name, data: (name, data.replace(b"2.0, 0.0, 10.0", b"7.0, 0.0, 10.0")))
        with rig_of("tank") as second:
            assert [rig.record(200)["tank_level"][-1] for rig in (first, second)] == pytest.approx([2, 7])


def test_a_step_test_of_a_bare_fmu_keeps_whole_inputs_whole(fmus):
    assert hybridloop("simulate", "tank.fmu", "--offline", "--step-test", "--out", "log.csv") == 0
    log = pl.read_csv("log.csv")
    assert (set(log["shut"]), set(log["pumps"]), log["feed_flow"].n_unique()) == ({0, 1}, {0, 1, 2}, 7)
    assert hybridloop("simulate", "tank.fmu", "--offline", "--out", "tank.fmu") == 2
    assert hybridloop("simulate", "tank.fmu", "--port", 0, "--speed", 100, "--duration", 3, "--junit", "tank.fmu") == 2


def test_fmi_3_arrays_display_units_and_a_fixed_step_from_sources(fmus):
    text = """events = [{ at = 0, set = { "share[2]" = 0.5 } }, { at = 10, new_batch = true }]
    loops = { heater = { variable = "u[1]", unit = "degC", initial = 50 } }
    sensors = { T = { variable = "x[1]", unit = "degC" } }"""
    with rig_of("lags", text) as rig:
        log, loop = rig.record(20), rig.plant.loops["heater"]
    steps = 2 * (log.time % 10)
    assert (loop.min, loop.max) == pytest.approx((0, 100))
    assert log["T"] == pytest.approx(50 + (16.85 - 50) * 0.9**steps)
    assert log["x_2"] == pytest.approx(310 - 20 * 0.5**steps)
    assert log["root"] == pytest.approx(np.sqrt(log["T"] - 6.85), rel=1e-6)


def test_an_alias_of_an_input_is_no_second_loop(fmus):
    reword(fmus / "lags.fmu", ('start="300 310">', 'start="300 310"><Alias name="valve"/>'))
    log = log_of("lags", "loops = { u_1 = { initial = 350 }, valve_2 = { initial = 320 } }", 100)
    assert (log["x_1"][-1], log["x_2"][-1]) == pytest.approx((350, 320))


def test_a_difference_has_no_offset_and_an_inverse_unit_is_not_offered(fmus):
    inverse = '<DisplayUnit name="1/K" inverse="true"/></Unit>'
    reword(fmus / "lags.fmu", ('name="x"', 'name="x" relativeQuantity="true"'), ("</Unit>", inverse))
    assert log_of("lags", "sensors.x_1.unit = 'degC'", 1)["x_1"] == [290]
    with pytest.raises(InputError, match="does not define '1/K'"):
        rig_of("lags", "sensors.x_1.unit = '1/K'")


def test_an_fmu_that_counts_in_minutes(fmus):
    reword(fmus / "lags.fmu", ('causality="independent"', 'causality="independent" unit="min"'))
    log = log_of("lags", "sample_time = 60", 300)
    assert log["x_1"] == pytest.approx(300 - 10 * 0.81 ** np.arange(5))
    reword(fmus / "lags.fmu", ('unit="min"', 'unit="K"'))
    with pytest.raises(InputError, match="its time is in 'K'"):
        rig_of("lags")


def test_whole_inputs_get_only_values_that_they_can_take(fmus):
    with pytest.raises(InputError, match=r"'mode' would be 256.* 0\.\.255"):
        log_of("lags", "events = [{ at = 1, set = { mode = 256 } }]")
    # Mode 1, the mean of 0 and 3 over the step, would fail.
    log_of("lags", "sample_time = 0.1\nevents = [{ at = 0.3, set = { mode = 3 } }]", 1)


def test_the_ranges_of_enumerations_unsigned_numbers_and_limits_that_stand_for_none(fmus):
    items = "".join(f'<Item name="mode {value}" value="{value}"/>' for value in (1, 2, 4))
    reword(
        fmus / "lags.fmu",
        ("</TypeDefinitions>", f'<EnumerationType name="Gear">{items}</EnumerationType></TypeDefinitions>'),
        ("<UInt8", '<Enumeration name="gear" valueReference="6" causality="input" declaredType="Gear" start="1"/><UInt8'),
        ('causality="input" start="0"', 'causality="input" start="0" max="3"'),
        ('max="373.15"', 'max="1e60"'),
        ("void fmi3FreeInstance", "fmi3Status fmi3SetInt64(fmi3Instance lags, const fmi3ValueReference r[], size_t n, "
         "const fmi3Int64 v[], size_t m) { return fmi3OK; }\nvoid fmi3FreeInstance"),
        ("int fmi3SetInt64(void) { return 3; }", ""),
    )  # fmt: skip
    with rig_of("lags", "events = [{ at = 1, set = { gear = 3 } }]") as rig:
        loops = rig.plant.loops
        assert [(loops[name].min, loops[name].max) for name in ("gear", "mode")] == [(1, 4), (0, 3)]
        assert loops["u_1"].test_range == pytest.approx([273.15, 330])
        with pytest.raises(InputError, match=r"'gear' would be 3.* 1, 2, 4"):
            rig.record(2)


def test_an_early_return_is_no_whole_step(fmus):
    reword(fmus / "lags.fmu", ("*stop = lags", "*early = 1, *reached -= step / 2, *stop = lags"))
    with pytest.raises(HybridloopError, match=r"from 0 s to 0.5 s: it returned early"):
        log_of("lags")


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere a library's own functions come first anyway.")
def test_sources_keep_their_own_functions(fmus):
    own = "int nice(int a) { return a + 100; }\nvoid fmi3FreeInstance"  # The C library has one of this name.
    reword(fmus / "lags.fmu", ("void fmi3FreeInstance", own), ("start == 100", "start == nice(0)"))
    assert log_of("lags", duration=1)["x_1"] == [290]


def test_scans_that_do_not_fit_a_fixed_step(fmus):
    log = log_of("lags", "sample_time = 0.3", 6)
    assert log["x_1"] == pytest.approx(300 - 10 * 0.9 ** np.floor(log.time / 0.5 + 1e-9))
    assert log_of("tank", "communication_step = 0.125")["status_"][3] == 24


def test_a_served_fmu_is_scanned_faster_than_it_steps(fmus):
    need_program("cc")
    assert hybridloop("simulate", "lags.fmu", "--port", 0, "--speed", 10, "--duration", 3, "--out", "log.csv") == 0
    assert pl.read_csv("log.csv")["x_1"].to_list() == pytest.approx(300 - 10 * 0.81 ** np.arange(3))


MODEL = """
[inputs]
feed_flow = { min = 0, max = 5 }
y_2 = {}
[states]
level = { rate = "(2 * feed_flow + y_2 - level) / 10", initial = 2 }
[outputs]
tank_level = { equals = "level", noise = 0.01 }
assay = { equals = "level", noise = 0.01 }
"""
SCENARIO = """
plant = "tank.fmu"
duration = 50
request = 2
events = [{ at = 30, set = { load = 0.5 } }]
expect = [{ name = "holds", at = 25, that = "abs(tank_level - 3) < 0.1" }]
sensors.tank_level = { noise = 0.01 }
sensors.assay = { variable = "tank.level", every = 10, dead_time = 4, noise = 0.01 }
"""


def service_with(folder, lab):
    write(folder / "plant.toml", MODEL), write(folder / "scenario.toml", SCENARIO)
    tables = measured("tank_level") + measured("y_2") + manipulated("feed_flow")
    return write(
        folder / "service.toml", service_text(f"{tables}[controlled.tank_level]\nsetpoint = 3\n[lab.assay]\n{lab}")
    )


@pytest.mark.parametrize("lab", ['node = "i=1"\ndelay = 4', 'node = "i=1"\ntime_node = "i=2"', ""])
def test_a_trial_feeds_forward_and_hands_samples_to_the_lab(fmus, lab, monkeypatch):
    from hybridloop.controller.engine import Engine

    ages, step = [], Engine.step
    monkeypatch.setattr(
        Engine, "step", lambda self, request: ages.extend(r.age for r in request.lab) or step(self, request)
    )
    trace = run_trial(ServiceFile.load(service_with(fmus, lab)), Scenario.open("scenario.toml"))
    series = trace.series()
    assert ages == [4] * 5
    assert [outcome.passed for outcome in trace.outcomes] == [True]
    assert series["feed_flow"][-1] == pytest.approx(1.25, abs=0.1)
    error = trace.figures(whole_run=True)["integrated_error"]["tank_level"]
    assert error == pytest.approx(np.abs(series["true.tank_level"] - 3).sum())


def test_acceptance_over_opc_ua(fmus, capsys, monkeypatch):
    from hybridloop.controller.decisions.laboratory import Laboratory

    ages, enter = [], Laboratory.enter
    monkeypatch.setattr(Laboratory, "enter", lambda self, *result: ages.append(result[2]) or enter(self, *result))
    service = service_with(fmus, 'node = "i=1"\ntime_node = "i=2"')
    assert hybridloop("accept", service, "scenario.toml", "--json") == 0
    assert [outcome["passed"] for outcome in json.loads(capsys.readouterr().out)["expectations"]] == [True, True]
    assert ages == pytest.approx([4] * 5, abs=1e-3)


@pytest.mark.parametrize(
    ("plant", "text", "message"),
    [
        ("tank", "[sensors.L]\nvariable = 'tank.levl'", r"line 2: sensors.L: .* Did you mean 'tank.level'"),
        ("tank", "[loops.feedflow]", "Did you mean 'feed_flow'"),
        ("tank", "[loops.'feed.flow']", "Call it feed_flow"),
        ("tank", "[loops.L]\nvariable = 'tank.level'", "neither an input"),
        ("tank", "[loops.feed_flow]\n[loops.F]\nvariable = 'feed.flow'", "two loops drive the same"),
        ("tank", "[sensors.full]\nvariable = 'tank.level'", "both 'tank.level' and 'full' would be called full"),
        ("tank", "[sensors.tank_level]\nunit = 'mm'", "does not define 'mm'"),
        ("tank", "events = [{ at = 1, set = { tau = 3 } }]", "fixes this at its start"),
        ("tank", "events = [{ at = 0, set = { tank_level = 3 } }]", "only reads 'tank.level'"),
        ("tank", "events = [{ at = 1, set = { load = 3 } }]\n[sensors.load]", "Give the sensor another name"),
        ("tank", "events = [{ at = 1, set = { lood = 3 } }]", "Did you mean 'load'"),
        ("lags", "events = [{ at = 1, set = { share_1 = -1 } }]", r"found -1; the FMU takes a value in 0\.\.inf"),
        ("lags", "loops.u_1 = { min = 0, max = 100 }", r"outside the plant's \(273.15\.\.373.15\)"),
        ("none", "", "no such file"),
    ],
)
def test_a_wrong_scenario(fmus, plant, text, message):
    with pytest.raises(InputError, match=message):
        rig_of(plant, text)


@pytest.mark.parametrize(
    ("plant", "change", "message"),
    [
        ("tank", "burst = 1", "failed in the step from 3 s to 4 s.*the tank has burst"),
        ("lags", "mode = 1", "failed in the step from 3 s to 3.5 s.*It says: the heater is dry"),
        ("lags", "mode = 2", "asks to end the simulation"),
        ("lags", "u_1 = 274, share_1 = 1", r"at 4 s the FMU's 'root' is nan.*u_1 = 274"),
    ],
)
def test_a_failing_fmu_says_when_and_why(fmus, plant, change, message):
    with pytest.raises(HybridloopError, match=message):
        rig_of(plant, f"events = [{{ at = 3, set = {{ {change} }} }}]").record(10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda name, data: (None if ".so" in name or "sources" in name else name, data),
            "no binary .* only for win64",
        ),
        (lambda name, data: (name, data.replace(b"<CoSimulation", b"<ModelExchange")), "for model exchange only"),
        (lambda name, data: (name, data[:300] if name.endswith(".xml") else data), "xml cannot be read"),
        (lambda name, data: (f"tank/{name}", data), "no modelDescription.xml at its top"),
        (lambda name, data: (name, b"junk" if name.endswith(".so") else data), "could not be started.*shared library"),
    ],
)
def test_an_unusable_fmu(fmus, change, message):
    repack(fmus / "tank.fmu", change)
    with pytest.raises(HybridloopError, match=message):
        rig_of("tank")
    assert fmus.samefile(".")


def test_a_damaged_archive_and_a_missing_extra(fmus, monkeypatch):
    content = (fmus / "tank.fmu").read_bytes()
    for damaged, message in ((content[:-100], "not a zip archive"), (content.replace(b"burst", b"first"), "damaged")):
        (fmus / "tank.fmu").write_bytes(damaged)
        with pytest.raises(InputError, match=message):
            rig_of("tank")
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(HybridloopError, match=r"hybridloop\[fmu\]"):
        rig_of("tank")
