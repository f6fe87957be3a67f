"""The IWA's Benchmark Simulation Model no. 1, from bsm2-python, as a pythonfmu class. Flows are in m3/d."""

from pathlib import Path

import bsm2_python
import numpy as np
from bsm2_python.bsm1_ol import BSM1OL
from pythonfmu import Boolean, Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

DAY, MINUTE = 86400, 1 / 1440
OXYGEN, NITRATE, AMMONIA, FLOW = 7, 8, 9, 14
FIRST_DAY, DAYS, ROWS_A_DAY = 6, 14, 96
START = "start.npz"
# Near the benchmark's steady state in tank 5; the package starts every concentration at one.
_NEAR_STEADY = [30, 0.89, 1149, 49, 2559, 150, 452, 0.5, 10.4, 1.7, 0.69, 3.5, 4.1, 3270]
_STREAMS = ("ys_out", "y_out5_r", "y_out2", "y_out5", "ys_eff")


def influent(weather: str) -> np.ndarray:
    """A row every quarter of an hour."""
    text = (Path(bsm2_python.__file__).parent / "data" / f"{weather}influent.csv").read_text("utf-8-sig")
    rows = [line.split(",")[1:] for line in text.split()]
    if weather == "rain":  # That file writes its flows as 21.477 and 30.044.50.
        for row in rows:
            row[FLOW] = row[FLOW].replace(".", "", 1)
    return np.array(rows, float)


class Works:
    """Five tanks and a settler. Tank 5's aeration and the internal recycle can be moved."""

    def __init__(self) -> None:
        self.plant = plant = BSM1OL(
            np.column_stack([np.arange(3) * MINUTE, influent("dry")[:3]]), MINUTE, evaltime=(0, MINUTE)
        )
        self._tanks = [getattr(plant, f"reactor{number}") for number in range(1, 6)]
        for tank in self._tanks:
            tank.y0 = np.append(_NEAR_STEADY, tank.y0[len(_NEAR_STEADY) :])

    def step(self, feed: np.ndarray, aeration: float, recycle: float, days: float = MINUTE) -> None:
        plant = self.plant
        plant.y_in[:], plant.qintr, plant.timesteps[0] = feed, recycle, days
        plant.step(0, np.array([0, 0, 240, 240, aeration], float))

    def save(self, path: Path) -> None:
        streams = {name: getattr(self.plant, name) for name in _STREAMS}
        np.savez(path, tanks=[tank.y0 for tank in self._tanks], settler=self.plant.settler.ys0, **streams)

    def restore(self, path: Path) -> None:
        saved = np.load(path)
        self.plant.settler.ys0 = saved["settler"]
        for tank, state in zip(self._tanks, saved["tanks"]):
            tank.y0 = state
        for name in _STREAMS:
            setattr(self.plant, name, saved[name])


class Bsm1(Fmi2Slave):
    """It starts on the influent's day 6, where the saved lead-in ended."""

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        self.rain, self.aeration, self.recycle = False, 140.0, 18000.0
        self.register_variable(Boolean("rain", causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed))
        for name in ("aeration", "recycle"):
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        for name in ("oxygen", "nitrate", "ammonia", "inflow", "inflow_ammonia", "power"):
            setattr(self, name, 0.0)
            self.register_variable(Real(name, causality=Fmi2Causality.output))

    def exit_initialization_mode(self) -> None:
        self._works, self._influent = Works(), influent("rain" if self.rain else "dry")
        self._works.restore(Path(self.resources) / START)
        self._read(0)

    def do_step(self, current_time: float, step_size: float) -> bool:
        self._works.step(self._feed, self.aeration, self.recycle, step_size / DAY)
        self._read(current_time + step_size)
        return True

    def _read(self, seconds: float) -> None:
        plant, row = self._works.plant, int(FIRST_DAY * ROWS_A_DAY + round(seconds) * ROWS_A_DAY // DAY)
        self._feed = self._influent[row % (DAYS * ROWS_A_DAY)]
        self.oxygen, self.nitrate, self.ammonia = plant.y_out5[OXYGEN], plant.y_out2[NITRATE], plant.ys_eff[AMMONIA]
        self.inflow, self.inflow_ammonia = self._feed[FLOW], self._feed[AMMONIA]
        self.power = 24 * (plant.ae + plant.pe)  # kWh/d, of aeration and pumping
