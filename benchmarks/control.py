"""Control quality on the simulated three-tank rig."""

import tempfile
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
from hybridloop.controller import ServiceFile
from hybridloop.models import Model, ModelFile, load_model
from hybridloop.models.bundle import as_model
from hybridloop.models.model import ModelError
from hybridloop.simulator import Rig, Scenario
from hybridloop.simulator.scenario import Event
from hybridloop.workflows.trial import ClosedLoop
from scipy.optimize import minimize

from . import cases, control_speed
from .figures import show, target

DURATION = 6000
# At 0.37 m with the leak, the limit of LI 1 is active.
CHANGES = {
    0: {"LI2.setpoint": 0.3},
    1200: {"LI2.setpoint": 0.22},
    2400: {"LI2.setpoint": 0.3},
    3600: {"leak": 3e-6},
    4800: {"LI2.setpoint": 0.37},
}
SEEDS = (1, 2, 3)


def _scenario(rig: Scenario, seed: int) -> Scenario:
    return rig.model_copy(
        update={"request": 2, "seed": seed, "events": [Event(at=float(t), set=c) for t, c in CHANGES.items()]}
    )


def _score(levels: np.ndarray, pumps: np.ndarray) -> tuple[float, float, float]:
    setpoints = [
        [c["LI2.setpoint"] for t, c in CHANGES.items() if t <= 8 * k and "LI2.setpoint" in c][-1]
        for k in range(len(levels))
    ]
    return (
        8 * np.abs(levels[:, 1] - setpoints).sum(),
        np.abs(np.diff(pumps, axis=0)).sum() / 1e-4,
        1e3 * max(levels.max() - 0.55, 0),
    )


def _mpc(service: ServiceFile, scenario: Scenario, model: Model) -> tuple[float, float, float]:
    run = ClosedLoop(service, scenario, model).run(DURATION).series()
    assert (run["mode"][2:] == 2).all()
    return _score(np.column_stack([run[f"true.h{i}"] for i in (1, 2, 3)]), np.column_stack([run["F1"], run["F2"]]))


def _pi(scenario: Scenario, gain: float, reset: float, split: float) -> tuple[float, float, float]:
    """Velocity form, so it cannot wind up; both pumps act, with the MPC's limits and move size."""
    rig = Rig(scenario.model_copy(update={"request": 0}))
    values, pumps, before, levels, applied = rig.plc.values, np.array([2.4e-5, 3.2e-5]), 0.0, [], []
    for _ in range(DURATION // 8):
        error = values["LI2.setpoint"] - values["LI2"]
        move = gain * (error - before + 8 / reset * error) * np.array([split, 1 - split])
        pumps, before = (pumps + move.clip(-1e-5, 1e-5)).clip(0, 1e-4), error
        values["F1.local_setpoint"], values["F2.local_setpoint"] = pumps
        levels.append(rig.plant.state[:3]), applied.append(pumps)
        rig.advance(8)
    return _score(np.array(levels), np.array(applied))


def _linearised(plant: Model) -> Model:
    """The true equations, linearised at the steady state of the first setpoint."""
    x, u, point, pumps = ca.SX.sym("x", 4), ca.SX.sym("u", 2), [0.41, 0.3, 0.197, 0.76], [3.35e-5, 2.5e-5]
    rates = plant.equations(x, u).rates
    at, slopes = (
        part.full() for part in ca.Function("f", [x, u], [rates, ca.jacobian(rates, ca.vertcat(x, u))])(point, pumps)
    )
    names, lines = (
        ["h1", "h2", "h3", "h4", "F1", "F2"],
        ["[inputs]", "F1 = { min = 0, max = 1e-4 }", "F2 = { min = 0, max = 1e-4 }", "[states]"],
    )
    for i, state in enumerate(plant.spec.states.values()):
        terms = " + ".join(
            f"{slope} * ({name} - {value})" for slope, name, value in zip(slopes[i], names, point + pumps) if slope
        )
        lines.append(
            f'{names[i]} = {{ rate = "{at[i, 0]} + {terms}", min = 0, max = {state.max}, initial = {state.initial} }}'
        )
    lines += ["[outputs]", *(f'LI{i} = {{ equals = "h{i}", noise = 0.002 }}' for i in range(1, 5))]
    return as_model(ModelFile.parse("\n".join(lines)))


def quality() -> None:
    """Setpoint changes, a leak and an active limit; means over 3 noise seeds. The PI is tuned on a fourth."""
    with tempfile.TemporaryDirectory() as folder:
        service, rig = cases.tank_files(Path(folder))
        service, learned, true = (
            service.model_copy(update={"publish": {}, "display": {}}),
            cases.learned_tanks(),
            load_model(Path(folder, "plant.toml")),
        )
        uncorrected = service.model_copy(
            update={"estimator": service.estimator.model_copy(update={"disturbances": []})}
        )

        def tuned(point: np.ndarray) -> tuple[float, float, float]:
            return 1e-4 * np.exp(point[0]), 100 * np.exp(point[1]), float(np.clip(point[2], 0, 1))

        start = np.array([2.0, 0.5, 0.5])
        simplex = {"initial_simplex": np.vstack([start, start + 0.4 * np.eye(3)]), "maxfev": 60}
        best = tuned(
            minimize(
                lambda point: _pi(_scenario(rig, 0), *tuned(point))[0], start, method="Nelder-Mead", options=simplex
            ).x
        )
        controllers = {
            "NMPC, learned model": lambda s: _mpc(service, s, learned),
            "NMPC, true model": lambda s: _mpc(service, s, true),
            "linear MPC, true model linearised": lambda s: _mpc(service, s, _linearised(true)),
            "NMPC with no offset correction": lambda s: _mpc(
                uncorrected, s, replace(learned, errors=_measured_states(learned))
            ),
            "PI, least integrated error": lambda s: _pi(s, *best),
        }
        scores = {
            name: np.mean([run(_scenario(rig, seed)) for seed in SEEDS], axis=0) for name, run in controllers.items()
        }
    show(
        ("", "integrated error, m s", "input travel, ranges", "over the limit, mm"),
        *((name, *row) for name, row in scores.items()),
    )
    target("learned / true", scores["NMPC, learned model"][0] / scores["NMPC, true model"][0], "<=", 1.1)


def _measured_states(model: Model) -> dict:
    """The paper feeds the measured levels back as they are. Fast, fading errors on the rates make the filter do that."""
    return {name: ModelError(1e-3, 0.1) for name in model.spec.states}


CASES = (quality, *control_speed.CASES)
