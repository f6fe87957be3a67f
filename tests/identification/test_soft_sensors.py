"""All plants here are simulated."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hybridloop.controller import estimate
from hybridloop.identification import Options, identify
from hybridloop.identification.results.assembly import held_out_stretches
from hybridloop.identification.soft_sensors import training
from hybridloop.identification.soft_sensors.corrections import Method, Samples, combined, methods
from hybridloop.identification.soft_sensors.error_model import Levels, fit_error_model
from hybridloop.identification.soft_sensors.replay import Run, cautious_filter, replay
from hybridloop.identification.soft_sensors.trust import with_tested_trust
from hybridloop.models import Experiment, InputError, ModelFile, load_model, predict, save_bundle
from hybridloop.models.bundle import _seal
from hybridloop.models.trained_estimator import ModelError
from scipy.signal import lfilter

from ..support import model_of

TANKS = """
[parameters]
tau = { guess = 8, min = 1 }
[inputs]
u = {}
[states]
a = { rate = "(u - a) / tau", initial = 0 }
b = { rate = "(a - b) / 12", initial = 0 }
[outputs]
y = { equals = "b" }
z = { equals = "a", inferred = true }
"""
NOISE = {"y": 0.01, "z": 0.03}


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def fading(random, rows, sd, seconds):
    kept = np.exp(-1 / seconds)
    return lfilter([sd * np.sqrt(1 - kept**2)], [1, -kept], random.standard_normal(rows))


def tanks(seed, rows=300, upset=0.01, size=1.0):
    """The two lags, solved exactly. `upset` is the deviation of an error on the rate of a, which lasts for 20 s."""
    random = np.random.default_rng(seed)
    u = size * np.repeat(random.uniform(-1, 1, rows // 20), 20)
    inflow, first, second = u + 8 * fading(random, rows, upset, 20), np.exp(-1 / 8), np.exp(-1 / 12)
    a = lfilter([0, 1 - first], [1, -first], inflow)
    b = lfilter([0, 1], [1, -second], (1 - second) * inflow + 2 * (second - first) * (a - inflow))
    return {"u": u, "y": b + random.normal(0, NOISE["y"], rows), "z": a + random.normal(0, NOISE["z"], rows)}


def experiment(columns, text=TANKS, without=""):
    kept = {name: values for name, values in columns.items() if name != without}
    return Experiment.of(ModelFile.parse(text), np.arange(float(len(columns["y"]))), kept)


def run_of(columns):
    outputs = np.column_stack([columns["y"], columns["z"]])
    return Run(0, "run", np.arange(float(len(outputs))), columns["u"][:, None], outputs, 1)


def true_model(free_run_errors, noise=NOISE):
    model = model_of(TANKS.replace("[parameters]\ntau = { guess = 8, min = 1 }", "[constants]\ntau = 8"))
    return replace(model, noise=noise, scores={"validation_rmse": free_run_errors})


@cache
def trained():
    runs = [replace(experiment(tanks(seed)), name=str(seed)) for seed in range(3)]
    return identify(ModelFile.parse(TANKS), runs, Options(jobs=1)), runs


def test_known_noise_levels_and_error_sizes_are_recovered():
    model = true_model({"y": 0.055, "z": 0.075}, {"y": 2 * NOISE["y"], "z": NOISE["z"] / 2})
    levels = fit_error_model({0: model}, [run_of(tanks(seed, 400)) for seed in range(3)], [["y", "z"]], True)
    assert levels.noise == pytest.approx(NOISE, rel=0.12)
    assert levels.errors["a"].sd == pytest.approx(0.01, rel=0.25)
    assert levels.errors["a"].seconds == pytest.approx(20, rel=0.5)
    assert levels.errors["b"].sd < 0.002


def test_the_end_of_a_long_run_counts_too():
    """The plant is upset only after more rows than the fit can afford."""
    calm, upset = tanks(0, 4000, 0), tanks(0, 4000, 0.02)
    late = {name: np.append(calm[name][:2000], upset[name][2000:]) for name in calm}
    levels = fit_error_model({0: true_model({"y": 0.08, "z": 0.1})}, [run_of(late)], [["y", "z"]], True)
    assert levels.errors["a"].stray > 0.04


def test_thinning_keeps_rare_and_alternating_readings_and_the_inflow():
    columns = tanks(0)
    columns["y"][::2], columns["z"][np.arange(300) % 37 != 5] = np.nan, np.nan
    thin = run_of(columns).thinned(6)
    assert len(thin.seconds) < 110
    assert np.isfinite(thin.outputs[:, 0]).sum() >= 50 and np.isfinite(thin.outputs[:, 1]).sum() == 8
    assert thin.channels[:-1, 0] @ np.diff(thin.seconds) == pytest.approx(columns["u"][: int(thin.seconds[-1])].sum())


@pytest.mark.parametrize("misleading", [True, False])
def test_a_sensor_is_trusted_as_far_as_it_helps_the_hidden_output(misleading):
    columns = tanks(0, upset=0.001 if misleading else 0.01)
    columns["y"] += fading(np.random.default_rng(1), 300, 0.2 if misleading else 0, 30)
    model, run = true_model({"y": 0.2 if misleading else 0.055, "z": 0.075}), run_of(columns)
    credulous = Levels({"a": ModelError(0.01, 20), "y": ModelError(0.001, 20)}, NOISE)
    tested = with_tested_trust(credulous, {0: model}, [run], [["y", "z"], ["y"]])
    before, after = (
        rms((replay(cautious_filter(levels.on(model), ["y"], True), run, ["y"])["outputs"] - run.scored)[:, 1])
        for levels in (credulous, tested)
    )
    if misleading:
        assert after < 1.2 * NOISE["z"] < before
    else:
        assert tested == credulous


@pytest.mark.parametrize(("regression", "members"), [(1.05, 3), (0.3, 1), (5, 2)])
def test_methods_that_do_about_as_well_are_averaged(regression, members):
    """Their errors are independent."""
    sizes, none = {"free run": 1, "filter": 0.9, "lagged regression": regression * 0.95}, np.zeros(1000)
    errors = np.linalg.qr(np.random.default_rng(0).standard_normal((1000, 3)))[0].T * np.sqrt(1000)
    tried = [
        Method(label, *np.eye(3)[index], np.zeros((0, 1)), size * errors[index], size)
        for index, (label, size) in enumerate(sizes.items())
    ]
    chosen = combined(Samples(none, none, none, none, none, none, none), tried)
    shares = np.array([chosen.free, chosen.filtered, chosen.offset])
    assert np.count_nonzero(shares) == members and chosen.rmse <= min(sizes.values())
    assert chosen.held_out == pytest.approx(shares @ [method.held_out for method in tried])


def test_signals_that_know_nothing_do_not_seem_to_help():
    gains = []
    for seed in range(40):
        random, none, both = np.random.default_rng(seed), np.zeros(12), np.ones(3, bool)
        truth, stages = random.standard_normal(12), random.standard_normal((12, 3, 7))
        tried = methods(Samples(truth, np.arange(12) // 4, none, none, stages, ~both, both))
        gains.append(tried[3].rmse / tried[0].rmse)
    assert np.mean(gains) >= 1


def test_the_deviation_is_calibrated_on_a_fresh_run():
    model, fresh = trained()[0].model, tanks(10, 4000)
    found = estimate(model, experiment(fresh, without="z"))
    errors = (found["z"] - fresh["z"])[10:]
    assert rms(errors / found["z_sd"][10:]) == pytest.approx(1, abs=0.2)
    assert 0.9 < np.mean(np.abs(errors) <= 2 * found["z_sd"][10:]) < 0.99
    assert rms(errors) < 0.85 * model.scores["soft_sensors"]["z"]["simpler"]["free run"]


def test_estimate_computes_what_training_validated(monkeypatch):
    """Training scores each fold with weights from the others, so here all folds are given the final ones."""
    (done, runs), chosen = trained(), []

    def recorded(samples, tried):
        method = combined(samples, tried)
        learned = np.einsum("sij,ij->s", np.nan_to_num(samples.stages), method.weights)
        chosen.append(method.free * samples.free + method.filtered * samples.filtered + method.offset + learned)
        return method

    monkeypatch.setattr(training, "combined", recorded)
    model, (test,), _ = training.with_soft_sensor(done.model, done.tuned, runs)
    assert np.any(model.estimator.inferred["z"][0].weights)
    for number, stretch in enumerate(held_out_stretches(model, done.tuned, runs, [done.tuned.chosen] * 3)):
        log, own = stretch.experiment, test.stretches == number
        found = estimate(stretch.model, replace(log, outputs=log.outputs * [1, np.nan]))
        assert found["z"][test.seconds[own].astype(int)] == pytest.approx(chosen[0][own], abs=1e-8)


def test_far_beyond_the_training_range_the_equations_take_over():
    model, fresh = trained()[0].model, tanks(11, size=0)
    fresh = {name: values + 10 for name, values in fresh.items()}
    own = model.estimator.inferred["z"]
    weights = np.zeros(np.shape(own[0].weights))
    weights[0, 2] = 1
    regression = [replace(one, free=0, filtered=0, offset=0, weights=weights.tolist()) for one in own]
    model = replace(model, estimator=replace(model.estimator, inferred={"z": regression}))
    found = estimate(model, experiment(fresh, without="z"))
    assert rms((found["z"] - fresh["z"])[100:]) < 0.15
    assert any("The input u was far outside" in note for note in found.notes)


@pytest.mark.parametrize(("step", "warned"), [(5, False), (60, True), (1 / 60, True)])
def test_a_log_in_another_time_base_is_pointed_out(step, warned):
    model, log = trained()[0].model, experiment(tanks(11, 40), without="z")
    log = replace(log, seconds=step * log.seconds)
    for run in (estimate, predict):
        assert any("fitted to rows 1 s apart" in note for note in run(model, log).notes) == warned


def test_nothing_learned_is_used_before_it_was_tested():
    model, log = trained()[0].model, experiment(tanks(11), without="z")
    shifted = [replace(one, offset=one.offset + 1) for one in model.estimator.inferred["z"]]
    other = replace(model, estimator=replace(model.estimator, inferred={"z": shifted}))
    change = estimate(other, log)["z"] - estimate(model, log)["z"]
    assert change[:5] == pytest.approx(0) and change[10:30] == pytest.approx(1)


def test_a_lab_value_taken_while_a_sensor_is_out_leaves_an_honest_deviation():
    model, columns = trained()[0].model, tanks(12, 60)
    first, last = model.estimator.inferred["z"]
    own = [replace(first, lasting=0.5, seconds=1e3), replace(last, lasting=0.99, seconds=1e3)]
    columns["y"][:3], columns["z"][1:] = np.nan, np.nan
    found = estimate(replace(model, estimator=replace(model.estimator, inferred={"z": own})), experiment(columns))
    assert found["z_sd"][20:].min() >= np.sqrt(0.5) * first.floor


def test_the_bundle_keeps_the_estimator(tmp_path):
    model, log = trained()[0].model, experiment(tanks(10), without="z")
    save_bundle(model, tmp_path / "bundle")
    loaded = load_model(tmp_path / "bundle")
    assert (loaded.estimator, loaded.errors) == (model.estimator, model.errors)
    for column in ("z", "z_sd", "a"):
        assert estimate(loaded, log)[column] == pytest.approx(estimate(model, log)[column], abs=1e-12)


@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: stored["lags"].pop(),
        lambda stored: stored["signals"][0].update(name="other"),
        lambda stored: stored["noise"].update(y=-1),
        lambda stored: stored["inferred"]["z"].pop(),
        lambda stored: stored["inferred"]["z"][0].update(lasting=2),
        lambda stored: stored["inferred"]["z"][0].update(offset=float("nan")),
    ],
)
def test_a_damaged_estimator_is_refused(damage, tmp_path):
    save_bundle(trained()[0].model, tmp_path / "bundle")
    path = tmp_path / "bundle" / "bundle.json"
    manifest = json.loads(path.read_text())
    damage(manifest["estimator"])
    path.write_text(json.dumps(manifest | {"seal": _seal(manifest)}))
    with pytest.raises(InputError, match=r"has a wrong estimator|does not describe"):
        load_model(path.parent)


STATIC = """
[parameters]
gain = { guess = 1 }
[inputs]
u = {}
[outputs]
y = { equals = "gain * u" }
z = { equals = "2 * gain * u", inferred = true }
"""
DECAY = """
[parameters]
tau = { guess = 20, min = 1 }
[states]
a = { rate = "-a / tau", initial = 1 }
[outputs]
y = { equals = "a" }
z = { equals = "2 * a", inferred = true }
"""


@pytest.mark.parametrize("case", ["static", "short", "no inputs"])
def test_unusual_models_and_logs_train(case):
    random = np.random.default_rng(0)
    u, decay, noise = random.uniform(0, 1, 90), np.exp(-np.arange(90) / 30), random.normal(0, 0.01, (2, 90))
    text, columns = {
        "static": (STATIC, {"u": u, "y": 1.5 * u + noise[0], "z": 3 * u + noise[1]}),
        "short": (TANKS, tanks(0, 40, 0.001)),
        "no inputs": (DECAY, {"y": decay + noise[0], "z": 2 * decay + noise[1]}),
    }[case]
    model = identify(ModelFile.parse(text), [experiment(columns, text)], Options(jobs=1)).model
    found = estimate(model, experiment(columns, text, "z"))
    assert list(model.estimator.inferred) == ["z"]
    assert rms((found["z"] - columns["z"])[10:]) < 0.06 and (found["z_sd"] > 0).all()
