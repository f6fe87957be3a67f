"""The simulated cases of Di Caprio and Leblebici, of Lima and Saraiva, and of Forster's thesis."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from hybridloop.models import Experiment, HybridloopError, Model, ModelFile, predict
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from scipy.stats import qmc


@dataclass(frozen=True)
class System:
    """Rates are Python here, so that SciPy, and nothing of ours, makes the data."""

    rates: Mapping[str, str]
    end: float
    samples: int
    stops: bool = False  # where a state runs away or turns negative

    @property
    def time(self) -> np.ndarray:
        return np.linspace(0, self.end, self.samples)

    def run(self, start: np.ndarray) -> np.ndarray | None:
        """None if it stops early."""
        field = eval(f"lambda t, x: (lambda {', '.join(self.rates)}: [{', '.join(self.rates.values())}])(*x)")

        def away(_: float, x: np.ndarray) -> float:
            return max(x.max() - 100 * (1 + start.max()), -1e-3 - x.min()) if self.stops else np.abs(x).max() - 1e6

        away.terminal = True
        with np.errstate(all="ignore"):
            run = solve_ivp(field, (0, self.end), start, "LSODA", self.time, events=away, rtol=1e-8, atol=1e-10)
        return run.y.T if run.status == 0 else None

    def spec(self, rates: Mapping[str, str] | None = None, outputs: str = "", rest: str = "") -> ModelFile:
        lines = [
            "[states]",
            *(f'{name} = {{ rate = "{rate}", min = 0 }}' for name, rate in (rates or self.rates).items()),
        ]
        lines += ["[outputs]", *(f'y{name} = {{ equals = "{name}"{outputs} }}' for name in self.rates)]
        return ModelFile.parse("\n".join([*lines, rest]))

    def predicted_by(self, model: Model, clean: np.ndarray) -> np.ndarray:
        """A free run from the true initial state, as the papers score it."""
        states = {
            name: table.model_copy(update={"initial": value})
            for (name, table), value in zip(model.spec.states.items(), clean[0])
        }
        model = replace(model, spec=model.spec.model_copy(update={"states": states}), start_mean=None)
        try:
            run = predict(model, self.experiment(model.spec, clean), 0)
        except HybridloopError:
            return clean + np.inf
        return np.column_stack([run[name] for name in model.spec.outputs])

    def experiment(self, spec: ModelFile, values: np.ndarray, name: str = "run") -> Experiment:
        return Experiment.of(spec, self.time, dict(zip(spec.outputs, values.T)), name)


def hypercube(low: list[float], high: list[float], count: int, random: np.random.Generator) -> np.ndarray:
    return np.array(low) + qmc.LatinHypercube(len(low), seed=random).random(count) * np.subtract(high, low)


_MONOD = "0.4 * S / (0.5 + S) * X"
# Each with the range of its initial states, and the typical size of a deviation.
DI_CAPRIO = {
    "reaction": (
        System({"A": "-0.3 * A + 0.1 * R", "R": "0.3 * A - 0.12 * R + 0.01 * S", "S": "0.02 * R - 0.01 * S"}, 20, 14),
        0,
        10,
        0.3,
    ),
    "oscillator": (System({"x": "(1 - y) * x", "y": "(x - 1) * y"}, 20, 14), 0, 1, 0.1),
    "bioreactor": (System({"X": f"{_MONOD} - 0.1 * X", "S": f"0.1 * (1 - S) - {_MONOD} / 0.6"}, 20, 14), 0.2, 1, 0.03),
}


def deviated_runs(system: str, wrong: str | None, kind: str, seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Ten runs, clean and with noise of ±10 %. The paper gives no deviations, so they are drawn until all runs stay
    positive and bounded, and differ from the unaltered system by 10 % or more on average."""
    known, low, high, size = DI_CAPRIO[system]
    names, random = list(known.rates), np.random.default_rng([seed, *f"{system}{wrong}{kind}".encode()])
    while True:
        starts = hypercube([low] * len(names), [high] * len(names), 10, random)

        def polynomial(order: int, least: float = -1) -> str:
            terms = combinations_with_replacement(["1", *(f"{name} / {high}" for name in names)], order)
            return " + ".join(f"{random.uniform(least, 1)} * {' * '.join(term)}" for term in terms)

        deviation = polynomial(2) if kind == "polynomial" else f"({polynomial(1)}) / ({polynomial(1, 0.1)})"
        plant = System(
            {name: rate + f" + {size} * ({deviation})" * (name == wrong) for name, rate in known.rates.items()},
            20,
            14,
            True,
        )
        clean = []
        while len(clean) < 10 and (run := plant.run(starts[len(clean)])) is not None and run.min() > 0:
            clean.append(run)
        if len(clean) == 10 and (
            not wrong or np.mean([np.abs(known.run(run[0]) / run - 1).clip(0, 1) for run in clean]) > 0.1
        ):
            return clean, [run * random.uniform(0.9, 1.1, run.shape) for run in clean]


def williams_otto(FA: float, FB: float, T: float) -> tuple[float, float]:
    """The mass fractions of E and P."""
    k1, k2, k3 = 2104.7 * np.array([1.6599e6, 7.2117e8, 2.6745e12]) * np.exp(-np.array([6666.7, 8333.3, 11111.0]) / T)

    def balances(fractions: np.ndarray) -> np.ndarray:
        A, B, C, _, P = fractions
        r1, r2, r3 = k1 * A * B, k2 * B * C, k3 * C * P
        return np.array([FA - r1, FB - r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, r2 - r3 / 2]) - (FA + FB) * fractions

    return tuple(fsolve(balances, [0.09, 0.39, 0.015, 0.29, 0.11])[3:])


ONE_REACTION = """
[constants]
M = 2104.7
[parameters]
k0 = { guess = 0.05, min = 0 }
b = { guess = 3000 }
[inputs]
FA = {}
FB = { min = 3.5, max = 6 }
T = { min = 345, max = 380 }
[algebraics]
FR = { equals = "FA + FB" }
XA = { residual = "FA - FR * XA - r * M", guess = 0.1 }
XB = { residual = "FB - FR * XB - 2 * r * M", guess = 0.4 }
r = { equals = "k0 * exp(b / 364 - b / T) * XA * XB^2" }
[outputs]
XE = { equals = "2 * r * M / FR" }
XP = { equals = "r * M / FR" }
"""


def williams_otto_records(spec: ModelFile, count: int, seed: int) -> Experiment:
    inputs = np.random.default_rng(seed).uniform([1.8, 4.5, 355], [1.9, 5.0, 373], (count, 3))
    table = np.hstack([inputs, [williams_otto(*row) for row in inputs]])
    return Experiment.of(spec, np.arange(float(count)), dict(zip(("FA", "FB", "T", "XE", "XP"), table.T)), "records")


_GROWTH = "0.25 * 1.02 * S / (105.4 + S) * (1 - B / (121.9 + B)) * B"
_PINENE = {
    "A": "-0.610308 * A", "B": "0.1494 * D - 0.29425 * B", "C": "0.18957 * D + 0.009598 * A - 0.011932 * C",
    "D": "0.26687 * A + 0.29425 * B + 0.011932 * C - 0.33897 * D", "E": "0.33384 * A",
}  # fmt: skip
# Each with its initial states for training and for the test, and the thesis's test errors, clean and noisy.
FORSTER = {
    "I": (
        System({"A": "-5 * A + C", "B": "-5 * B + C", "C": "5 * A - 3 * C", "D": "2 * C"}, 2, 21),
        ([0.8, 0.5, 0, 0], [3, 2, 0, 0]), ([0.2, 0.1, 0, 0], [4.5, 4, 0, 0]), (3.27e-4, 0.151),
    ),
    "II": (
        System({"A": "-10 * A - A**2", "B": "10 * A - B", "C": "B", "D": "0.5 * A**2"}, 1.2, 13),
        ([5, 5, 0, 0], [14, 10, 0, 0]), ([2, 2, 0, 0], [16, 12, 0, 0]), (0.258, 0.324),
    ),
    "III": (System(_PINENE, 3, 31), ([1.5, 1.5, 0, 0, 0], [14, 11.5, 0, 0, 1.2]), ([0] * 5, [18, 15, 0, 0, 2]), (0.177, 0.255)),
    "IV": (
        System({"B": _GROWTH, "S": f"-{_GROWTH} / 0.07", "P": f"0.167 / 0.07 * {_GROWTH}"}, 80, 21),
        ([0.1, 50, 0], [0.4, 90, 0]), ([0.1, 30, 0], [1, 110, 0]), (0.37, 0.162),
    ),
}  # fmt: skip

_BACTERIA = "(0.109 * N / (N + 0.0086) * B / 1000 - 0.0854 * (B / 1000)**2)"
_UPTAKES = {"C": (217, 0.839), "N": (5.36, 0.0559), "P": (2.74, 0.00833)}
_WASTEWATER = {"B": f"1000 * {_BACTERIA}"} | {
    n: f"-{a} * 0.109 * {_BACTERIA} - {b} * B / 1000" for n, (a, b) in _UPTAKES.items()
}
# Each with its initial states, and the best of the thesis's test errors at 40 samples a batch.
FORSTER_SYMBOLIC = {
    "fermentation": (System(FORSTER["IV"][0].rates, 80, 40), FORSTER["IV"][1], 0.493),
    "wastewater": (System(_WASTEWATER, 180, 40), ([216, 450, 108, 17], [264, 550, 132, 21]), 2.9),
}

IDEAL_REACTOR = """
[parameters]
a = { guess = 0.017, min = 0 }
b = { guess = 12.58, min = 0 }
[inputs]
A0 = {}
T0 = {}
[algebraics]
A = { residual = "A0 - A - 100 * r", guess = 0.3 }
T = { residual = "T0 - T + 10 * 100 * r", guess = 450 }
r = { equals = "a * exp(-b * (450 / T - 1)) * A" }
[outputs]
yA = { equals = "A" }
yB = { equals = "100 * r" }
yT = { equals = "T" }
"""


def non_ideal_records(spec: ModelFile, count: int, seed: int) -> Experiment:
    """A stand-in with the paper's structure: a cooled half-order zone, a first-order one, and a bypass.

    As printed, the paper's constants give no reaction, so the reference temperature and the heats are ours.
    """

    def zone(A0: float, T0: float, order: float, cooling: float) -> np.ndarray:
        def balances(x: np.ndarray) -> list[float]:
            made = 100 * 0.01717 * np.exp(-12.58 * (450 / x[1] - 1)) * abs(x[0]) ** order
            return [A0 - x[0] - made, T0 - x[1] + 10 * made - cooling * (300 - x[1]) ** 2]

        return fsolve(balances, [0.2, T0])

    inputs = np.random.default_rng(seed).uniform([0.925, 425], [0.975, 475], (count, 2))
    A, T = np.array([0.35 * zone(*row, 0.5, 3e-4) + 0.6 * zone(*row, 1, 0) + 0.05 * row for row in inputs]).T
    columns = {"A0": inputs[:, 0], "T0": inputs[:, 1], "yA": A, "yB": inputs[:, 0] - A, "yT": T}
    return Experiment.of(spec, np.arange(float(count)), columns, "records")
