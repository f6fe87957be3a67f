"""Stiff, unstable, static and steep plants, and a wrong model, in a closed loop with no sockets."""

import numpy as np
import pytest

from ..scenarios import closed_loop
from ..support import LAG, edit, manipulated, measured, write


@pytest.mark.parametrize("kind", ["ekf", "ukf", "mhe"])
@pytest.mark.parametrize("algorithm", ["rti", "sqp"])
def test_a_stiff_dae_is_controlled_offset_free(tmp_path, kind, algorithm):
    plant = """
    [constants]
    load = 0.0
    [inputs]
    u = { min = 0, max = 10 }
    [states]
    fast = { rate = "(u - fast) * 500", initial = 5 }
    slow = { rate = "(fast + load - 3 * z) / 5", initial = 6 }
    [algebraics]
    z = { residual = "z^3 + z - slow" }
    [outputs]
    y = { equals = "z", noise = 0.001 }"""
    tables = (
        measured("y")
        + manipulated("u")
        + f'[controlled.z]\nsetpoint = 2\n[nmpc]\nalgorithm = "{algorithm}"\n[estimator]\nkind = "{kind}"'
    )
    run, _ = closed_loop(tmp_path, tables, plant, "{ at = 50, set = { load = 1 } }", 150)
    assert run["true.z"][-20:].mean() == pytest.approx(2, abs=0.002)


def test_an_unstable_plant_is_held(tmp_path):
    plant = LAG.replace("(2 * a - b) / 10", "(b - 2 * a) / 25")
    run, _ = closed_loop(
        tmp_path,
        measured("y") + manipulated("u") + "[controlled.y]\nsetpoint = 11",
        plant,
        "{ at = 80, set = { load = 0.5 } }",
        220,
    )
    assert run["true.b"][-30:].mean() == pytest.approx(11, abs=0.02)


def test_a_static_plant_is_controlled(tmp_path):
    plant = '[constants]\nload = 0.0\n[inputs]\nu = { min = 0, max = 10 }\n[outputs]\ny = { equals = "u^1.5 + load", noise = 0.01 }'
    run, _ = closed_loop(
        tmp_path,
        measured("y") + manipulated("u") + "[controlled.y]\nsetpoint = 8",
        plant,
        "{ at = 40, set = { load = 1 } }",
    )
    assert run["true.y"][-20:].mean() == pytest.approx(8, abs=0.02)


def test_a_cold_start_on_a_wrong_model_does_not_bump_a_steady_plant(lag):
    write(
        lag / "model.toml", LAG.replace("2 * a", "2.6 * a").replace(", initial = 5", "").replace(", initial = 10", "")
    )
    edit(lag / "service.toml", "plant.toml", "model.toml")
    edit(lag / "service.toml", "setpoint = 12", "setpoint = 10")
    run, _ = closed_loop(lag, duration=60)
    assert np.abs(run["true.b"] - 10).max() < 0.1


def test_a_titration_curve_is_crossed(tmp_path):
    plant = """
    [inputs]
    base = { min = 0, max = 2 }
    [states]
    w = { rate = "(0.004 * base - 0.003 - w) / 10", initial = -0.0005 }
    [algebraics]
    p = { residual = "w + 10^(-p) - 10^(p - 14) - 0.001 / (1 + 10^(6.35 - p))", guess = 7 }
    [outputs]
    pH = { equals = "p", noise = 0.01 }"""
    run, _ = closed_loop(
        tmp_path, measured("pH") + manipulated("base", "max_move = 0.05") + "[controlled.pH]\nsetpoint = 6.5", plant
    )
    assert run["true.p"][0] < 3.5
    assert run["true.p"][-20:].mean() == pytest.approx(6.5, abs=0.01)
