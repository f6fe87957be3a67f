import json
import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hybridloop.identification import Options, estimate_profiles, identify, select_inputs, train_closures
from hybridloop.identification.numerics.banded import Chain
from hybridloop.models import Experiment, HybridloopError, ModelFile, load_model, predict

from ..support import hybridloop, model_of, write, write_log

TANK = """
[inputs]
u = { min = 0, max = 2 }
[states]
h = { rate = "(u - q) / 10", min = 0, max = 9, initial = 1 }
[outputs]
y = { equals = "h" }
[closures]
q = {}
"""
LAW = '[algebraics]\nq = { equals = "0.8 * h^0.7" }\n'


def truth_of(text, law=LAW):
    return text.partition("[closures]")[0] + law


def run_of(truth, seed=0, rows=300, noise=0.01, time=None, inputs=None):
    random, model = np.random.default_rng(seed), model_of(truth)
    time = np.arange(float(rows)) if time is None else time
    inputs = {name: np.repeat(random.uniform(0.3, 1.7, rows // 20), 20) for name in model.spec.inputs} | (inputs or {})
    clean = predict(model, Experiment.of(model.spec, time, inputs), 0)
    noisy = {name: clean[name] + noise * random.standard_normal(rows) for name in model.spec.outputs}
    return Experiment.of(model.spec, time, inputs | noisy, f"run {seed}"), clean


def fitted(text, runs, **options):
    return identify(ModelFile.parse(text), runs, Options(**{"jobs": 1} | options))


def error_on_new_inputs(model, truth, name="y"):
    run, clean = run_of(truth, seed=99, noise=0)
    return np.sqrt(np.mean((predict(model, run)[name] - clean[name]) ** 2))


@pytest.fixture(scope="module")
def tank():
    return fitted(TANK, [run_of(truth_of(TANK))[0]])


def test_the_law_is_learned_from_levels_alone(tank):
    closure = tank.model.closures["q"]
    levels = np.linspace(closure.low[0], closure.high[0], 20)
    assert closure.inputs == ("h",)
    np.testing.assert_allclose(closure.function.reference(levels[:, None]), 0.8 * levels**0.7, atol=0.02)
    assert tank.model.noise["y"] == pytest.approx(0.01, rel=0.2)
    assert tank.model.scores["verdict"].startswith("Good")


def test_a_closure_stays_bounded_far_outside_its_range(tank):
    assert np.abs(tank.model.closures["q"].function.reference(np.array([[-1e9], [1e9]]))).max() < 5


def test_profile_uncertainty_is_honest(tank):
    _, clean = run_of(truth_of(TANK))
    inside = np.abs(tank.profiles.values[:, 0] - clean["q"]) < 2 * tank.profiles.sd[:, 0]
    assert inside.mean() > 0.88
    assert np.median(tank.profiles.sd) < 0.05


def test_the_weight_from_the_data_beats_much_larger_and_smaller_ones(tank):
    spec, (run, clean) = ModelFile.parse(TANK), run_of(truth_of(TANK))
    chosen = tank.profiles.weights["q"]
    errors = [
        np.std(estimate_profiles(spec, [run], weights={"q": chosen * f}).values[:, 0] - clean["q"])
        for f in (0.01, 1, 100)
    ]
    assert errors[1] < 0.7 * min(errors[0], errors[2])


def test_the_banded_solver_agrees_with_dense_least_squares():
    random, rows, size = np.random.default_rng(0), 7, 3
    shapes = [
        (rows, 2, size),
        (rows, 2, 2),
        (rows - 1, size, size),
        (rows - 1, size, size),
        (rows - 1, size, 2),
        (rows, size),
        (2,),
    ]
    chain = Chain(*(random.standard_normal(shape) for shape in shapes))
    residuals = [random.standard_normal(shape) for shape in [(rows, 2), (rows - 1, size), (rows, size), (2,)]]

    def jacobian_times(vector):
        path, shared = vector[:-2].reshape(rows, size, 1), vector[-2:]
        link = (chain.behind @ path[:-1] + chain.ahead @ path[1:])[..., 0] + chain.link_shared @ shared
        local = (chain.local @ path)[..., 0] + chain.local_shared @ shared
        return np.concatenate(
            [np.ravel(part) for part in (local, link, chain.own * path[..., 0], chain.shared * shared)]
        )

    dense = np.array([jacobian_times(unit) for unit in np.eye(rows * size + 2)]).T
    chain.factorise(np.zeros((rows, size)))
    step, shift = chain.step(residuals, (np.full(2, -np.inf), np.full(2, np.inf)))
    expected = np.linalg.lstsq(dense, -np.concatenate([part.ravel() for part in residuals]))[0]
    np.testing.assert_allclose(np.append(step, shift), expected, atol=1e-8)
    covariance = np.linalg.inv(dense[:, :-2].T @ dense[:, :-2])
    same, following = chain.covariances()
    np.testing.assert_allclose([same[2], following[2]], [covariance[6:9, 6:9], covariance[6:9, 9:12]], atol=1e-9)


@pytest.mark.parametrize("shape", ["linear", "constant"])
@pytest.mark.parametrize("regulariser", ["differential-l2", "differential-l1", "absolute-l2", "absolute-l1"])
def test_every_regulariser_recovers_the_profile(regulariser, shape):
    run, clean = run_of(truth_of(TANK), noise=0.003)
    profiles = estimate_profiles(ModelFile.parse(TANK), [run], regulariser, shape)
    assert np.sqrt(np.mean((profiles.values[2:-2, 0] - clean["q"][2:-2]) ** 2)) < 0.3 * clean["q"].std()


def test_l1_keeps_a_jump_sharper_than_l2():
    jump = np.where(np.arange(300) < 150, 0.9, 1.1)
    run, _ = run_of(truth_of(TANK, "").replace("[states]", "q = {}\n[states]"), inputs={"q": jump, "u": np.ones(300)})
    run = replace(run, inputs=run.inputs[:, :1])
    errors = {
        r: np.abs(estimate_profiles(ModelFile.parse(TANK), [run], r, "constant").values[:, 0] - jump).mean()
        for r in ("differential-l1", "differential-l2")
    }
    assert errors["differential-l1"] < 0.75 * errors["differential-l2"]


def test_bounds_and_path_constraints_hold_in_step_one():
    run, clean = run_of(truth_of(TANK))
    assert clean["q"].min() < 0.8 < 1.2 < clean["q"].max()
    text = 'constraints = ["2 * q <= 2.4"]' + TANK.replace("q = {}", "q = { min = 0.8 }")
    values = estimate_profiles(ModelFile.parse(text), [run]).values
    assert values.min() >= 0.8
    assert values.max() < 1.2 + 2e-3


def test_irregular_missing_wild_and_saturated_samples():
    random = np.random.default_rng(1)
    run, _ = run_of(truth_of(TANK), rows=500, time=np.cumsum(random.uniform(0.3, 1.7, 500)))
    outputs = np.minimum(run.outputs, 1.9)
    outputs[random.random(500) < 0.3] = np.nan
    outputs[random.choice(500, 12)] -= 1
    done = fitted(TANK, [replace(run, outputs=outputs)])
    assert error_on_new_inputs(done.model, truth_of(TANK)) < 0.02
    assert any("saturate at 1.9" in warning for warning in done.profiles.warnings)


def test_a_hidden_state_a_dae_and_a_slow_sensor():
    text = """
    [inputs]
    u = {}
    [states]
    a = { rate = "(u - z) / 5", initial = 1 }
    h = { rate = "(z - q) / 10", initial = 1, min = 0 }
    c = { rate = "(q - c) / 20", initial = 1 }
    [algebraics]
    z = { residual = "z + 0.2 * z^3 - a" }
    [outputs]
    y = { equals = "h" }
    lab = { equals = "c" }
    [closures]
    q = { inputs = ["h"], sign = "positive" }"""
    truth = truth_of(text, "").replace("[algebraics]\n", LAW)
    run, _ = run_of(truth, rows=200)
    run.outputs[np.arange(200) % 25 != 0, 1] = np.nan
    model = fitted(text, [run]).model
    assert error_on_new_inputs(model, truth, "lab") < 0.02
    assert model.closures["q"].function.reference(np.array([[-1e3], [0], [1e3]])).min() >= 0


def test_shared_and_per_experiment_parameters():
    text = (
        TANK.replace("(u - q)", "(gain * u + inflow - q)")
        + "[parameters]\ngain = { guess = 1 }\ninflow = { guess = 0, per_experiment = true }"
    )
    text = text.replace("[closures]\nq = {}\n", LAW)
    inflows = (0.1, -0.1, 0.25)
    runs = [
        run_of(text.partition("[parameters]")[0] + f"[constants]\ngain = 1.3\ninflow = {v}", seed)[0]
        for seed, v in enumerate(inflows)
    ]
    model = fitted(text, runs).model
    assert model.parameters["gain"] == pytest.approx(1.3, abs=0.01)
    assert list(model.scores["parameters_by_experiment"]["inflow"].values()) == pytest.approx(inflows, abs=0.01)


def test_a_closure_confounded_with_a_parameter_shrinks_to_nothing():
    text = TANK.replace("(u - q)", "(u - k * h^0.7 - q)") + "[parameters]\nk = { guess = 0.3 }"
    done = fitted(text, [run_of(truth_of(TANK))[0]])
    assert done.model.parameters["k"] == pytest.approx(0.8, abs=0.005)
    assert done.model.closures["q"].description == "zero"
    assert not done.profiles.warnings


def test_a_closure_that_depends_on_nothing_is_a_constant():
    text = TANK.replace("(u - q)", "(u - h - q)")
    model = fitted(text, [run_of(truth_of(text, "[constants]\nq = 0.2"))[0]]).model
    assert model.closures["q"].inputs == ()
    assert model.closures["q"].function.reference(np.zeros((1, 0)))[0] == pytest.approx(0.2, abs=0.005)


def test_a_dependence_that_correlation_misses_is_found():
    text = TANK.replace("(u - q)", "(u - h - q)").replace("[states]", "v = {}\nidle = {}\n[states]")
    run, _ = run_of(
        truth_of(text, '[algebraics]\nq = { equals = "(v - 1)^2" }'),
        rows=600,
        inputs={"v": 1 + 0.7 * np.sin(np.arange(600) / 13)},
    )
    profiles = estimate_profiles(ModelFile.parse(text), [run])
    choice = select_inputs(profiles)["q"]
    assert abs(choice.correlations["v"]) < 0.2
    assert choice.inputs == ("v",)
    assert train_closures(profiles, {"q": choice})["q"].make().predict(np.array([[1.0], [1.5]])) == pytest.approx(
        [0, 0.25], abs=0.04
    )


def test_a_static_model():
    text = '[inputs]\na = {}\nb = {}\n[outputs]\ny = { equals = "a * f" }\n[closures]\nf = {}'
    random = np.random.default_rng(0)
    a, b = random.uniform(1, 2, (2, 200))
    spec = ModelFile.parse(text)
    closure = fitted(
        text,
        [
            Experiment.of(
                spec, np.arange(200), {"a": a, "b": b, "y": a * np.sin(2 * b) + 0.01 * random.standard_normal(200)}
            )
        ],
    ).model.closures["f"]
    points = np.column_stack([{"a": a, "b": b}[name] for name in closure.inputs])
    np.testing.assert_allclose(closure.function.reference(points), np.sin(2 * b), atol=0.015)


def test_units_do_not_matter(tank):
    text = (
        TANK.replace("(u - q) / 10", "1e6 * (u - q) / 10 * 1e3")
        .replace("max = 9, initial = 1", "max = 9e3, initial = 1e3")
        .replace("max = 2", "max = 2e-6")
    )
    run, _ = run_of(truth_of(TANK))
    model = fitted(text, [replace(run, inputs=run.inputs * 1e-6, outputs=run.outputs * 1e3)]).model
    assert model.scores["validation_rmse"]["y"] == pytest.approx(
        1e3 * tank.model.scores["validation_rmse"]["y"], rel=0.02
    )


def test_the_same_seed_gives_the_same_model_on_any_workers(tank):
    from distributed import LocalCluster

    runs = [run_of(truth_of(TANK))[0]]
    assert fitted(TANK, runs, jobs=2).model.fingerprint == tank.model.fingerprint
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        assert fitted(TANK, runs, scheduler=cluster.scheduler_address).model.fingerprint == tank.model.fingerprint
    assert fitted(TANK, runs, seed=1).model.fingerprint != tank.model.fingerprint


def test_balances_that_cannot_fit_are_reported_before_training():
    text = TANK.replace("[outputs]", 'g = { rate = "-u / 100", initial = 0 }\n[outputs]\nw = { equals = "g" }')
    run, _ = run_of(truth_of(text).replace("-u / 100", "(u - g) / 5"))
    assert re.search("cannot fit.* w ", " ".join(estimate_profiles(ModelFile.parse(text), [run]).warnings))


def test_a_still_input_and_twin_closures_are_named():
    text = TANK.replace("(u - q)", "(u + still - q - twin)").replace("[states]", "still = {}\n[states]") + "twin = {}"
    run, _ = run_of(truth_of(text, LAW + "[constants]\ntwin = 0"), inputs={"still": 0.0})
    warnings = " ".join(estimate_profiles(ModelFile.parse(text), [run]).warnings)
    assert "input still never moves" in warnings
    assert "closures q, twin apart" in warnings


def test_too_little_data_is_refused():
    with pytest.raises(HybridloopError, match=r"Too little data.* 5 measured values"):
        fitted(TANK, [run_of(truth_of(TANK))[0].take(slice(5))])


def test_the_command_writes_a_bundle_with_its_report_and_table(tmp_path, capfd):
    run, _ = run_of(truth_of(TANK))
    model = write(tmp_path / "model.toml", 'name = "<script>alert(1)</script>"\n' + TANK)
    log = write_log(tmp_path / "log.csv", time=run.time, u=run.inputs[:, 0], y=run.outputs[:, 0])
    assert hybridloop("identify", model, log, "--out", tmp_path / "bundle", "--json", "--jobs", 1) == 0
    assert json.loads(capfd.readouterr().out)["validation_rmse"]["y"] < 0.015
    assert load_model(tmp_path / "bundle").data[0]["rows"] == 300
    report = (tmp_path / "bundle" / "report.html").read_text()
    assert "<script>alert" not in report
    assert not re.search(r"<(script|link|img)[^>]*(src|href)=.http", report)
    assert pl.read_csv(tmp_path / "bundle" / "profiles.csv").columns == [
        "experiment",
        "time",
        "h",
        "u",
        "y",
        "q",
        "q_sd",
    ]


def test_an_interrupted_save_harms_nothing(tank, tmp_path, monkeypatch):
    tank.save(tmp_path / "bundle")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("hybridloop.models.bundle._move_into_place", interrupt)
    for name in ("bundle", "other"):
        with pytest.raises(KeyboardInterrupt):
            replace(tank, model=replace(tank.model, noise={"y": 1.0})).save(tmp_path / name)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before
