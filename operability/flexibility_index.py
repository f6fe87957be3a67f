"""`flexibility`: how far the uncertain values may stray, all at once, before no control can keep the limits."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.stats import qmc

from ..models import load_model
from .region_plot import write_region
from .steady import TOLERANCE, Answer, Margin, SteadyState
from .study_file import Study
from .surrogates import Tables

_CLIMBS, _MOST_CORNERS, _NEGLIGIBLE = 3, 256, 1e-4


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
    count, starts = len(plus), [margin.point, *(steady.starts(3)[1:] if settings.controls else ())]

    def values_at(shift: np.ndarray) -> np.ndarray:
        """A shift counts in each value's own `minus` or `plus`."""
        return steady.nominal + np.append(shift * np.where(shift > 0, plus, minus), np.zeros(len(settings.fixed)))

    def excess(shift: np.ndarray) -> tuple[float, np.ndarray]:
        value = min(margin(values_at(shift), starts) - TOLERANCE, 1e3)
        return value, margin.slope[:count] * np.where(shift > 0, plus, minus)

    shift = _nearest_violation(excess, count, settings.max_index)
    index, limiting = settings.max_index, ""
    if shift is not None:
        # Where the steady state ends abruptly, the solver's tolerance blurs the edge.
        for beyond in (1 + 1e-4, 1.01, 2, 100):
            if excess(shift * beyond)[0] > 0:
                break
        shift *= np.abs(shift).max() > _NEGLIGIBLE
        index, limiting = float(np.abs(shift).max()), margin.limiting
    critical = values_at(np.zeros(count) if shift is None else shift * (1 - 1e-7))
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
    inside = 2 * qmc.Sobol(count, seed=0).random(32) - 1
    corners = np.array(list(product((-1.0, 1.0), repeat=count))) if 2**count <= _MOST_CORNERS else np.sign(inside)
    probes = np.vstack([corners, np.eye(count), -np.eye(count), inside[:16], (1.5 * inside[16:]).clip(-1, 1)])

    def worst_in(size: float, starts: np.ndarray) -> tuple[float, np.ndarray]:
        ranked = sorted(((excess(size * start)[0], size * start) for start in starts), key=lambda found: -found[0])

        def negated(shift: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = excess(shift)
            return -1e3 * value, -1e3 * slope

        for _, start in ranked[:_CLIMBS]:
            top = minimize(
                negated,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=[(-size, size)] * count,
                options={"maxfun": 20, "maxls": 6},
            )
            ranked.append((excess(top.x)[0], top.x))
        return max(ranked, key=lambda found: found[0])

    size, nearest = min(0.5, most), None
    for _ in range(60):
        value, shift = worst_in(size, probes if nearest is None else nearest[None] / size)
        if nearest is not None and value <= TOLERANCE:
            value, shift = worst_in(size, probes)
        if value > (0 if nearest is None else TOLERANCE):
            beyond = next(share for share in np.linspace(0.125, 1, 8) if excess(share * shift)[0] > 0)
            nearest = shift * brentq(
                lambda share, shift=shift: excess(share * shift)[0], beyond - 0.125, beyond, xtol=1e-8
            )
            size, before = float(np.abs(nearest).max()), size
            if size < 1e-7 or before - size < 1e-6 * size:
                break
        elif nearest is not None or size >= most:
            break
        else:
            size = min(2 * size, most)
    return nearest
