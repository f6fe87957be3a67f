"""`flexibility`: how far the uncertain values may stray, all at once, before no control can keep the limits.

    index = max δ  such that  ψ(θ) ≤ 0  for all θ with  nominal - δ minus ≤ θ ≤ nominal + δ plus

θ is the uncertain values, and ψ is `Margin` in steady.py. This is the index of Swaney and Grossmann, as chapter 5 of
Forster's thesis (ETH Zurich) sets it out. The search is our own, and local: it probes the box's corners, faces and
inside, and climbs ψ from the worst. A narrow violation that it misses leaves the index too high.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.stats import qmc

from ..models import load_model
from ..models.study_file import Study
from .region_plot import write_region
from .steady import TOLERANCE, Answer, Margin, SteadyState
from .surrogates import Tables

# The search's budget. Each probe, and each step of a climb, solves a nonlinear program.
_MOST_CORNERS = 256  # Beyond eight values, the corners are sampled.
_SAMPLES = 16  # Inside the box, and as many pushed toward its faces. Sobol points balance in powers of two.
_CLIMBS, _CLIMB_BUDGET = 3, {"maxfun": 20, "maxls": 6}
_STARTS = 3  # For the controls, before a point is called infeasible.
_ROUNDS = 60  # Of growing or shrinking the box. It only ends a search that does not settle.
_RAY_STEPS = 8  # A ray may cross the edge more than once, so the first crossing is bracketed by a scan.
_FIRST_SIZE = 0.5  # Doubled, it tries the expected box, of size 1, exactly.

_NO_STEADY_STATE = 1e3  # Stands in for an infinite ψ, which neither root finder nor climb can take.
_CLIMB_GAIN = 1e3  # L-BFGS-B's tests are absolute near zero, and would stop at slopes that still matter.
_NEGLIGIBLE = 1e-4  # An index below this is the solver's tolerance, and is reported as 0.
_EDGE_ERROR = 1e-8  # Of the root finder, as a share of the ray.
_JUST_INSIDE = 1e-7  # Ten such errors back from the edge, a steady state still exists.
_SETTLED = 1e-6  # The box has stopped shrinking if a round takes off less than this share.


@dataclass(frozen=True)
class Flexibility(Answer):
    index: float
    critical: dict[str, float]  # the uncertain values at which a limit is first reached
    controls: dict[str, float]
    limiting: str  # empty if nothing limits up to `max_index`


def flexibility(study: Study, tables: Tables | None = None, plot: Path | None = None) -> Flexibility:
    settings, model = study.flexibility, load_model(study.resolve(study.model))
    if settings is None:
        raise study.error((), "there is no [flexibility] table. Add one, with `uncertain` and `controls`.")
    study.check_against(model.spec)
    given = {name: table.nominal for name, table in settings.uncertain.items()} | settings.fixed
    steady = SteadyState(study, model, settings.controls, given, tables or {})
    margin = Margin(steady)
    margin.require_feasible("the nominal point")
    minus, plus = np.array([(table.minus, table.plus) for table in settings.uncertain.values()]).T
    count, starts = len(plus), [margin.point, *(steady.starts(_STARTS)[1:] if settings.controls else ())]

    def values_at(shift: np.ndarray) -> np.ndarray:
        """A shift counts in each value's own `minus` or `plus`."""
        return steady.nominal + np.append(shift * np.where(shift > 0, plus, minus), np.zeros(len(settings.fixed)))

    def excess(shift: np.ndarray) -> tuple[float, np.ndarray]:
        value = min(margin(values_at(shift), starts) - TOLERANCE, _NO_STEADY_STATE)
        return value, margin.slope[:count] * np.where(shift > 0, plus, minus)

    shift = _nearest_violation(excess, count, settings.max_index)
    index, limiting = settings.max_index, ""
    if shift is not None:
        # Where the steady state ends abruptly, the solver's tolerance blurs the edge. Step out until a limit shows.
        for beyond in (1 + 1e-4, 1.01, 2, 100):
            if excess(shift * beyond)[0] > 0:
                break
        if np.abs(shift).max() <= _NEGLIGIBLE:
            shift = np.zeros(count)
        index, limiting = float(np.abs(shift).max()), margin.limiting
    critical = values_at(np.zeros(count) if shift is None else shift * (1 - _JUST_INSIDE))
    margin(critical, starts)
    answer = steady.answer(margin.point, critical)
    at = {name: answer.values[name] for name in settings.uncertain if limiting}
    found = Flexibility(
        **vars(answer),
        index=index,
        critical=at,
        controls={name: answer.values[name] for name in settings.controls},
        limiting=limiting,
    )
    if plot:
        write_region(
            plot,
            settings.uncertain,
            index,
            found.critical,
            limiting,
            lambda point: margin(np.append(point, steady.nominal[count:]), starts[:1]),
        )
    return found


def _nearest_violation(
    excess: Callable[[np.ndarray], tuple[float, np.ndarray]], count: int, most: float
) -> np.ndarray | None:
    """The box grows until it holds a violation; then it shrinks to each violation found, until it holds none."""
    inside = 2 * qmc.Sobol(count, seed=0).random(2 * _SAMPLES) - 1
    corners = np.array(list(product((-1.0, 1.0), repeat=count))) if 2**count <= _MOST_CORNERS else np.sign(inside)
    probes = np.vstack(
        [corners, np.eye(count), -np.eye(count), inside[:_SAMPLES], (1.5 * inside[_SAMPLES:]).clip(-1, 1)]
    )

    def worst_in(size: float, starts: np.ndarray) -> tuple[float, np.ndarray]:
        ranked = sorted(((excess(size * start)[0], size * start) for start in starts), key=lambda found: -found[0])

        def negated(shift: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = excess(shift)
            return -_CLIMB_GAIN * value, -_CLIMB_GAIN * slope

        for _, start in ranked[:_CLIMBS]:
            top = minimize(
                negated,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=[(-size, size)] * count,
                options=dict(_CLIMB_BUDGET),
            )
            ranked.append((excess(top.x)[0], top.x))
        return max(ranked, key=lambda found: found[0])

    size, nearest = min(_FIRST_SIZE, most), None
    for _ in range(_ROUNDS):
        value, shift = worst_in(size, probes if nearest is None else nearest[None] / size)
        if nearest is not None and value <= TOLERANCE:
            value, shift = worst_in(size, probes)
        if value > (0 if nearest is None else TOLERANCE):
            beyond = next(share for share in np.linspace(1 / _RAY_STEPS, 1, _RAY_STEPS) if excess(share * shift)[0] > 0)
            nearest = shift * brentq(
                lambda share, shift=shift: excess(share * shift)[0], beyond - 1 / _RAY_STEPS, beyond, xtol=_EDGE_ERROR
            )
            size, before = float(np.abs(nearest).max()), size
            if size < _JUST_INSIDE or before - size < _SETTLED * size:
                break
        elif nearest is not None or size >= most:
            break
        else:
            size = min(2 * size, most)
    return nearest
