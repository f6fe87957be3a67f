import casadi as ca
import numpy as np
import polars as pl
import pytest
from hybridloop.models import Experiment, HybridloopError, predict
from hybridloop.models.integration import Scheme
from hybridloop.models.simulation import Simulation
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import gammainc

from ..support import LAG, hybridloop, model_of, write_log


def free_run(text, time, warmup=0, **columns):
    model = model_of(text)
    return predict(model, Experiment.of(model.spec, time, columns), warmup)


@pytest.mark.parametrize("stiff", [False, True])
def test_fixed_steps_converge_with_order_four(stiff):
    x, p = ca.SX.sym("x"), ca.SX.sym("p", 0)
    field = ca.Function("logistic", [x, p], [x * (1 - x)])
    exact = 1 / (1 + 9 * np.exp(-2))
    errors = [abs(float(Scheme(stiff, steps).advance(field, ca.SX(0.1), p, ca.SX(2))) - exact) for steps in (16, 32)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.25)


def test_a_stiff_model_agrees_with_scipy():
    text = """[states]
    a = { rate = "-0.04 * a + 1e4 * b * c", initial = 1 }
    b = { rate = "0.04 * a - 1e4 * b * c - 3e7 * b^2", initial = 0 }
    c = { rate = "3e7 * b^2", initial = 0 }"""

    def rates(_, x):
        a, b, c = x
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    time = np.array([0, 0.1, 10, 1000.0])
    reference = solve_ivp(rates, (0, 1000), [1, 0, 0], "Radau", time, rtol=1e-10, atol=1e-14).y
    run = free_run(text, time)
    np.testing.assert_allclose([run[name] for name in "abc"], reference, rtol=1e-5)


def test_a_dae_in_minutes_agrees_with_scipy():
    text = """time_unit = "min"
    [states]
    h = { rate = "1 - z", initial = 8 }
    [algebraics]
    z = { residual = "z**3 + z - h", guess = 0 }"""

    def root(h):
        return brentq(lambda z: z**3 + z - h, -9, 9, xtol=1e-14)

    time = np.linspace(0, 10, 6)
    reference = solve_ivp(lambda _, h: 1 - root(h[0]), (0, 10), [8], t_eval=time, rtol=1e-10).y[0]
    np.testing.assert_allclose(free_run(text, time)["z"], [root(h) for h in reference], rtol=1e-5)


def test_a_tank_empties_and_overflows():
    text = '[inputs]\nu = {}\n[states]\nh = { rate = "u - sqrt(h)", initial = 1, min = 0, max = 2 }'
    level = free_run(text, np.arange(8.0), u=[0, 0, 0, 0, 9, 9, 0, 0])["h"]
    np.testing.assert_allclose(level, [1, 0.25, 0, 0, 0, 2, 2, (2**0.5 - 0.5) ** 2], atol=1e-5)


def test_dead_time_shifts_the_response():
    time = np.arange(40.0)
    plain = free_run(LAG, time, u=np.where(time < 5, 5, 7))["y"]
    late = free_run(LAG.replace("max = 10", "max = 10, dead_time = 4"), time, u=np.where(time < 5, 5, 7))["y"]
    np.testing.assert_allclose(late[4:], plain[:-4], rtol=1e-7)


def test_only_the_warmup_rows_set_the_start():
    time = np.arange(60.0)
    truth = free_run(LAG.replace("initial = 5", "initial = 7").replace("initial = 10", "initial = 3"), time, u=4)
    spoiled = np.where(time < 20, truth["y"], 25.0)
    run = free_run(LAG, time, warmup=20, u=4, y=spoiled)
    np.testing.assert_allclose([run["a"], run["b"]], [truth["a"], truth["b"]], atol=1e-3)


def test_a_model_that_cannot_be_integrated_names_the_state():
    with pytest.raises(HybridloopError, match=r"row 1.*level"):
        free_run('[states]\nlevel = { rate = "level^2", initial = 1 }', [0, 5])


def test_predict_writes_a_row_for_each_row_and_never_replaces_an_input(lag, capfd):
    log = write_log(lag / "log.csv", time=[3, 4, 6], u=[5, 5, 5], y=[10, np.nan, 10])
    assert hybridloop("predict", lag / "plant.toml", log, "--out", lag / "out.csv") == 0
    table = pl.read_csv(lag / "out.csv")
    assert table.columns == ["time", "a", "b", "y"]
    assert table["time"].to_list() == [3, 4, 6]
    before = log.read_text()
    assert hybridloop("predict", lag / "plant.toml", log, "--out", log) == 2
    assert log.read_text() == before
    assert "never replaced" in capfd.readouterr().err


def test_a_static_model_predicts():
    run = free_run('[inputs]\nu = {}\n[outputs]\ny = { equals = "u^2" }', [0, 1, 2], warmup=2, u=[1, 2, 3], y=0)
    assert run["y"].tolist() == [1, 4, 9]


@pytest.mark.parametrize("left", [0, 1e-80, 1e-30, 1e-15])
def test_a_tank_with_a_trace_in_it_fills_like_an_empty_one(left):
    model = model_of('[inputs]\nu = {}\n[states]\nh = { rate = "u - sqrt(h)", initial = 1, min = 0 }')
    (level,) = Simulation(model).advance(np.array([left], float), np.ones(1), 1.0)
    assert -2 * (level**0.5 + np.log(1 - level**0.5)) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-24, 1, 1e24])
def test_a_long_chain_leaves_zero_in_any_unit(unit):
    links = [f'x{i + 1} = {{ rate = "x{i} - x{i + 1}", initial = 0 }}' for i in range(30)]
    time = np.array([0, 1, 5, 30.0])
    run = free_run("\n".join(["[inputs]", "x0 = {}", "[states]", *links]), time, x0=unit)
    np.testing.assert_allclose([run["x1"] / unit, run["x30"] / unit], gammainc([[1], [30]], time), atol=1e-6)
