"""Drafts of simulated plants. SciPy makes their responses, so nothing here shares the product's arithmetic."""

import json

import numpy as np
import pytest
from hybridloop.controller import ServiceFile
from hybridloop.identification import Options, draft, identify
from hybridloop.identification.drafting import search
from hybridloop.identification.drafting.naming import bare_model
from hybridloop.identification.numerics.sensors import Sensors
from hybridloop.models import Experiment, InputError, ModelFile, predict
from hybridloop.models.compression import is_held
from scipy import signal

from ..support import hybridloop, model_of, write_log

ROWS = 600


def steps(seed, hold=15, rows=ROWS):
    return np.random.default_rng(seed).uniform(-1, 1, rows // hold + 1).repeat(hold)[:rows]


def noise(sd, seed=99, rows=ROWS):
    return np.random.default_rng(seed).normal(0, sd, rows)


def through(u, numerator, denominator, delay=0):
    """From rest at zero."""
    top, bottom, _ = signal.cont2discrete((numerator, denominator), 1)
    return signal.lfilter(top[0], bottom, np.append(np.full(delay, u[0]), u)[: len(u)])


def drafted(*logs, time=None, **options):
    names = list(logs[0])
    spec, _ = bare_model([n for n in names if n[0] == "u"], [n for n in names if n[0] == "y"])
    runs = [Experiment.of(spec, np.arange(len(log["y"])) if time is None else time, log) for log in logs]
    return draft(spec, runs, **options)


def at_guesses(spec):
    """The drafted file with its parameters as constants."""
    head, _, rest = spec.text.partition("\n[parameters]")
    values = "".join(f"{name} = {table.guess!r}\n" for name, table in spec.parameters.items())
    return model_of(head + values + rest[rest.index("\n[inputs]") :])


def warned(found, words):
    return any(words in warning for warning in found.warnings)


def test_gains_lags_and_dead_times_of_two_outputs_are_found_and_an_idle_input_is_left_out():
    u1, u2, u3 = steps(1), steps(2, 11), steps(3)
    y = 50 + through(u1, [2], [12, 1], 7) + through(u2, [-1], [3, 1], 2) + noise(0.05)
    y2 = through(u2, [4], [25, 10, 1]) + noise(0.05, 5)
    found = drafted({"u1": u1, "u2": u2, "u3": u3, "y": y, "y2": y2})
    assert {(r.output, r.input): (r.gain, *r.lags, r.dead_time) for r in found.responses} == {
        ("y", "u1"): pytest.approx((2, 12, 7), rel=0.06),
        ("y", "u2"): pytest.approx((-1, 3, 2), rel=0.1),
        ("y2", "u2"): pytest.approx((4, 5, 5, 0), rel=0.06),
    }
    assert (len(found.spec.states), found.spec.closures, found.warnings) == (4, {}, [])


@pytest.mark.parametrize(
    ("numerator", "denominator", "delay", "form"),
    [
        ([0.05], [1, 0], 4, "an integrator"),
        ([0.05], [8, 1, 0], 0, "a lag and an integrator"),
        ([-0.3, 0.05], [4, 1, 0], 0, "a lag and an integrator"),
        ([-18, 2], [40, 14, 1], 0, "2 lags"),
        ([1.5], [16, 1.6, 1], 3, "an oscillation"),
        ([-9, 1.5], [16, 2.4, 1], 0, "an oscillation"),
        ([1], [64, 48, 12, 1], 0, "3 lags"),
    ],
)
def test_the_written_file_predicts_another_run(numerator, denominator, delay, form):
    def plant(u):
        return 10 + through(u, numerator, denominator, delay)

    found = drafted({"u": 3 + steps(1), "y": plant(steps(1)) + noise(0.02)})
    assert [response.form for response in found.responses] == [form]
    assert found.responses[0].gain == pytest.approx(numerator[-1], rel=0.05)
    assert (found.responses[0].lead < -1) == (numerator[0] < 0)
    u = np.append(np.zeros(20), steps(7, rows=150))
    run = Experiment.of(found.spec, np.arange(len(u)), {"u": 3 + u, "y": plant(u)})
    assert np.std(predict(at_guesses(found.spec), run)["y"] - plant(u)) < 0.06 * np.std(plant(u))


def test_of_two_inputs_that_move_together_one_is_kept():
    u = steps(1)
    found = drafted({"u1": u, "u2": u + noise(0.01, 4), "y": through(u, [2], [8, 1]) + noise(0.1)})
    assert [response.gain for response in found.responses] == [pytest.approx(2, rel=0.05)]
    assert warned(found, "move together with u1, u2")


def wandering(seed, sd=1, lag=5):
    return through(noise(sd, seed), [1], [lag, 1])


def weak_and_collinear(seed):
    inputs = {f"u{i}": wandering(seed) + wandering(seed + 1 + i, 0.7) for i in range(8)}
    return inputs, through(sum(inputs.values()) / 8, [1], [8, 1])


def test_weak_collinear_inputs_are_all_kept_and_identify_leaves_their_gains_shrunk(monkeypatch):
    inputs, y = weak_and_collinear(80)
    log = {**inputs, "y": y + wandering(95, 0.5, 20) + noise(0.01)}
    found = drafted(log)
    monkeypatch.setattr(search._Search, "stands", lambda *_: False)
    selected = drafted(log)

    def error(spec):
        model = identify(spec, [Experiment.of(spec, np.arange(ROWS), log)], Options(jobs=1)).model
        inputs, y = weak_and_collinear(500)
        return np.std(predict(model, Experiment.of(spec, np.arange(ROWS), {**inputs, "y": y}))["y"] - y)

    assert error(found.spec) < 0.7 * error(selected.spec)
    assert {f"K_y_{name}" for name in inputs} <= found.spec.constants.keys()
    assert set(found.spec.parameters) == {"tau_y", "scale_y", "y_0"}
    assert warned(found, "shrunk")
    service = ServiceFile.parse(found.service_text("bundle"))
    assert set(service.manipulated) == {response.input for response in selected.responses} < set(inputs)


@pytest.mark.parametrize("seed", range(3))
def test_many_idle_inputs_together_are_not_fitted_to_a_drift(seed):
    inputs = {f"u{i}": wandering(10 * seed + i, lag=20) for i in range(5)}
    with pytest.raises(InputError, match="no input predicts y"):
        drafted({**inputs, "y": wandering(999 + seed, lag=40)})


@pytest.mark.parametrize(("sign", "limits"), [(1, (-np.inf, 0.6)), (-1, (-0.6, np.inf))])
def test_a_saturated_sensor_gets_its_limit_and_neither_a_curve_nor_a_smaller_gain(sign, limits):
    u = steps(1)
    found = drafted({"u": u, "y": sign * np.minimum(through(u, [2], [8, 1]) + noise(0.02), 0.6)})
    assert (found.spec.outputs["y"].min, found.spec.outputs["y"].max, found.spec.closures) == (*limits, {})
    assert [(r.gain, *r.lags) for r in found.responses] == [pytest.approx((2 * sign, 8), rel=0.03)]


def test_a_clean_signal_that_settles_is_not_called_saturated():
    u = np.sign(steps(1, 60))
    assert drafted({"u": u, "y": through(u, [2], [4, 1]).round(4)}).spec.outputs["y"].max == np.inf


def test_inputs_that_were_stepped_one_after_another_are_all_found():
    inputs = {f"u{i}": np.where(np.arange(ROWS) // 120 == i, np.sign(steps(i)), 0) for i in range(5)}
    y = sum(through(u, [1 + i], [5, 1]) for i, u in enumerate(inputs.values())) + noise(0.1)
    assert sorted(r.gain for r in drafted({**inputs, "y": y}).responses) == pytest.approx([1, 2, 3, 4, 5], rel=0.08)


@pytest.mark.parametrize("seed", range(3))
def test_a_drifting_disturbance_is_not_blamed_on_an_input(seed):
    u1, u2 = steps(seed), steps(seed + 10, 40)
    y = through(u1, [2], [6, 1], 3) + through(noise(2, seed), [1], [40, 1]) + noise(0.02)
    found = drafted({"u1": u1, "u2": u2, "y": y})
    (response,) = found.responses
    assert response.input == "u1"
    assert abs(response.gain - 2) < 3 * response.gain_sd < 1


def test_a_rare_lab_output_is_drafted_and_goes_to_the_lab_table():
    u = steps(1, 25)
    y = np.where(np.arange(ROWS) % 13 == 0, through(u, [3], [20, 1], 5) + noise(0.03), np.nan)
    found = drafted({"u": u, "y": y})
    assert [(r.gain, *r.lags, r.dead_time) for r in found.responses] == [pytest.approx((3, 20, 5), rel=0.2)]
    assert list(ServiceFile.parse(found.service_text("bundle")).lab) == ["y"]


@pytest.mark.parametrize("setpoints", [steps(1, 40), np.zeros(ROWS)], ids=["stepped", "fixed"])
def test_feedback_is_pointed_out_and_never_taken_for_a_late_column(setpoints):
    u, y, upset, state, total = np.zeros(ROWS), np.zeros(ROWS), through(noise(0.5), [1], [10, 1]), 0, 0
    for row in range(ROWS):
        y[row] = state + upset[row]
        total += setpoints[row] - y[row]
        u[row] = setpoints[row] - y[row] + 0.1 * total
        state += (1 - np.exp(-1 / 8)) * (2 * u[row] - state)
    found = drafted({"u": u, "y": y})
    assert warned(found, "closed-loop")
    assert found.spec.inputs["u"].log_shift == 0


def test_a_column_that_is_logged_late_gets_a_log_shift():
    u = steps(1, 4)
    found = drafted(
        {"u": np.append(u[0], u[:-1]), "y": through(u, [2], [3, 1]) + noise(0.02)}, time=5 * np.arange(ROWS)
    )
    assert found.spec.inputs["u"].log_shift == -5
    assert [(r.gain, *r.lags, r.dead_time) for r in found.responses] == [pytest.approx((2, 15, 0), rel=0.03)]


@pytest.mark.parametrize("place", ["input", "output"])
def test_a_nonlinearity_gets_a_closure_in_its_place(place):
    u = steps(1)
    y = through(np.exp(u), [1], [8, 1]) if place == "input" else np.exp(1.5 * through(u, [1], [8, 1]))
    found = drafted({"u": u, "y": y + noise(0.01)})
    assert ("y_u_curve" if place == "input" else "y_curve") in found.spec.closures


@pytest.mark.parametrize(("of_input", "of_output", "of_time"), [(1e-9, 1e9, 1e-3), (1e7, 1e-12, 1e4)])
def test_units_do_not_matter(of_input, of_output, of_time):
    u = steps(1)
    y = 1000 + through(u, [2], [12, 1], 7) + noise(0.02)
    found = drafted({"u": (u + 500) * of_input, "y": y * of_output}, time=np.arange(ROWS) * of_time)
    run = Experiment.of(
        found.spec, np.arange(200) * of_time, {"u": (u[:200] + 500) * of_input, "y": y[:200] * of_output}
    )
    assert len(found.spec.states) == 1
    assert np.abs(predict(at_guesses(found.spec), run)["y"] / of_output - y[:200]).max() < 0.1


def test_irregular_times_and_several_logs():
    spec, _ = bare_model(["u"], ["y"])
    runs = []
    for seed in range(3):
        u = steps(seed, 60, 1000)
        kept = np.flatnonzero((np.random.default_rng(seed).random(1000) < 0.25) | (np.arange(1000) % 60 == 0))
        y = through(u, [2], [30, 1], 12) + seed * np.exp(-np.arange(1000) / 30) + noise(0.02, seed, 1000)
        runs.append(Experiment.of(spec, kept, {"u": u[kept], "y": y[kept]}))
    found = [(r.gain, *r.lags, r.dead_time) for r in draft(spec, runs).responses]
    assert found == [pytest.approx((2, 30, 12), rel=0.05)]


def test_a_long_log_is_averaged():
    u = steps(1, 300, 20_000)
    found = drafted({"u": u, "y": through(u, [2], [100, 1], 40) + noise(0.2, rows=20_000)})
    assert [(r.gain, *r.lags, r.dead_time) for r in found.responses] == [pytest.approx((2, 100, 40), rel=0.05)]


@pytest.mark.parametrize(
    ("u", "y", "words"),
    [
        (np.ones(ROWS), noise(1), "no input moves"),
        (steps(1), np.full(ROWS, 0.1), "y is 0.1 throughout"),
        (steps(1)[:9], noise(1)[:9], "y has 9 samples"),
        (steps(1), noise(1), "no input predicts y"),
    ],
)
def test_logs_that_show_nothing_are_refused(u, y, words):
    with pytest.raises(InputError, match=words):
        drafted({"u": u, "y": y})


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--input", "u"], "needs an --input, and an --output"),
        (["--input", "u", "--output", "u"], "'u' is given twice"),
        (["--input", "uu", "--output", "y"], "no column 'uu'"),
        (["--input", "u", "--output", "y", "--map", "z=y"], "'z' is no input or output"),
        (["--input", "u", "--output", "y", "--range", "y=0..1"], "'y' is no input of"),
        (["--input", "u", "--output", "y", "--range", "u=1..0"], "the smaller number first"),
        (["--input", "u", "--output", "y", "--late", "u=60"], "'u' is no output of"),
        (["--input", "u", "--output", "y", "--late", "y=-1"], "zero or more"),
        (["--input", "u", "--output", "y", "--service", "log.csv"], "never replaced"),
        (["--input", "u", "--output", "y", "--service", "m.toml"], "the same file"),
    ],
)
def test_bad_flags_are_explained(tmp_path, monkeypatch, capsys, flags, words):
    monkeypatch.chdir(tmp_path)
    write_log("log.csv", time=np.arange(ROWS), u=steps(1), y=noise(1))
    assert hybridloop("draft", "log.csv", "--out", "m.toml", *flags) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "m.toml").exists()


def test_odd_columns_go_from_a_log_to_a_closed_loop(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    u, d = steps(1, rows=300), steps(2, 11, 300)
    y = 80 + through(u, [2], [10, 1], 3) + through(d, [1], [10, 1]) + noise(0.02, rows=300)
    columns = {"10FC-1.SP [kg/h]": 40 + u, "max": 7 + d, 'Tür "A"\\B': y, "lab %": through(u, [1], [5, 1])}
    write_log("log.csv", time=np.arange(300), **columns)
    flags = [part for pair in zip(("--input", "--disturbance", "--output", "--inferred"), columns) for part in pair]
    flags += ["--time-unit", "min", "--service", "unit/service.toml", "--json"]
    assert hybridloop("draft", "log.csv", "--out", "m.toml", *flags) == 0
    bundle = json.loads(capsys.readouterr().out)["bundle"]
    spec, service = ModelFile.load("m.toml"), ServiceFile.load("unit/service.toml")
    for file, kind in ((spec, "model"), (service, "service")):
        schema = file.resolve(file.text.partition("\n")[0].removeprefix("#:schema "))
        assert json.loads(schema.read_text())["title"] == f"hybridloop {kind} file"
    assert (spec.time_unit, spec.inputs["tag_10FC_1_SP"].unit, spec.outputs["lab"].inferred) == ("min", "kg/h", True)
    assert (list(service.manipulated), service.sample_time) == (["tag_10FC_1_SP"], 60)
    assert 30 * 60 <= service.horizon <= 40 * 60
    assert hybridloop("identify", "m.toml", "log.csv", "--out", bundle, "--jobs", 1, "--json") == 0
    assert json.loads(capsys.readouterr().out)["validation_rmse"]["Tür_A_B"] < 0.03
    assert hybridloop("check", "unit/service.toml", "--offline") == 0
    assert hybridloop("trial", "unit/service.toml", "--out", "trial.csv") == 0
    trial = np.genfromtxt("trial.csv", delimiter=",", names=True, encoding="utf-8", deletechars="")
    assert trial["mode"][-1] == 2
    assert trial["Tür_A_B"][-10:].mean() == pytest.approx(service.controlled["Tür_A_B"].setpoint, abs=0.05)


def test_each_loop_gets_its_own_pace_and_a_slow_cross_effect_sets_none():
    rows = 7000  # enough to be averaged
    u1, u2 = steps(1, 40, rows), steps(2, 90, rows)
    quick = through(u1, [1], [8, 1]) + noise(0.01, rows=rows)
    slow = through(u2, [1], [40, 1], 20) + through(u1, [2], [900, 1]) + noise(0.01, 7, rows)
    service = ServiceFile.parse(drafted({"u1": u1, "u2": u2, "y": quick, "y2": slow}).service_text("bundle"))
    assert (service.sample_time, list(service.measured)) == (1, ["y", "y2"])
    assert service.horizon == pytest.approx(3 * 40 + 20, rel=0.1)
    slowness = (40 + 20) / 4 / service.nmpc.response_time
    assert service.manipulated["u2"].move_weight == pytest.approx(slowness**2, rel=0.2)
    assert service.controlled["y2"].weight == pytest.approx(slowness**-2, rel=0.2)
    assert (service.manipulated["u1"].move_weight, service.controlled["y"].weight) == (1, 1)


def test_a_held_analyser_counts_once_a_result_and_a_ramping_loop_keeps_its_pace():
    u = np.convolve(steps(1, 60), np.ones(40) / 40, "same")
    found = drafted({"u": u, "y": (through(u, [1], [5, 1]) + noise(0.05))[::4].repeat(4)})
    service = ServiceFile.parse(found.service_text("bundle"))
    assert service.measured["y"].on_change
    assert service.manipulated["u"].max_move <= 1.001 * np.abs(np.diff(u)).max() * service.sample_time


def test_a_sensor_that_mostly_rests_at_its_limit_is_no_analyser():
    assert not is_held((steps(1) + noise(0.01)).clip(0.5))


def test_the_noise_of_a_held_analyser_is_that_of_its_results():
    spec = model_of('[states]\nx = { rate = "-x" }\n[outputs]\ny = { equals = "x" }').spec
    run = Experiment.of(spec, np.arange(5 * ROWS), {"y": noise(0.5).repeat(5)})
    assert Sensors.of(spec, [run]).noise == pytest.approx([0.5], rel=0.1)


def test_a_soft_sensor_alone_publishes_its_quality_and_is_not_described_as_a_controller(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    u = steps(1, rows=200)
    write_log("log.csv", time=720 * np.arange(200), u=u, lab=through(u, [1], [10, 1]) + noise(0.01, rows=200))
    flags = ["--disturbance", "u", "--inferred", "lab", "--service", "s.toml"]
    assert hybridloop("draft", "log.csv", "--out", "m.toml", *flags) == 0
    service, printed = ServiceFile.load("s.toml"), capsys.readouterr().out
    published = service.publish["lab"]
    assert (published.sd_node, published.quality_node) == ("ns=2;s=lab.sd", "ns=2;s=lab.quality")
    assert not any(word in service.text + printed for word in ("max_move", "feed-forward", "e+03"))
    assert ServiceFile.parse(service.text.replace("# [http]", "[http]")).http and not service.http
    (tmp_path / "m.toml").write_text("# Warning: a <doubt>\n" + (tmp_path / "m.toml").read_text())
    assert hybridloop("identify", "m.toml", "log.csv", "--out", "m.bundle", "--jobs", 1) == 0
    top = (tmp_path / "m.bundle" / "report.html").read_text().partition("<h2>On held-out data")[0]
    assert all(text in top for text in ("is for control", "The soft sensor for lab", "warns: a &lt;doubt&gt;"))


def test_stated_ranges_and_late_results_reach_both_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u = steps(1)
    lab = np.where(np.arange(ROWS) % 12, np.nan, through(u, [1], [10, 1], 9))
    write_log("log.csv", time=np.arange(ROWS), u=u, lab=lab)
    flags = ["--input", "u", "--inferred", "lab", "--range", "u=-3..5", "--late", "lab=540", "--time-unit", "min"]
    assert hybridloop("draft", "log.csv", "--out", "m.toml", "--service", "s.toml", *flags) == 0
    spec, service = ModelFile.load("m.toml"), ServiceFile.load("s.toml")
    assert service.limits("u", spec) == (-3, 5)
    assert (spec.outputs["lab"].log_shift, service.lab["lab"].delay) == (-9, 540)
    assert "delay(" not in spec.text
