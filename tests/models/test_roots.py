import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

from ..scenarios import closed_loop
from ..support import manipulated, measured, model_of
from .test_expressions import run

BALANCE = "H + Na - 1e-14 / H - 0.01 * 2e-5 / (2e-5 + H)"


def roots(algebraics, values, name="z"):
    return run(f"[inputs]\nNa = {{}}\n[algebraics]\n{algebraics}", Na=values)[name]


@pytest.mark.parametrize("keys", ["guess = 1e-7, min = 0", "min = 0", "min = 0, max = 10", "guess = 0, min = 0"])
def test_limits_choose_the_root_of_a_titration(keys):
    base = [0.002, 0.005, 0.0099, 0.01, 0.0101, 0.02, 0.005]
    found = roots(f'H = {{ residual = "{BALANCE}", {keys} }}', base, "H")
    np.testing.assert_allclose(-np.log10(found), [4.1173, 4.7024, 6.6953, 8.3499, 10.0002, 12, 4.7024], atol=1e-4)


def test_two_coupled_balances_over_fourteen_decades():
    base = np.concatenate([-np.geomspace(1, 1e-9, 20), 0.01 + np.geomspace(1e-9, 1, 20)])
    right = [10 ** brentq(lambda p, b=b: eval(BALANCE, {"H": 10**p, "Na": b}), -20, 2, xtol=1e-14) for b in base]
    text = f'H = {{ residual = "{BALANCE}", min = 0 }}\nz = {{ residual = "z^2 - H^2", max = 0 }}'
    np.testing.assert_allclose(-roots(text, base), right, rtol=1e-7)


@pytest.mark.parametrize(("keys", "right"), [("max = 1.5", 1), ("min = 1.05, max = 2.01", 2), ("min = 2.1", 3)])
def test_each_root_of_a_cubic_can_be_chosen(keys, right):
    assert roots(f'z = {{ residual = "(z - 1) * (z - 2) * (z - 3) + Na", {keys} }}', [0, 0]) == pytest.approx(right)


def test_a_root_on_its_limit_is_found_and_one_beyond_is_not():
    for residual in ("z^2 - Na", "z - sign(Na) * sqrt(abs(Na))"):
        found = roots(f'z = {{ residual = "{residual}", min = 0 }}', [4, 1e-30, 0, -1])
        np.testing.assert_allclose(found, [2, 1e-15, 0, np.nan], rtol=1e-9)


def test_a_chosen_root_has_its_derivatives():
    model, u = model_of('[inputs]\nu = {}\n[algebraics]\nz = { residual = "z^2 - u", max = 0 }'), ca.SX.sym("u")
    bend, slope = ca.hessian(model.equations(ca.SX(0, 1), u).values["z"], u)
    np.testing.assert_allclose(ca.Function("f", [u], [ca.vertcat(slope, bend)])(4).full().ravel(), [-1 / 4, 1 / 32])


def test_ph_is_controlled_across_the_equivalence_point(tmp_path):
    plant = f"""[inputs]\nu = {{ min = 0, max = 0.02 }}
    [states]\nNa = {{ rate = "(u - Na) / 10", initial = 0.005, min = 0 }}
    [algebraics]\nH = {{ residual = "{BALANCE}", guess = 1e-7, min = 0 }}
    [outputs]\ny = {{ equals = "-log10(H)", noise = 0.01 }}"""
    tables = measured("y") + manipulated("u") + "[controlled.y]\nsetpoint = 11\n"
    trace, _ = closed_loop(tmp_path, tables, plant, duration=200, horizon=50)
    assert trace["y"][0] < 7
    assert trace["y"][-20:].mean() == pytest.approx(11, abs=0.02)
