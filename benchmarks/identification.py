"""How well identified models predict data that they have not seen. All settings are the defaults."""

import numpy as np
from hybridloop.identification import Options, identify

from . import cases
from .figures import free_run_errors, rms, show, target


def reactor() -> None:
    """Simulated: 8 runs of 20 hours at 1 s with 2 % noise; then 10 hours of new inputs, against the truth."""
    model = identify(cases.example("reactor"), [cases.reactor_run(seed, 20, 1, 0.02) for seed in range(8)]).model
    show(*((name, closure.description) for name, closure in model.closures.items()))
    truth = cases.reactor_run(8, 10, 10, 0)
    explained = 1 - np.mean(free_run_errors(model, truth, 1) ** 2, axis=0) / truth.outputs.var(axis=0)
    target(
        "|p1|",
        float(np.abs(model.closures["p1"].function.reference(np.array([model.closures["p1"].low]))).max()),
        "<=",
        0,
    )
    target("R² of c", explained[1], ">=", 0.95)
    target("R² of T", explained[2], ">=", 0.95)


def cell_culture() -> None:
    """Simulated stand-in: 3 batches of daily samples at 5 % noise; then the 13 mmol/L batch, against the truth."""
    spec, truth, worst = cases.example("cell-culture"), cases.cell_culture_batch(13, None), []
    for draw in range(5):
        model = identify(spec, [cases.cell_culture_batch(a, 3 * draw + i) for i, a in enumerate((1, 7, 20))]).model
        worst.append(np.abs(free_run_errors(model, truth, 1)).max(axis=0) / np.ptp(truth.outputs, axis=0))
    show(("largest error / range", *spec.outputs), *((f"noise draw {draw}", *row) for draw, row in enumerate(worst)))
    target("the worst output's error, median over the draws,", float(np.median(np.max(worst, axis=1))), "<=", 0.1)


def sporulation() -> None:
    """Simulated: 5 batches of 20 samples; RMS error on 6 new batches against the truth, for 5 draws of the data."""
    spec, rows = cases.example("sporulation"), []
    tests = [
        cases.sporulation_batch(50 + i, temperature, False) for i, temperature in enumerate((27, 29, 31, 34, 36, 38))
    ]
    draws = [
        [cases.sporulation_batch(5 * d + i, t, True) for i, t in enumerate((26, 29, 33, 36, 39))] for d in range(5)
    ]
    for filtered, tuned in ((True, True), (True, False), (False, True), (False, False)):
        models = [identify(spec, batches, Options(filter_rows=filtered, fine_tune=tuned)).model for batches in draws]
        errors = [rms(free_run_errors(model, test, 1) for test in tests) for model in models]
        rows.append((filtered, tuned, float(np.median(errors)), max(errors)))
    show(("filter", "fine-tuning", "median, g/L", "worst, g/L"), *rows)


def measured_cascaded_tanks() -> None:
    """Data of Schoukens, Mattsson, Wigren and Noël: free-run RMSE on the last 974 test samples."""
    spec, fitting, test = cases.example("cascaded-tanks"), [cases.cascaded_tanks("Est")], cases.cascaded_tanks("Val")
    errors = [
        rms(free_run_errors(identify(spec, fitting, Options(seed=seed)).model, test, 50)[50:]) for seed in range(5)
    ]
    plain = rms(free_run_errors(identify(cases.without_closures(spec), fitting).model, test, 50)[50:])
    show(("seeds 0 to 4, V", *errors))
    show(("the same model with no closures, V", plain), ("the published record, V", 0.18))
    target("the median, in V,", float(np.median(errors)), "<=", 0.27)


def _against_textbook(example: str, fitting: str, held_out: str) -> float:
    spec, errors = cases.example(example), {}
    for label, variant in (("hybrid", spec), ("textbook", cases.without_closures(spec))):
        model = identify(variant, cases.measured(spec, fitting)).model
        errors[label] = np.vstack([free_run_errors(model, run, 10) for run in cases.measured(spec, held_out)])
    show(
        ("RMS error", *spec.outputs, "all"), *((label, *map(rms, e.T[:, None]), rms(e)) for label, e in errors.items())
    )
    return rms(errors["hybrid"]) / rms(errors["textbook"])


def measured_three_tank() -> None:
    """Data of a student group at TU Eindhoven: fitted on the smc runs, free runs over the LQR runs, in mm."""
    ratio = _against_textbook("measured-three-tank", "three_tank/smc*", "three_tank/LQR*")
    target("hybrid / textbook", ratio, "<=", 0.7)


def measured_heater() -> None:
    """Data of the Dowling lab, Notre Dame: fitted on runs 1 and 2, free runs over run 3, in K."""
    for fitting, held_out in ((1, 2), (2, 1)):
        ratio = _against_textbook("heater", f"tclab/*run_{fitting}.csv", f"tclab/*run_{held_out}.csv")
        show((f"cross-validation, run {fitting} to run {held_out}: hybrid / textbook", ratio))
    target("hybrid / textbook", _against_textbook("heater", "tclab/*run_[12].csv", "tclab/*run_3.csv"), "<=", 0.7)


CASES = (reactor, cell_culture, sporulation, measured_cascaded_tanks, measured_three_tank, measured_heater)
