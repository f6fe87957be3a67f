import ctypes
import sys

import casadi as ca
import numpy as np
import pytest
from hybridloop.controller.planning.horizon import intervals
from hybridloop.models import HybridloopError
from hybridloop.simulator import write_example
from hybridloop.workflows import run_trial
from hybridloop.workflows.trial import ClosedLoop
from scipy.linalg import solve_discrete_are
from scipy.signal import cont2discrete

from ...support import LAG, edit, hybridloop, manipulated, measured, scenario_in, service_in, service_text, write


def first_plan(loop):
    cycle = loop.step()
    return cycle, loop.engine.planner.weights, loop.engine.sensor.belief.mean


@pytest.mark.parametrize(("horizon", "tolerance"), [(100, 1e-4), (10, 1e-3)])
def test_the_move_is_that_of_lqr_with_a_long_horizon_or_the_terminal_cost(lag, horizon, tolerance):
    tables = (
        measured("y")
        + manipulated("u")
        + "[controlled.y]\nsetpoint = 10.3\n[nmpc]\nintervals = 100\nresponse_time = 5\nsubsteps = 4\n"
        + "[estimator]\ndisturbances = []\n"
    )
    write(lag / "service.toml", service_text(tables, horizon=horizon))
    cycle, weights, mean = first_plan(
        ClosedLoop(service_in(lag), scenario_in(lag, "request = 1\n[[events]]\nat = 0\nrequest = 1"))
    )
    a, b, *_ = cont2discrete(
        (np.array([[-1 / 6, 0], [0.2, -0.1]]), np.array([[1 / 6], [0]]), np.eye(2), np.zeros((2, 1))), 1.0
    )
    a, b = np.block([[a, b], [np.zeros((1, 2)), 1]]), np.vstack([b, 1])
    q, r = np.diag([0, weights.error_scale[0] ** -2, 0]), weights.moving / 10**2
    riccati = solve_discrete_are(a, b, q, r)
    move = -np.linalg.solve(r + b.T @ riccati @ b, b.T @ riccati @ a) @ (np.append(mean[:2], 5) - [5.15, 10.3, 5.15])
    assert cycle.moves["u"] - 5 == pytest.approx(move[0], rel=tolerance)


def test_the_constrained_plan_is_ipopts(tanks):
    """The rig's problem written out anew, with CVODES for the dynamics. Only the terminal weight is taken over."""
    edit(tanks / "service.toml", "setpoint = 0.3", "setpoint = 0.4")
    edit(tanks / "service.toml", "preferred = 2.5e-5", "")
    edit(tanks / "service.toml", "LI1 = { min = 0.05, max = 0.55 }", "LI1 = { max = 0.42 }")
    loop = ClosedLoop(
        service_in(tanks, '[nmpc]\nalgorithm = "sqp"\ntargets = false\nsubsteps = 4\n[estimator]\ndisturbances = []\n'),
        scenario_in(tanks, "[[events]]\nat = 0\nrequest = 1"),
    )
    cycle, weights, mean = first_plan(loop)
    lengths, period = np.array([8.0] * 21 + [12.0]), weights.response_time

    h, pumps, seconds = ca.SX.sym("h", 3), ca.SX.sym("F", 2), ca.SX.sym("dt")
    heads = [h[0] - h[1], h[1] - h[2], h[2]]
    q = [
        c * 5e-5 * np.sqrt(2 * 9.81 * 0.1) * d / 0.1 * ((ca.fabs(d) + 0.004) / 0.1) ** -0.45
        for c, d in zip((0.46, 0.48, 0.58), heads)
    ]
    rates = ca.vertcat(1e-4 * pumps[0] - q[0], q[0] - q[1], 1e-4 * pumps[1] + q[1] - q[2]) / 0.0154
    flow = ca.integrator(
        "flow",
        "cvodes",
        {"x": h, "p": ca.vertcat(pumps, seconds), "ode": rates * seconds},
        0,
        1,
        {"abstol": 1e-11, "reltol": 1e-11},
    )
    problem = ca.Opti()
    inputs, slack = problem.variable(2, 22), problem.variable(22)
    levels, before, cost = mean[:3], np.array([0.5, 0.5]), 0
    distance = abs(mean[1] - 0.4) / weights.error_scale[1]
    assert distance > 1  # so the setpoint's pull is capped, and the zone at its stiffest
    for k, length in enumerate(lengths):
        move, share = inputs[:, k] - before, length / period
        levels, before = flow(x0=levels, p=ca.vertcat(inputs[:, k], length))["xf"], inputs[:, k]
        error = np.sqrt(share / distance) * (levels[1] - 0.4) / weights.error_scale[1]
        if k == 21:
            drift = ca.Function("rates", [h, pumps], [rates])(levels, before) / weights.state_scale[:3]
            end = ca.vertcat(error, 0, 0, drift, 0)
            cost += ca.bilin(loop.engine.planner.nmpc.solver.final_weight, end) / 2
        cost += (k < 21) * error**2 / 2 + weights.moving * ca.sumsqr(move) / length / period / 2
        cost += 101 * (share + (k == 21) + 1e-3) * (0.3 * slack[k] + 50 * slack[k] ** 2)
        problem.subject_to(
            [
                problem.bounded(-0.1 * length / 8, move, 0.1 * length / 8),
                (levels[0] - 0.42) / weights.error_scale[0] <= slack[k],
            ]
        )
    problem.subject_to([problem.bounded(0, ca.vec(inputs), 1), slack >= 0])
    problem.minimize(cost)
    problem.set_initial(inputs, 0.5)
    problem.solver(
        "ipopt",
        {"print_time": False},
        {
            "print_level": 0,
            "sb": "yes",
            "hessian_approximation": "limited-memory",
            "tol": 1e-6,
            "limited_memory_max_history": 60,
        },
    )
    solution = problem.solve()
    reference = solution.value(inputs).T
    assert reference.max() > 0.999
    assert cycle.result.plan.controlled[:, 0].max() == pytest.approx(0.42, abs=1e-3)
    np.testing.assert_allclose(cycle.result.plan.inputs / 1e-4, reference, atol=2e-3)


@pytest.mark.parametrize(
    ("sample_time", "horizon", "most"),
    [(8, 180, 30), (0.3, 100, 30), (1, 1, 30), (1, 1.5, 30), (2, 61, 5), (1, 31, 30)],
)
def test_intervals_add_up_to_exactly_the_horizon(sample_time, horizon, most):
    lengths = intervals(sample_time, horizon, most)
    assert lengths.sum() == pytest.approx(horizon, rel=1e-14)
    assert lengths[0] == sample_time
    assert len(lengths) <= most
    assert lengths.min() > 0


def test_the_reactor_is_controlled_with_default_tuning(tmp_path):
    write_example(tmp_path, "reactor")
    events = """[loops]
    Fout = { initial = 0.1 }
    Tc = { initial = 300 }
    [[events]]
    at = 120
    set = { "AI.setpoint" = 0.84, "LI.setpoint" = 0.75 }
    [[events]]
    at = 1500
    set = { F0 = 0.11, U = 50 }"""
    run = run_trial(service_in(tmp_path), scenario_in(tmp_path, events), 3000).series()
    for settled in (slice(150, 250), slice(400, 500)):
        assert run["true.c"][settled].mean() == pytest.approx(0.84, abs=1e-3)
        assert run["true.h"][settled].mean() == pytest.approx(0.75, abs=1e-3)
    assert run["true.T"].max() < 340
    assert np.abs(np.diff(run["Tc"])).max() <= 2 + 1e-12


def test_control_starts_from_empty_tanks(tanks):
    for level in ("0.3", "0.24", "0.18"):
        edit(tanks / "plant.toml", f"initial = {level} ", "initial = 0 ")
    edit(
        tanks / "plant.toml",
        "(h1 - h2) / 0.1 * ((abs(h1 - h2) + viscous_head) / 0.1)^(-0.45)",
        "sign(h1 - h2) * sqrt(abs(h1 - h2) / 0.1)",
    )
    run = run_trial(
        service_in(tanks), scenario_in(tanks, "[loops]\nF1 = { initial = 0 }\nF2 = { initial = 0 }"), 1600
    ).series()
    assert (run["mode"][3:] == 2).all()
    assert run["true.h2"][-50:].mean() == pytest.approx(0.3, abs=1e-3)


def test_units_do_not_matter(lag):
    plain = run_trial(service_in(lag), scenario_in(lag), 60).series()
    write(
        lag / "plant.toml",
        LAG.replace("max = 10", "max = 1e-6")
        .replace("(u - a", "(1e7 * u - a")
        .replace("2 * a", "2e5 * a")
        .replace("initial = 10", "initial = 1e6")
        .replace('"b",', '"b / 1e5",'),
    )
    edit(lag / "service.toml", "max_move = 0.5", "max_move = 0.5e-7")
    np.testing.assert_allclose(
        run_trial(service_in(lag), scenario_in(lag), 60).series()["u"] * 1e7, plain["u"], atol=1e-3
    )


def test_a_failed_solve_has_a_status_and_no_move_and_the_next_recovers(lag):
    loop = ClosedLoop(service_in(lag), scenario_in(lag, "request = 2"))
    loop.run(5)
    request = loop.step().request
    request.goals.weight[:] = np.inf
    plan = loop.engine.step(request).plan
    assert plan.status != "ok"
    assert plan.inputs is None
    assert loop.step().result.plan.status == "ok"


def test_a_missing_compiler_gets_one_sentence(lag, monkeypatch, capfd):
    monkeypatch.delenv("HYBRIDLOOP_SOLVER_CACHE")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(lag))
    assert hybridloop("check", lag / "service.toml", "--offline") == 1
    assert (
        capfd.readouterr().err
        == "Error: No C compiler was found, and the solver needs one: install gcc or clang, or set CC.\n"
    )


def test_an_unsupported_platform_gets_one_sentence(lag, monkeypatch):
    monkeypatch.setattr("hybridloop.controller.acados.build.ACADOS", lag / "absent")
    with pytest.raises(HybridloopError, match="acados is not available for"):
        run_trial(service_in(lag))


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has one namespace for all libraries.")
def test_acados_does_not_lend_its_blas_to_other_libraries(lag):
    ClosedLoop(service_in(lag), scenario_in(lag, "")).step()
    assert not hasattr(ctypes.CDLL(None), "dgemm_")
