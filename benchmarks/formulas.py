"""Readable closures on the cases of Forster's thesis, with every rate unknown. All data are simulated."""

import warnings

import numpy as np
import pysindy
from hybridloop.identification import Options, identify

from .figures import rms, show, timed
from .formula_cases import FORSTER, FORSTER_SYMBOLIC, System, hypercube

_HEADER = ("case", "noise", "family", "ours", "the thesis", "", "PySINDy", "our seconds")


def _sindy(system: System, runs: list[np.ndarray], tests: list[np.ndarray]) -> list[np.ndarray]:
    """Second-order terms on scaled states. Its threshold is chosen on the last fitting run."""
    scale, time = np.abs(np.vstack(runs)).max(axis=0), system.time / system.end

    def fitted(threshold: float, used: list[np.ndarray]) -> System:
        model = pysindy.SINDy(pysindy.STLSQ(threshold), pysindy.PolynomialLibrary(2)).fit(
            [run / scale for run in used], t=[time] * len(used)
        )
        terms = [
            "".join(f" * ({name} / {size})**{power}" for name, size, power in zip(system.rates, scale, powers))
            for powers in model.feature_library.powers_
        ]
        sums = [
            " + ".join(f"{c * size / system.end}{term}" for c, term in zip(row, terms))
            for row, size in zip(model.coefficients(), scale)
        ]
        return System(dict(zip(system.rates, sums)), system.end, system.samples)

    def run_of(found: System, run: np.ndarray) -> np.ndarray:
        return run + np.inf if (predicted := found.run(run[0])) is None else predicted

    with warnings.catch_warnings(action="ignore"):
        best = min(
            (0.01, 0.1, 0.3, 1, 3), key=lambda threshold: rms(run_of(fitted(threshold, runs[:-1]), runs[-1]) - runs[-1])
        )
        found = fitted(best, runs)
    return [run_of(found, run) for run in tests]


def _compared(
    system: System, fitting: list, tests: list, noise: float, families: tuple, published: float, scale: object = 1
) -> tuple:
    closures = "".join(f"r{state} = {{ inputs = {list(system.rates)} }}\n" for state in system.rates)
    spec, random = (
        system.spec({state: f"r{state}" for state in system.rates}, rest=f"[closures]\n{closures}"),
        np.random.default_rng(1),
    )
    runs = [run + noise * random.standard_normal(run.shape) for run in fitting]
    experiments, scale_of = [system.experiment(spec, run) for run in runs], np.vstack(runs).std(axis=0)
    seconds, models = timed(lambda: [identify(spec, experiments, Options(family=family)).model for family in families])
    best = int(np.argmin([rms(np.array([*model.scores["validation_rmse"].values()]) / scale_of) for model in models]))
    predictions = [system.predicted_by(models[best], run) for run in tests], _sindy(system, runs, tests)
    ours, peer = (rms((np.array(predicted) - tests) / scale) for predicted in predictions)
    return noise, families[best], ours, published, "met" if ours <= published else "MISSED", peer, seconds


def s_systems() -> None:
    """Power laws or polynomials, by validation, from 6 runs; RMSE on 6 wider ones. Noisy IV is in scaled units."""
    rows = []
    for name, (system, training, testing, published) in FORSTER.items():
        random = np.random.default_rng(0)
        fitting, tests = ([system.run(start) for start in hypercube(*box, 6, random)] for box in (training, testing))
        for noise, theirs in zip((0, 0.274), published):
            scale = np.vstack(fitting).max(axis=0) if noise and name == "IV" else 1
            rows.append((name, *_compared(system, fitting, tests, noise, ("power-law", "polynomial"), theirs, scale)))
    show(_HEADER, *rows)


def symbolic() -> None:
    """Symbolic regression or polynomials, by validation, from 10 batches; RMSE on 3 more."""
    rows = []
    for name, (system, box, published) in FORSTER_SYMBOLIC.items():
        runs = [system.run(start) for start in hypercube(*box, 13, np.random.default_rng(0))]
        rows += [
            (name, *_compared(system, runs[:10], runs[10:], noise, ("symbolic", "polynomial"), published))
            for noise in (0, 0.447)
        ]
    show(_HEADER, *rows)


CASES = (s_systems, symbolic)
