"""`optimize`: the best steady operating point.

    minimise c(z)  subject to  F(z, p) = 0,  g(z, p) ≤ 0,  low ≤ z ≤ high

c is the scaled objective, negated for `maximize`; the rest is as in steady.py. IPOPT descends from many starts, and
SCIP's spatial branch and bound gives a lower bound b. The best c is certified if the gap |c - b| / |c| is closed.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec

import casadi as ca
import numpy as np

from ..models import HybridloopError, Model, load_model
from ..models.expressions import parse
from ..models.study_file import Study
from .steady import Answer, Margin, SteadyState, solver_for
from .surrogates import Tables

_STARTS = 24  # A budget: a basin that fills a tenth of the box is hit nine times in ten (1 - 0.9²⁴).
_CLOSED_GAP = 1e-3  # Finer than a plant's model is true. SCIP is asked for half of it, as its tolerances differ.
_LEAST_COST = 1e-3  # Scaled. A gap relative to a cost nearer zero could never close.
_RUNAWAY = 1e12  # Scaled unknowns are near 1. One this large has followed an objective with no bound.
_BINDING = 1e-5  # An interior-point solver stops just short of a limit. Within this, it binds.


@dataclass(frozen=True)
class Optimum(Answer):
    objective: float
    binding: list[str]
    certified: bool
    gap: float | None  # to SCIP's global bound, as a share of the objective
    verdict: str


def optimize(
    study: Study,
    tables: Tables | None = None,
    model: Model | None = None,
    corrections: Mapping[str, float] | None = None,
) -> Optimum:
    """`model` stands in for the study's own. `corrections` are an estimator's disturbances, by name."""
    settings, model = study.optimize, model or load_model(study.resolve(study.model))
    if settings is None:
        raise study.error((), "there is no [optimize] table. Add one, with `maximize` or `minimize`, and `decide`.")
    study.check_against(model.spec)
    steady = SteadyState(study, model, settings.decide, settings.fixed, tables or {}, corrections)
    margin = Margin(steady)
    margin.require_feasible("the study")
    objective = parse(settings.maximize or str(settings.minimize)).evaluate(steady.values)
    cost = steady.scaled(-objective if settings.maximize else objective)
    solver = solver_for(
        {"x": steady.unknown, "p": steady.given, "f": cost, "g": ca.vertcat(steady.balances, steady.excess)}
    )
    lower = np.append(np.zeros(steady.balances.numel()), np.full(steady.excess.numel(), -np.inf))

    def descend(start: np.ndarray) -> tuple[float, np.ndarray]:
        found = solver(x0=start, p=steady.nominal, lbx=steady.low, ubx=steady.high, lbg=lower, ubg=0)
        point = found["x"].full()[:, 0]
        return float(found["f"]) if solver.stats()["success"] and steady.has_the_models_roots(point) else np.inf, point

    least, point = min(map(descend, [margin.point, *steady.starts(_STARTS)]), key=lambda found: found[0])
    if np.isinf(least) or np.abs(point).max() > _RUNAWAY:
        raise HybridloopError(
            f"{study.path}: no optimum was found; the objective may have no bound. "
            f"Give {', '.join(settings.decide)} `min` and `max`."
        )
    bound, why_local = -np.inf, "" if find_spec("pyscipopt") else 'For a global certificate: pip install ".[global]"'
    if settings.time_limit and not why_local:
        from .certificate import Unsupported, global_bound

        try:
            bound, theirs = global_bound(steady, cost, point, settings.time_limit, _CLOSED_GAP / 2)
            least, point = min((least, point), descend(point if theirs is None else theirs), key=lambda found: found[0])
            why_local = (
                "SCIP did not close the gap. Tighter limits on states and inputs, or a longer `time_limit`, may help."
            )
        except Unsupported:
            why_local = "SCIP cannot take one of the model's functions."
    gap = abs(least - bound) / max(abs(least), _LEAST_COST) if np.isfinite(bound) else None
    certified = gap is not None and gap <= _CLOSED_GAP
    verdict = (
        f"This is the global optimum, within a gap of {gap:.1e}."
        if certified
        else f"This optimum is local: the best of {_STARTS} starts. {why_local}".strip()
    )
    labels, excess, _ = steady.limits_of_unknowns()
    excesses = steady.numbers(ca.vertcat(steady.excess, excess), point, steady.nominal)
    binding = [label for label, value in zip([*steady.labels, *labels], excesses) if value > -_BINDING]
    value = float(steady.numbers(objective, point, steady.nominal)[0])
    return Optimum(
        **vars(steady.answer(point, steady.nominal)),
        objective=value,
        binding=binding,
        certified=certified,
        gap=gap,
        verdict=verdict,
    )
