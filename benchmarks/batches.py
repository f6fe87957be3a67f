"""Recipes, economics and robust zones on simulated batches, beside do-mpc.

We get the scenario's sensors and the default tuning. do-mpc gets every true state. Its multi-stage controller takes
about three minutes a corner, so HYBRIDLOOP_CORNERS can choose some, such as "low-low,high-high" (dH, then k0).
"""

import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from hybridloop.controller import ServiceFile
from hybridloop.controller.planning.goals import Plan
from hybridloop.controller.service_file import value_at
from hybridloop.simulator import Scenario
from hybridloop.workflows.trial import ClosedLoop

from .control_speed import stopwatch
from .figures import show, target

PROBLEMS, SEEDS = Path(__file__).parent / "problems", range(5)
RECIPE = [[0, 20], [600, 20], [2700, 90], [6000, 90], [8400, 50]]
RANGES, POLYMER = {"dH": [665.0, 1235.0], "k0": [4.9, 9.1]}, 20_000
STAGES, ZONE_PENALTY = 20, 1e4  # of do-mpc, as in its examples


class Peer(NamedTuple):
    """do-mpc's tuning. `cost` takes the model's values by name and the setpoint; `moves` weighs the scaled inputs."""

    cost: Callable[[dict[str, ca.SX], ca.SX], ca.SX]
    moves: list[float]
    input_scales: list[float]
    state_scales: list[float]


# The two economic ones are those of do-mpc's examples. The recipe's has about our own weights.
FOLLOWING = Peer(lambda values, setpoint: (values["TI"] - setpoint) ** 2, [0.01], [1], [1] * 6)
FERMENTING = Peer(lambda values, _: -values["P"], [1], [1], [1] * 4)
POLYMERISING = Peer(lambda values, _: -values["mP"], [0.002, 0.004, 0.002], [100, 1, 1], [10] * 3 + [1] * 5 + [10])


class Run(NamedTuple):
    series: Any
    violation: float  # the largest of any zone
    milliseconds: np.ndarray  # of each cycle

    def last(self, name: str) -> float:
        return float(self.series[f"true.{name}"][-1])


@contextmanager
def _problem(name: str, goal: str, tables: str) -> Iterator[tuple[ServiceFile, Scenario]]:
    """A copy whose service has `tables` in place of the setpoint of `goal`."""
    with tempfile.TemporaryDirectory() as parent:
        folder = shutil.copytree(PROBLEMS / name, Path(parent) / name)
        text = re.sub(rf"{goal} = \{{ setpoint.*\n", "", (folder / "service.toml").read_text())
        scenario = Scenario.load(folder / "scenario.toml").model_copy(update={"events": []})
        yield ServiceFile.parse(text + tables, folder / "service.toml"), scenario


def _do_mpc(loop: ClosedLoop, peer: Peer) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import do_mpc
    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # about do-mpc's use of numpy
    spec, service, variables = loop.model.spec, loop.controller.service, loop.engine.planner.variables
    model = do_mpc.model.Model("continuous")
    for kind, name, size in (("_x", "x", len(spec.states)), ("_u", "u", len(spec.inputs)), ("_tvp", "setpoint", 1)):
        model.set_variable(kind, name, (size, 1))
    for name in service.robust:
        model.set_variable("_p", name)

    def equations() -> Any:
        return loop.model.equations(model.x["x"], model.u["u"], {name: model.p[name] for name in service.robust})

    model.set_rhs("x", equations().rates)
    model.setup()
    mpc, step, values = do_mpc.controller.MPC(model), service.horizon / STAGES, equations().values
    mpc.set_param(n_horizon=STAGES, t_step=step, n_robust=int(bool(service.robust)), collocation_ni=2)
    mpc.settings.supress_ipopt_output()
    # With looser pivots MUMPS misjudges the tree's inertia, and IPOPT takes thousands of steps in place of thirty.
    mpc.settings.nlpsol_opts["ipopt.mumps_pivtol"] = 1e-3
    cost = peer.cost(values, model.tvp["setpoint"])
    mpc.set_objective(lterm=cost, mterm=cost)
    mpc.set_rterm(u=np.array(peer.moves))
    mpc.scaling["_u", "u"], mpc.scaling["_x", "x"] = peer.input_scales, peer.state_scales
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = variables.low, variables.high
    mpc.bounds["lower", "_x", "x"] = [state.min - 0.01 for state in spec.states.values()]
    for name, table in service.controlled.items():
        for side, limit in ((-1, table.min), (1, table.max)):
            if np.isfinite(limit):
                beyond = side * (values[name] - limit)
                mpc.set_nl_cons(f"{name}{side}", beyond, ub=0, soft_constraint=True, penalty_term_cons=ZONE_PENALTY)
    if service.robust:
        mpc.set_uncertainty_values(
            **{name: np.append(0, np.array(ends) - spec.constants[name]) for name, ends in service.robust.items()}
        )
    ahead = mpc.get_tvp_template()

    def setpoints(clock: np.ndarray | float) -> Any:
        for stage in range(STAGES + 1):
            ahead["_tvp", stage, "setpoint"] = value_at(RECIPE, np.ravel(clock)[0] + stage * step)
        return ahead

    mpc.set_tvp_fun(setpoints)
    mpc.setup()
    return mpc


def _hand_over(loop: ClosedLoop, peer: Peer) -> list[float]:
    """do-mpc plans in our planner's place. Returns its times as they come."""
    mpc, variables = _do_mpc(loop, peer), loop.engine.planner.variables
    times = stopwatch(mpc, "make_step")

    def plan(belief: Any, estimate: Any, inputs: np.ndarray, felt: Any, history: Any, goals: Any) -> Plan:
        mpc.x0, mpc.u0, mpc.t0 = loop.rig.plant.state, inputs, float(goals.clock)
        if not times:
            mpc.set_initial_guess()
        return Plan("ok", mpc.make_step(loop.rig.plant.state).T.clip(variables.low, variables.high))

    loop.engine.planner.plan = plan
    return times


def _run(
    service: ServiceFile, scenario: Scenario, peer: Peer | None = None, preview: bool = True, **changes: Any
) -> Run:
    """Our time is that of the whole cycle, and do-mpc's that of its step. It stops once it has made its polymer."""
    loop = ClosedLoop(service, scenario.model_copy(update=changes))
    times = _hand_over(loop, peer) if peer else stopwatch(loop, "compute")
    if not preview:
        loop.engine.planner._preview.setpoints = lambda _: 0.0
    for number in range(round(scenario.duration / service.sample_time)):
        made = loop.rig.plant.truth().get("mP", 0)
        if (cycle := loop.step()).mode != 2 and number > 5:
            raise RuntimeError(f"Shed in cycle {number}: {cycle.reason}")
        if peer and made > POLYMER:
            break
    # The feed's total is left out: it is in kg, and the other zones of its plant are in K.
    violations = [size for name, size in loop.trace.figures()["largest_violation"].items() if name != "yfed"]
    return Run(loop.trace.series(), max(violations, default=0.0), np.array(times))


def _seconds_to_polymer(run: Run) -> float:
    return float(np.interp(POLYMER, run.series["true.mP"], run.series.time, right=np.inf))


def recipe() -> None:
    """batch_profile, on a plant that differs from the model: the largest distance from the recipe, in K."""
    with _problem("batch_profile", "TI", f"TI = {{ profile = {RECIPE} }}\n[batch]\nduration = 9600\n") as files:
        runs = {"ours": _run(*files), "no preview": _run(*files, preview=False), "do-mpc": _run(*files, FOLLOWING)}
    errors = {name: np.abs(run.series["true.TI"] - run.series["TI.setpoint"]) for name, run in runs.items()}
    rows = [(name, errors[name].max(), errors[name].mean(), run.milliseconds.mean()) for name, run in runs.items()]
    show(("", "largest", "mean", "ms a cycle"), *rows)
    target("the largest distance", errors["ours"].max(), "<=", 1.5)
    target("that, over the one with no preview", errors["ours"].max() / errors["no preview"].max(), "<=", 1)


def fed_batch() -> None:
    """The most product in 150 h with X at most 3.7, measured with a noise of 0.01. Ours is the worst of five seeds."""
    rows = []
    with _problem("fed_batch", "yP", '[batch]\nduration = 540000\n[economics]\nmaximize = "P"\n') as files:
        for name, plant in (("exact", "model.toml"), ("differs", "plant.toml")):
            ours, peer = [_run(*files, plant=plant, seed=seed) for seed in SEEDS], _run(*files, FERMENTING, plant=plant)
            made, over = min(run.last("P") for run in ours), max(run.violation for run in ours)
            times = ours[0].milliseconds.mean(), peer.milliseconds.mean()
            rows.append((name, made, peer.last("P"), over, peer.violation, *times))
    show(("plant", "our P", "do-mpc's", "our X over", "do-mpc's", "our ms", "do-mpc's"), *rows)
    target("our product over do-mpc's", min(row[1] / row[2] for row in rows), ">=", 0.98)
    target("X over its limit", max(row[3] for row in rows), "<=", 0)


def _polymer_row(name: str, files: tuple[ServiceFile, Scenario], plant: str, with_peer: bool = True) -> tuple:
    """Ours is the worst of five seeds."""
    runs = [_run(*files, plant=plant, seed=seed) for seed in SEEDS]
    seconds, violation = max(map(_seconds_to_polymer, runs)), max(run.violation for run in runs)
    # Both are timed over the same part of the batch.
    own_ms = np.mean([run.milliseconds[run.series.time <= seconds].mean() for run in runs])
    if not with_peer:
        return name, seconds, np.nan, violation, np.nan, own_ms, np.nan
    peer = _run(*files, POLYMERISING, plant=plant)
    return name, seconds, _seconds_to_polymer(peer), violation, peer.violation, own_ms, peer.milliseconds.mean()


_POLYMER_COLUMNS = ("plant", "our s", "do-mpc's", "our K over", "do-mpc's", "our ms", "do-mpc's")
_MOST_POLYMER = '[batch]\n[economics]\nmaximize = "mP"\n'


def polymerisation() -> None:
    """The time to 20,000 kg with the exact model."""
    with _problem("polymerisation", "mP", _MOST_POLYMER) as files:
        row = _polymer_row("exact", files, "model.toml")
    show(_POLYMER_COLUMNS, row)
    target("our time over do-mpc's", row[1] / row[2], "<=", 1.03)


def robust() -> None:
    """The polymerisation with dH and k0 at the corners of ± 30 %, beside do-mpc's nine scenarios."""
    corners = dict(zip(map("-".join, product(("low", "high"), repeat=2)), product(*RANGES.values())))
    chosen, rows = os.environ.get("HYBRIDLOOP_CORNERS", ",".join(corners)).split(","), []
    if not set(chosen) <= corners.keys():
        raise SystemExit(f"HYBRIDLOOP_CORNERS is {','.join(chosen)!r}. Choose from: {', '.join(corners)}.")
    ranges = "".join(f"{name} = {ends}\n" for name, ends in RANGES.items())
    with _problem("polymerisation", "mP", f"{_MOST_POLYMER}[robust]\n{ranges}") as files:
        for name, (heat, rate) in corners.items():
            model = files[0].resolve("model.toml").read_text()
            files[0].resolve(f"{name}.toml").write_text(re.sub("dH = .*\nk0 = .*", f"dH = {heat}\nk0 = {rate}", model))
            rows.append(_polymer_row(name, files, f"{name}.toml", name in chosen))
    show(_POLYMER_COLUMNS, *rows)
    compared = [row for row in rows if row[0] in chosen]
    print(f"do-mpc ran at: {', '.join(chosen)}")
    target("the largest violation in K", max(row[3] for row in rows), "<=", 0.2)
    target("our time over do-mpc's", max(row[1] / row[2] for row in compared), "<=", 1.1)
    target("do-mpc's computing time over ours", min(row[6] / row[5] for row in compared), ">=", 10)


CASES = (recipe, fed_batch, polymerisation, robust)
