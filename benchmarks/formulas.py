"""Diagnosis and readable closures on the papers' cases. All data are simulated."""

import os
from dataclasses import replace

import numpy as np
from hybridloop.identification import Options, diagnose, identify
from hybridloop.models import HybridloopError, Model, ModelFile, predict
from hybridloop.models.bundle import as_model

from .figures import free_run_errors, rms, show, target, timed
from .formula_cases import DI_CAPRIO, FORSTER, ONE_REACTION, System, deviated_runs, hypercube, williams_otto_records

_CASES = [
    (name, wrong, kind)
    for name, (system, *_) in DI_CAPRIO.items()
    for wrong in system.rates
    for kind in ("polynomial", "rational")
]


def _from_start(model: Model, system: System, clean: np.ndarray) -> np.ndarray:
    """A free run from the true initial state, as the papers score it."""
    states = {
        name: table.model_copy(update={"initial": value})
        for (name, table), value in zip(model.spec.states.items(), clean[0])
    }
    model = replace(model, spec=model.spec.model_copy(update={"states": states}), start_mean=None)
    try:
        run = predict(model, system.experiment(model.spec, clean), 0)
    except HybridloopError:
        return clean * np.inf
    return np.column_stack([run[name] for name in model.spec.outputs])


def _diagnosed(name: str, wrong: str | None, kind: str, seed: int) -> tuple[str, str, float, float]:
    system, (clean, noisy) = DI_CAPRIO[name][0], deviated_runs(name, wrong, kind, seed)
    spec = system.spec(outputs=", relative_noise = 0.058")
    seconds, found = timed(diagnose, spec, [system.experiment(spec, run) for run in noisy[:6]])
    improved = as_model(ModelFile.parse(found.improved_model))
    errors = [np.abs(_from_start(improved, system, truth) / seen - 1) for truth, seen in zip(clean[6:], noisy[6:])]
    return found.ranking[0].equation, found.outcome, 100 * float(np.mean(errors)), seconds


def wrong_equation() -> None:
    """Di Caprio's 14 cases: 6 runs to fit and 4 to test. DIAGNOSIS_SEED draws other deviations and data."""
    seed = int(os.environ.get("DIAGNOSIS_SEED", 0))
    rows = [(*case, *_diagnosed(*case, seed)) for case in _CASES]
    show(("system", "wrong", "deviation", "ranked first", "outcome", "test MAPE, %", "seconds"), *rows)
    target("the count of right equations", sum(row[1] == row[3] for row in rows), ">=", 14)
    target("the median MAPE (the paper: 5.3 to 18.4), in %,", float(np.median([row[5] for row in rows])), "<=", 6.5)
    target(
        "the count of false alarms on 3 unaltered systems",
        sum(_diagnosed(name, None, "", seed)[1] != "none wrong" for name in DI_CAPRIO),
        "<=",
        0,
    )


def extensions() -> None:
    """Lima's Williams-Otto reactor: the one-reaction model and 100 records; squared errors on 100 new ones."""
    spec = ModelFile.parse(ONE_REACTION)
    records, test = (williams_otto_records(spec, 100, seed) for seed in (0, 1))
    found = diagnose(spec, [records], inner=True)
    show(*([*vars(finding).values()] for finding in found.corrections))
    models = [identify(variant, [records]).model for variant in (spec, ModelFile.parse(found.improved_model))]
    before, after = (rms(free_run_errors(model, test, 0) / test.outputs.std(axis=0)) ** 2 for model in models)
    target("the cut in the error (the paper: 4,467-fold, on its fitting data)", before / after, ">=", 1000)


def s_systems() -> None:
    """Forster's four cases with every rate unknown: 6 runs to fit; test RMSE on 6 wider ones, against the truth."""
    rows = []
    for name, (system, training, testing, published) in FORSTER.items():
        random = np.random.default_rng(0)
        fitting, tests = ([system.run(start) for start in hypercube(*box, 6, random)] for box in (training, testing))
        closures = "".join(f"r{state} = {{ inputs = {list(system.rates)} }}\n" for state in system.rates)
        spec = system.spec({state: f"r{state}" for state in system.rates}, rest=f"[closures]\n{closures}")
        for noise, theirs in zip((0, 0.274), published):
            runs = [system.experiment(spec, run + noise * random.standard_normal(run.shape)) for run in fitting]
            seconds, done = timed(identify, spec, runs, Options(family=os.environ.get("FAMILY", "power-law")))
            scale = np.vstack(fitting).max(axis=0) if noise and name == "IV" else 1
            ours = rms([(_from_start(done.model, system, run) - run) / scale for run in tests])
            rows.append(
                (name, "noisy" if noise else "clean", ours, theirs, "met" if ours <= theirs else "MISSED", seconds)
            )
    show(("case", "data", "ours", "the thesis", "", "seconds"), *rows)


CASES = (wrong_equation, extensions, s_systems)
