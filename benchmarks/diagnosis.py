"""Finding the wrong equation, on the papers' cases. All data are simulated."""

import time
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np
from hybridloop.identification import diagnose, identify
from hybridloop.models import Experiment, Model, ModelFile
from hybridloop.models.bundle import as_model
from scipy.optimize import OptimizeResult, differential_evolution

from .figures import free_run_errors, rms, show, target, timed
from .formula_cases import (
    DI_CAPRIO,
    IDEAL_REACTOR,
    ONE_REACTION,
    System,
    deviated_runs,
    non_ideal_records,
    williams_otto_records,
)

_CASES = [
    (name, wrong, kind)
    for name, (system, *_) in DI_CAPRIO.items()
    for wrong in system.rates
    for kind in ("polynomial", "rational")
]


def _diagnosed(name: str, wrong: str | None, kind: str, seed: int) -> tuple[str, str, float, float]:
    system, (clean, noisy) = DI_CAPRIO[name][0], deviated_runs(name, wrong, kind, seed)
    spec = system.spec(outputs=", relative_noise = 0.058")
    seconds, found = timed(diagnose, spec, [system.experiment(spec, run) for run in noisy[:6]])
    improved = as_model(ModelFile.parse(found.improved_model))
    errors = [np.abs(system.predicted_by(improved, truth) / seen - 1) for truth, seen in zip(clean[6:], noisy[6:])]
    return found.ranking[0].equation, found.outcome, 100 * float(np.mean(errors)), seconds


def wrong_equation() -> None:
    """Di Caprio's 14 cases: 6 runs to fit and 4 to test."""
    rows = [(*case, *_diagnosed(*case, 0)) for case in _CASES]
    show(("system", "wrong", "deviation", "ranked first", "outcome", "test MAPE, %", "seconds"), *rows)
    target("the count of right equations", sum(row[1] == row[3] for row in rows), ">=", 14)
    target("the median MAPE (the paper: 5.3 to 18.4), in %,", float(np.median([row[5] for row in rows])), "<=", 6.5)


def further_seeds() -> None:
    """The same with 5 more draws of the deviations and the data; and the unaltered systems, 6 draws each."""
    right = [_diagnosed(*case, seed)[0] == case[1] for seed in range(1, 6) for case in _CASES]
    target(f"the share of right equations in {len(right)} cases", float(np.mean(right)), ">=", 0.95)
    outcomes = [_diagnosed(name, None, "", seed)[1] for name in DI_CAPRIO for seed in range(6)]
    target(f"the count of false alarms in {len(outcomes)}", len(outcomes) - outcomes.count("none wrong"), "<=", 0)


def against_differential_evolution() -> None:
    """The paper's method on one bioreactor case, with monomials up to the second order. It is stopped early."""
    case = "bioreactor", "S", "rational", 0
    ours = min(_diagnosed(*case)[3] for _ in range(2))
    known, (clean, noisy) = DI_CAPRIO[case[0]][0], deviated_runs(*case)
    terms = [" * ".join(term) for term in combinations_with_replacement(["1", *known.rates], 2)]

    def bic(genes: np.ndarray) -> float:
        active, weights = np.split(genes[1:], 2)
        added = "".join(f" + {weight} * {term}" for on, weight, term in zip(active, weights, terms) if on)
        rates = {
            name: rate + added * (index == int(genes[0])) for index, (name, rate) in enumerate(known.rates.items())
        }
        runs = [System(rates, known.end, known.samples, True).run(run[0]) for run in clean[:6]]
        if active.sum() >= 5 or any(run is None for run in runs):
            return 1e9
        return sum(
            seen.size * np.log(np.mean((run - seen) ** 2)) + active.sum() * np.log(seen.size)
            for run, seen in zip(runs, noisy)
        )

    def over_time(intermediate_result: OptimizeResult) -> bool:
        return time.perf_counter() - began > 20 * ours

    began, count = time.perf_counter(), len(terms)
    bounds, whole = [(0, 1)] * (1 + count) + [(-5, 5)] * count, [True] * (1 + count) + [False] * count
    found = differential_evolution(
        bic, bounds, maxiter=300, tol=0, integrality=whole, callback=over_time, polish=False, seed=0
    )
    theirs = time.perf_counter() - began
    show(("ours, s", ours), (f"{found.nit} of its 300 generations, s", theirs))
    target("its time so far over ours", theirs / ours, ">=", 10)


def extended(
    text: str, records: Callable[..., Experiment], count: int, protect: Sequence[str] = ()
) -> tuple[Model, float]:
    """The model with three extensions of the paper's size, and the factor by which its squared error on new records falls."""
    spec = ModelFile.parse(text)
    fitting, test = records(spec, count, 0), records(spec, 100, 1)
    found = diagnose(spec, [fitting], inner=True, protect=protect, max_terms=3)
    show(
        ("equation", "BIC gain", "correction", "added to"),
        *((f.equation, f.bic_gain, f.correction, f.added_to) for f in found.corrections),
    )
    models = [identify(variant, [fitting]).model for variant in (spec, ModelFile.parse(found.improved_model))]
    before, after = (rms(free_run_errors(model, test, 0) / test.outputs.std(axis=0)) ** 2 for model in models)
    return models[1], before / after


def williams_otto() -> None:
    """Lima's one-reaction model and 100 records."""
    target(
        "the cut in the error (the paper: 4,467-fold, on its fitting data)",
        extended(ONE_REACTION, williams_otto_records, 100)[1],
        ">=",
        1000,
    )


def non_ideal_reactor() -> None:
    """A stand-in for Lima's, from 30 records, with the mass balances protected."""
    cut = extended(IDEAL_REACTOR, non_ideal_records, 30, ["A", "yB"])[1]
    show(("the cut in the error", cut), ("the paper's with four extensions, on its own plant", 269.92 / 1.9))


CASES = (wrong_equation, further_seeds, against_differential_evolution, williams_otto, non_ideal_reactor)
