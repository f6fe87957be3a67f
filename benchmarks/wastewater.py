"""The wastewater benchmark (BSM1), from a step test to the real service, beside its PI loops."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from hybridloop.simulator import Rig, Scenario

from .figures import rms, show, target
from .foreign import accepted, build_fmu, hybridloop, review, workplace
from .problems.wastewater.bsm1_plant import (
    DAY,
    FIRST_DAY,
    FLOW,
    MINUTE,
    NITRATE,
    OXYGEN,
    ROWS_A_DAY,
    START,
    Works,
    influent,
)

SETPOINTS, VALVES = {"oxygen": 2.0, "nitrate": 1.0}, ("aeration", "recycle")
_COMPASS = ((1, 1), (1, 0), (0, 1), (-1, -1), (-1, 0), (0, -1))  # powers of a factor, on the gain and the integral time
QUIET_PROBE = 0.02
_WORTH_A_STEP = 0.02
DRAFT = (
    "draft steps.csv --input aeration --input recycle --disturbance inflow --disturbance inflow_ammonia "
    "--output oxygen --output nitrate --inferred ammonia --late ammonia=3600 "
    "--range aeration=0..360 --range recycle=0..92230 --out model.toml --service service.toml"
)


class Tuning(NamedTuple):
    """Times are in days."""

    gain: float
    integral_time: float
    tracking_time: float
    most: float

    def scaled(self, gain: float, time: float) -> "Tuning":
        return Tuning(self.gain * gain, self.integral_time * time, self.tracking_time * time, self.most)


STOCK = Tuning(25, 0.002, 0.001, 360), Tuning(10_000, 0.025, 0.015, 92_230)


class Pi:
    """The benchmark's own form, with back-calculation against windup."""

    def __init__(self, tuning: Tuning, start: float) -> None:
        self._tuning, self._integral = tuning, start

    def __call__(self, error: float) -> float:
        gain, integral_time, tracking_time, most = self._tuning
        wanted = self._integral + gain * error
        given = min(max(wanted, 0), most)
        self._integral += MINUTE * (gain / integral_time * error + (given - wanted) / tracking_time)
        return given


def _build(folder: Path) -> None:
    """Led in as the benchmark prescribes: to a steady state on the mean influent, then two dry weeks under its PI loops."""
    works, dry = Works(), influent("dry")
    mean = np.average(dry, axis=0, weights=dry[:, FLOW])
    mean[FLOW] = dry[:, FLOW].mean()
    for _ in range(50 * ROWS_A_DAY):
        works.step(mean, 131.65, 16_485, 1 / ROWS_A_DAY)  # where those loops come to rest
    air, recycle = Pi(STOCK[0], 131.65), Pi(STOCK[1], 16_485)
    for feed in np.roll(dry, -FIRST_DAY * ROWS_A_DAY, axis=0).repeat(round(1 / MINUTE) // ROWS_A_DAY, axis=0):
        oxygen, nitrate = works.plant.y_out5[OXYGEN], works.plant.y_out2[NITRATE]
        works.step(feed, air(SETPOINTS["oxygen"] - oxygen), recycle(SETPOINTS["nitrate"] - nitrate))
    works.save(folder / START)
    build_fmu(folder / "bsm1_plant.py", "bsm1.fmu", folder / START)


def _under_pi(scenario: Scenario, tunings: Sequence[Tuning]) -> dict[str, np.ndarray]:
    rows: list[dict[str, float]] = []
    with Rig(scenario.model_copy(update={"request": 0})) as rig:
        rig.recorders.append(rows.append)
        loops = [Pi(tuning, rig.plc.values[name]) for tuning, name in zip(tunings, VALVES)]
        while rig.seconds < scenario.duration:
            for loop, valve, (name, setpoint) in zip(loops, VALVES, SETPOINTS.items()):
                rig.plc.values[f"{valve}.local_setpoint"] = loop(setpoint - rig.read(name)[0])
            rig.advance(scenario.sample_time)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _figures(run: dict[str, np.ndarray]) -> list[float]:
    """The true IAE of each variable in g d/m3, and the mean power in kWh/d, after the first day."""
    judged = run["time"] >= DAY
    errors = [np.abs(run[f"true.{name}"] - setpoint)[judged].sum() * MINUTE for name, setpoint in SETPOINTS.items()]
    return [*errors, run["true.power"][judged].mean()]


def _retuned(scenario: Scenario) -> list[Tuning]:
    """A compass search for each loop's least true error, on a weekday with other noise. Both search in the same runs."""
    short = scenario.model_copy(update={"duration": 2 * DAY, "seed": scenario.seed + 1})
    best, least = list(STOCK), _figures(_under_pi(short, STOCK))
    for factor in (2.0, 2**0.5):
        turns, failures = [0, 0], [0, 0]
        while min(failures) < len(_COMPASS):
            tried = [
                tuning.scaled(*(factor**power for power in _COMPASS[turn % len(_COMPASS)]))
                for tuning, turn in zip(best, turns)
            ]
            errors = _figures(_under_pi(short, tried))
            for loop, tuning in enumerate(tried):
                if errors[loop] < (1 - _WORTH_A_STEP) * least[loop]:
                    best[loop], least[loop], failures[loop] = tuning, errors[loop], 0
                else:
                    turns[loop], failures[loop] = turns[loop] + 1, failures[loop] + 1
    return best


def _ammonia_errors(ours: dict[str, np.ndarray], scenario: Scenario) -> list[float]:
    """The RMS error of the soft sensor, and of holding the last result. That result is taken to have no noise."""
    time, true, lab = ours["time"], ours["true.ammonia"], scenario.sensors["ammonia"]
    held = np.interp((time - lab.dead_time) // lab.every * lab.every, time, true)
    return [rms((estimate - true)[time >= DAY]) for estimate in (ours["ammonia"], held)]


def _change_probe(folder: Path) -> None:
    """Dry weather again, with a quieter oxygen probe. The bundle and the PI loops' tunings stay as they are."""
    (folder / "quiet.toml").write_text((folder / "dry.toml").read_text().replace("0.05", str(QUIET_PROBE)))
    service = folder / "service.toml"
    service.write_text(service.read_text().replace('s=oxygen"', f's=oxygen", noise = {QUIET_PROBE}'))


def bsm1() -> None:
    """Oxygen and nitrate over a week: the true IAE in g d/m3, and the power for air and pumps in kWh/d."""
    figures, ammonia = {}, {}
    with workplace("wastewater") as folder:
        _build(folder)
        hybridloop(folder, "simulate step_test.toml --step-test --offline --out steps.csv")
        hybridloop(folder, DRAFT)
        hybridloop(folder, "identify model.toml steps.csv --out model.bundle")
        goals = {name: {"setpoint": value} for name, value in SETPOINTS.items()}
        review(folder / "service.toml", controlled=goals)
        retuned = _retuned(Scenario.load(folder / "dry.toml"))
        for weather in ("dry", "rain", "quiet"):
            if weather == "quiet":
                _change_probe(folder)
            ours, scenario = accepted(folder, weather), Scenario.load(folder / f"{weather}.toml")
            figures[weather, "ours"], ammonia[weather] = _figures(ours), _ammonia_errors(ours, scenario)
            for name, tunings in (("stock PI", STOCK), ("retuned PI", retuned)):
                figures[weather, name] = _figures(_under_pi(scenario, tunings))
    show(("", "", *SETPOINTS, "power"), *((*key, *values) for key, values in figures.items()))
    show(("retuned", "gain", "integral time, d"), *((name, *tuning[:2]) for name, tuning in zip(SETPOINTS, retuned)))
    show(("ammonia, RMS g/m3", "soft sensor", "last result"), *((key, *values) for key, values in ammonia.items()))
    for weather, most in (("dry", 0.5), ("rain", 1), ("quiet", 0.5)):
        ratios = np.divide(figures[weather, "ours"], figures[weather, "stock PI"])
        for name, ratio, limit in zip((*SETPOINTS, "power"), ratios, (most, most, 1.02)):
            target(f"{weather}: our {name} over the stock loops'", ratio, "<=", limit)
        target(
            f"{weather}: our nitrate over the retuned loop's",
            figures[weather, "ours"][1] / figures[weather, "retuned PI"][1],
            "<=",
            1,
        )
        target(f"{weather}: the soft sensor's error over the last result's", np.divide(*ammonia[weather]), "<=", 0.5)


CASES = (bsm1,)
