"""Economics, recipes and robust zones, each in a closed loop with no sockets."""

import shutil
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hybridloop.controller import ServiceFile
from hybridloop.controller.planning.preview import Preview
from hybridloop.models import InputError, Model, ModelFile, save_bundle
from hybridloop.operability import Study, optimize
from hybridloop.simulator import Scenario
from hybridloop.workflows import run_trial
from hybridloop.workflows.trial import ClosedLoop

from ...scenarios import change, closed_loop
from ...support import EXAMPLES, LAG, edit, manipulated, measured, service_text, write

LOOP = measured("y") + manipulated("u")
# At steady state b = u / ((1 + u) (2 + u)), which is greatest at u = √2.
SERIES_REACTION = """
[inputs]
u = { min = 0.2, max = 4 }
[states]
a = { rate = "(u * (1 - a) - a) / 10", initial = 0.5, min = 0 }
b = { rate = "(a - 2 * b - u * b) / 10", initial = 0.16, min = 0 }
[outputs]
y = { equals = "b", noise = 1e-5 }
"""
# Pontryagin: the most x at the time T, less the cost of u, needs u = exp((t - T) / 10).
LEAKY_STORE = """
[inputs]
u = { min = -1.9, max = 2 }
[states]
x = { rate = "u - x / 10", initial = 0, initial_sd = 0 }
spent = { rate = "u^2 / 2", initial = 0, initial_sd = 0 }
[outputs]
y = { equals = "x", noise = 1e-4 }
"""
CULTURE = """
[constants]
need = 2.0
[inputs]
u = { min = 0, max = 0.2 }
[states]
X = { rate = "mu * X - u / 120 * X", initial = 3, initial_sd = 0, min = 0 }
S = { rate = "-(need * mu + 0.003) * X + u / 120 * (200 - S)", initial = 0.5, initial_sd = 0, min = 0 }
[algebraics]
mu = { equals = "0.02 * S / (0.05 + S + S^2 / 5)" }
[outputs]
y = { equals = "X", noise = 0.01 }
yS = { equals = "S", noise = 0.01 }
"""
GAIN = """
[constants]
gain = 1.0
mass = 1.0
[inputs]
u = { min = -10, max = 10 }
[states]
x = { rate = "(gain * u - x) / mass", initial = 0, initial_sd = 0 }
[outputs]
y = { equals = "x", noise = 0.001 }
"""


def against(folder, model, plant, tables, **options):
    """The service has `model`, and the rig runs `plant`."""
    write(folder / "model.toml", model)
    write(folder / "plant.toml", plant)
    text = service_text(tables, horizon=options.pop("horizon", 30)).replace("plant.toml", "model.toml")
    write(folder / "service.toml", text)
    return closed_loop(folder, **options)[0]


def test_economics_alone_find_an_optimum_that_is_known_in_closed_form(tmp_path):
    run, cycles = closed_loop(tmp_path, LOOP + '[economics]\nmaximize = "b"', SERIES_REACTION, duration=200)
    assert run["u"][-1] == pytest.approx(np.sqrt(2), rel=0.01)
    assert cycles[-1].result.plan.economic_value == pytest.approx(3 - 2 * np.sqrt(2), rel=1e-3)


@pytest.mark.parametrize("horizon", [8, 30])
def test_a_continuous_plant_settles_where_optimize_says(tmp_path, horizon):
    goal = 'maximize = "1000 * u * b - 90 * u"\n'
    run, _ = closed_loop(tmp_path, f"{LOOP}[economics]\n{goal}", SERIES_REACTION, duration=200, horizon=horizon)
    study = write(tmp_path / "study.toml", f'model = "plant.toml"\n[optimize]\n{goal}decide = ["u"]\ntime_limit = 0')
    best = optimize(Study.load(study)).values["u"]
    assert 0.5 < best < 3.5
    assert run["u"][-1] == pytest.approx(best, rel=0.01)


def test_economics_below_a_setpoint_leave_no_offset(tmp_path):
    plant = LAG.replace("[states]", "v = { min = 0, max = 10 }\n[states]").replace("(u - a", "(u + v - a")
    tables = LOOP + manipulated("v") + '[controlled.y]\nsetpoint = 12\n[economics]\nminimize = "u^2 + 2 * v^2"'
    run, _ = closed_loop(tmp_path, tables, plant.replace("0.01", "0.001"), duration=400)
    assert run["true.b"][-1] == pytest.approx(12, abs=0.005)
    assert (run["u"][-1], run["v"][-1]) == pytest.approx((4, 2), abs=0.05)


def test_an_objective_at_the_end_follows_the_optimal_path_as_the_horizon_shrinks(tmp_path):
    tables = LOOP + '[batch]\nduration = 30\n[economics]\nmaximize = "x - spent"\nwhen = "end"\nweight = 10'
    run, _ = closed_loop(tmp_path, tables, LEAKY_STORE, duration=33, horizon=40)
    assert (run["true.x"] - run["true.spent"]).max() == pytest.approx(2.5 * (1 - np.exp(-6)), rel=0.02)
    assert run["u"][[12, 22]] == pytest.approx(np.exp([-2, -1]), abs=0.05)


def test_a_culture_that_differs_from_its_model_is_starved_at_its_limit(tmp_path):
    tables = measured("yS") + LOOP + '[controlled.y]\nmax = 3.7\n[batch]\n[economics]\nmaximize = "X"'
    run = against(tmp_path, CULTURE, CULTURE.replace("need = 2.0", "need = 2.7"), tables, horizon=20)
    assert 3.65 < run["true.X"].max() < 3.71


def test_a_whole_batch_in_the_horizon_is_fed_for_the_fastest_growth(tmp_path):
    """Haldane's growth rate is greatest at S = √(Ks Ki)."""
    shutil.copytree(EXAMPLES / "fermenter", folder := tmp_path / "fermenter")
    edit(folder / "service.toml", "bundles/v1", "plant.toml")
    run = run_trial(ServiceFile.load(folder / "service.toml"), Scenario.load(folder / "rig.toml")).series()
    best = np.sqrt(ModelFile.load(folder / "plant.toml").constants["Ki"])
    assert run["true.S"][15:75] == pytest.approx(best, rel=0.2)


def test_a_recipe_is_followed_better_for_being_seen_ahead(tmp_path, monkeypatch):
    def error():
        tables = LOOP + "[controlled.y]\nprofile = [[0, 10], [40, 10], [60, 14], [80, 14], [100, 10]]"
        run, _ = closed_loop(tmp_path, tables, LAG)
        return np.abs(run["true.b"] - run["y.setpoint"])[30:].max()

    ahead = error()
    monkeypatch.setattr(Preview, "setpoints", lambda *_: 0.0)
    assert ahead < error() / 2


def test_a_planned_load_is_met_before_it_comes(tmp_path):
    def error(profile):
        plant = LAG.replace("[constants]\nload = 0.0\n[inputs]", "[inputs]\nload = { min = 0, max = 4 }")
        tables = measured("load", profile) + measured("y") + manipulated("u", "max_move = 0.2")
        events = change(0, "load = 0") + change(62, "load = 3")
        run, _ = closed_loop(tmp_path, tables + "[controlled.y]\nsetpoint = 10", plant, events)
        return np.abs(run["true.b"] - 10)[40:].max()

    assert error("profile = [[0, 0], [59, 0], [60, 3]]") < error("") / 2


@pytest.mark.parametrize(("gain", "mass"), list(product([0.7, 1.3], repeat=2)))
def test_a_robust_zone_holds_at_the_corners_and_the_plain_one_breaks_at_the_worst(tmp_path, gain, mass):
    def highest(robust):
        tables = f'{LOOP}[controlled.y]\nmax = 2\n[economics]\nmaximize = "x"\nweight = 100\n{robust}'
        plant = GAIN.replace("gain = 1.0", f"gain = {gain}").replace("mass = 1.0", f"mass = {mass}")
        return against(tmp_path, GAIN, plant, tables, duration=40, horizon=12)["true.x"].max()

    assert 2 * gain / 1.3 - 0.02 < highest("[robust]\ngain = [0.7, 1.3]\nmass = [0.7, 1.3]") < 2.02
    if gain > mass:
        assert highest("") > 2.2


def test_a_robust_zone_holds_for_an_inventory_that_the_uncertain_value_has_built_up(tmp_path):
    """No sensor tells of the gain, and the estimate's deviations alone cover too little of its cube."""
    model = """
    [constants]
    gain = 1.0
    [inputs]
    u = { min = 0, max = 1 }
    [states]
    x = { rate = "(u - x) / 2", initial = 0, initial_sd = 0 }
    stock = { rate = "gain * u / 10", initial = 0, initial_sd = 0 }
    [algebraics]
    heat = { equals = "gain^2 * stock" }
    [outputs]
    y = { equals = "x", noise = 0.001 }
    """
    tables = f'{LOOP}[controlled.heat]\nmax = 2\n[batch]\n[economics]\nmaximize = "stock"\n[robust]\ngain = [0.1, 1.9]'
    run = against(tmp_path, model, model.replace("gain = 1.0", "gain = 1.9"), tables, duration=40, horizon=12)
    assert 1.5 < run["true.heat"].max() < 2.04


def test_a_new_scale_leaves_the_corners_plans_as_they_were(tmp_path):
    tables = f"{LOOP}[controlled.y]\nsetpoint = 1\nmax = 2\n[robust]\ngain = [0.7, 1.3]\nmass = [0.7, 1.3]"
    service = write(tmp_path / "service.toml", service_text(tables, horizon=12))
    loop = ClosedLoop(ServiceFile.load(service), Scenario(plant=str(write(tmp_path / "plant.toml", GAIN)), request=2))
    loop.run(4)
    nmpc, weights = loop.engine.planner.nmpc, loop.engine.planner.weights
    before = nmpc.spread()
    nmpc.rescale(replace(weights, state_scale=10 * weights.state_scale))
    nmpc.predicted()
    assert np.ptp(before, axis=0).max() > 0.1
    assert nmpc.spread() == pytest.approx(before)


def test_a_robust_zone_also_holds_against_an_error_that_nobody_declared(tmp_path):
    tables = f'{LOOP}[controlled.y]\nmax = 2\n[economics]\nmaximize = "x"\nweight = 100\n[robust]\n'
    tables += "gain = [0.7, 1.3]\nmass = [0.7, 1.3]"
    run = against(tmp_path, GAIN, GAIN.replace("gain * u", "1.6 * u"), tables, duration=40, horizon=12)
    assert run["true.x"][-10:].max() < 2.02


def test_an_uncertain_parameter_is_not_estimated_beyond_its_own_limit(tmp_path):
    fitted = '[parameters]\ngain = { guess = 1, min = 0.5, max = 1.4 }\n[algebraics]\npush = { equals = "gain" }\n'
    spec = ModelFile.load(write(tmp_path / "model.toml", GAIN.replace("gain = 1.0\n", "") + fitted))
    save_bundle(Model(spec, {"gain": 1.0}, noise={"y": 0.001}), tmp_path / "bundle")
    tables = f"{LOOP}[controlled.y]\nsetpoint = 1\n[robust]\ngain = [0.7, 1.3]"
    write(tmp_path / "service.toml", service_text(tables, horizon=12).replace("plant.toml", "bundle"))
    run, _ = closed_loop(tmp_path, plant=GAIN.replace("gain = 1.0", "gain = 1.8"), duration=30)
    assert run["push"].max() == pytest.approx(1.4)


def test_a_batch_is_not_taken_to_start_at_rest(tmp_path):
    """Rest would need a gain of zero."""
    model = GAIN.replace("gain * u", "gain + u").replace(
        "[outputs]", '[algebraics]\npush = { equals = "gain" }\n[outputs]'
    )
    tables = f"{LOOP}[controlled.y]\nmax = 2\n[batch]\n[robust]\ngain = [0.7, 1.3]"
    assert against(tmp_path, model, model, tables, duration=3, horizon=12)["push"][0] == pytest.approx(1, abs=0.02)


def test_a_tree_that_cannot_fit_the_cycle_is_refused(tmp_path):
    names = [f"k{index}" for index in range(7)]
    plant = GAIN.replace("gain = 1.0", "\n".join(f"{name} = 1.0" for name in names)).replace("gain", " * ".join(names))
    ranges = "".join(f"{name} = [0.9, 1.1]\n" for name in names)
    with pytest.raises(InputError, match=r"129 branches.*Keep only the ranges that matter most"):
        closed_loop(tmp_path, f"{LOOP}[controlled.y]\nmax = 5\n[robust]\n{ranges}", plant)


def test_the_first_estimate_of_a_batch_that_began_a_cycle_ago_is_near_its_reading(tmp_path):
    heating = """
[inputs]
u = { min = 10, max = 110 }
[states]
A = { rate = "-r", initial = 2, initial_sd = 0 }
T = { rate = "18 * r + (u - T) / 50", min = 0, max = 150, initial = 25 }
[algebraics]
r = { equals = "0.003 * exp(-5000 * (1 / (T + 273) - 1 / 333)) * A" }
[outputs]
y = { equals = "T", noise = 0.1 }
"""
    tables = LOOP + '[controlled.y]\nsetpoint = 40\n[batch]\ntime_node = "ns=2;s=clock"'
    run, _ = closed_loop(tmp_path, tables, heating, change(0, '"batch.time" = 1'), duration=5)
    assert run["T"][0] == pytest.approx(run["true.T"][0], abs=0.3)
