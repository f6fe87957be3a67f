"""How fast identification is, on simulated data."""

from dataclasses import replace

import casadi as ca
import numpy as np
from hybridloop.identification import identify
from hybridloop.identification.numerics.dynamics import Dynamics
from hybridloop.identification.numerics.grid import lay_out
from hybridloop.identification.numerics.smoothing.problem import Problem
from hybridloop.identification.numerics.smoothing.solver import first_estimate, solve
from hybridloop.models import Experiment, ModelFile
from hybridloop.models.bundle import as_model

from . import cases
from .figures import in_fresh_process, rms, show, target, timed

# Of each profile's change over one second.
SPREADS = np.array([1e-6, 1e-3, 0.3])


def banded(run: Experiment) -> np.ndarray:
    """Step 1 with every sample as a knot, as the peer has it."""
    spec = cases.example("reactor")
    problem = Problem(Dynamics(spec, {}, list(spec.closures)), lay_out(spec, [run], thin=False), shape="constant")
    first = replace(first_estimate(problem, np.zeros(0)), spread=SPREADS)
    return solve(problem, first, np.zeros(3, bool), estimate_noise=False).path.profile


def full_discretisation(run: Experiment) -> tuple[np.ndarray, float]:
    """The paper's way. Also returns the seconds inside IPOPT, which leave out building the problem."""
    rows, step = len(run), run.seconds[1]
    noise = lay_out(cases.example("reactor"), [run], thin=False).sensors.noise
    x, p, u = ca.SX.sym("x", 3), ca.SX.sym("p", 3), ca.SX.sym("u", 2)
    area = np.pi * 0.219**2
    rates = ca.vertcat((0.1 - u[0]) / area, 0.1 * (1 - x[1]) / (area * x[0]), 0.1 * (350 - x[2]) / (area * x[0])) + p
    advance = ca.simpleRK(ca.Function("f", [x, ca.vertcat(p, u)], [rates / 60]), 1, 4).expand().map(rows - 1)
    states, profile = ca.MX.sym("x", 3, rows), ca.MX.sym("p", 3, rows)
    defects = states[:, 1:] - advance(states[:, :-1], ca.vertcat(profile[:, :-1], run.inputs[:-1].T), step)
    cost = ca.sumsqr((states - run.outputs.T) / noise) + ca.sumsqr(ca.diff(profile, 1, 1) / (SPREADS * np.sqrt(step)))
    problem = {"x": ca.veccat(states, profile), "f": cost, "g": ca.vec(defects)}
    solver = ca.nlpsol(
        "step1", "ipopt", problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6}}
    )
    seconds, solution = timed(lambda: solver(x0=np.append(run.outputs.ravel(), np.zeros(3 * rows)), lbg=0, ubg=0))
    assert solver.stats()["success"]
    return solution["x"].full().reshape(2, rows, 3)[1], seconds


def step_one() -> None:
    """The reactor's profiles at fixed weights: ours against full discretisation with IPOPT; best of three."""
    short, long = cases.reactor_run(0, 2, 1, 0.02), cases.reactor_run(0, 20, 1, 0.02)
    ours, profile = min((timed(banded, short) for _ in range(3)), key=lambda pair: pair[0])
    reference, peer = min((full_discretisation(short) for _ in range(3)), key=lambda pair: pair[1])
    ours_long = min(timed(banded, long)[0] for _ in range(3))
    show(
        ("", "samples", "s"),
        ("ours, with set-up", len(short), ours),
        ("IPOPT, without set-up", len(short), peer),
        ("ours", len(long), ours_long),
    )
    show(("RMS difference of p3 / its RMS", rms([profile[:, 2] - reference[:, 2]]) / rms([reference[:, 2]])))
    target("IPOPT / ours", peer / ours, ">=", 5)
    target("the time for ten times the samples", ours_long / ours, "<=", 15)
    target("peak memory for 72,000 samples, in MiB,", in_fresh_process(banded, long)[1], "<=", 1000)


def demo() -> None:
    """The demo's whole identification."""
    target("the time, in s,", timed(identify, cases.example("three-tank"), [cases.tank_step_test(10_000)])[0], "<=", 30)


def large_model() -> None:
    """A generated model through all four steps."""
    plant, spec = map(ModelFile.parse, cases.large_model())
    random = np.random.default_rng(0)
    feed = np.repeat(random.uniform(0.3, 1.6, 15), 20)[:, None]
    seconds, done = timed(identify, spec, [cases.simulated(as_model(plant), np.arange(300.0), [1] * 30, feed, random)])
    show(
        ("states", len(spec.states)),
        ("algebraics", len(spec.algebraics)),
        ("of them implicit", len(spec.implicit)),
        ("seconds", seconds),
    )
    show(("worst held-out RMS error / noise", max(done.model.scores["validation_rmse"].values()) / 0.01))


CASES = (step_one, demo, large_model)
