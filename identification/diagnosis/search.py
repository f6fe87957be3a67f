"""The best short correction for one slot, fitted through the simulation and scored by BIC."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import comb, log

import numpy as np

from ...models import ModelFile
from ..dynamics import Dynamics
from ..formulas.formula import Formula
from ..formulas.sparse import best_subsets, monomials
from ..grid import Grid
from ..optimiser import correlation_rows
from ..shooting import Fit, Shooting, short_segments
from .slots import Slot, with_open_slots

_MOST_VARIABLES, _LIBRARY_SIZE = 6, 22


@dataclass(frozen=True)
class Hypothesis:
    """The model with some slots corrected. `cost` is what BIC charges for each correction."""

    fit: Fit
    cost: Mapping[Slot, float]
    deviance: float

    @property
    def bic(self) -> float:
        return self.deviance + sum(self.cost.values())


@dataclass(frozen=True)
class Evidence:
    """The logs, and how likely a run makes them."""

    spec: ModelFile
    grid: Grid
    lasting: np.ndarray  # for each output, how many neighbouring errors count as one

    @property
    def samples(self) -> float:
        return float((self.grid.seen.sum(axis=0) / self.lasting).sum())

    def with_correlation_of(self, fit: Fit) -> "Evidence":
        assert fit.predicted is not None
        errors = np.nan_to_num(self.grid.misfit(fit.predicted)).clip(-1e100, 1e100)
        return replace(
            self, lasting=np.array([correlation_rows(e[seen]) for e, seen in zip(errors.T, self.grid.seen.T)])
        )

    def deviance(self, fit: Fit) -> float:
        """Minus twice the log likelihood. Each sensor's noise is of unknown size, and may grow with its reading."""
        assert fit.predicted is not None
        total = 0.0
        for errors, values, seen, lasting in zip(
            self.grid.misfit(fit.predicted).T, self.grid.outputs.T, self.grid.seen.T, self.lasting
        ):
            if seen.any():
                size = np.abs(values[seen]) / (np.abs(values[seen]).mean() or 1)
                shapes = np.array([share + (1 - share) * size for share in (1, 0.3, 0.02)])
                # Below this, an error is the integrator's or the log's rounding.
                floor = (2e-3 * values[seen].std()) ** 2 + 1e-300
                variances = ((errors[seen] / shapes) ** 2).mean(axis=1) + floor
                total += (seen.sum() * np.log(variances) + 2 * np.log(shapes).sum(axis=1)).min() / lasting
        return total if np.isfinite(total) else 1e300

    def tuned(self, slots: list[Slot], start: Fit, short_first: bool = False) -> Shooting:
        shooting, everything = (
            Shooting(with_open_slots(self.spec, slots), self.grid, start),
            np.ones(len(self.grid), bool),
        )
        if short_first and self.spec.states:
            shooting.tune(short_segments(self.grid, 30), everything, rounds=3)
        shooting.tune(self.grid.first, everything, rounds=5)
        return shooting


def correct(evidence: Evidence, base: Hypothesis, slot: Slot, most_terms: int) -> Hypothesis:
    """A free sum of all terms is fitted first. Around that fit the misfit is nearly quadratic, and subsets are cheap."""
    spec, grid = evidence.spec, evidence.grid
    others = {other: cost for other, cost in base.cost.items() if other != slot}
    slots, kept = [*others, slot], {name: form for name, form in base.fit.forms.items() if name != slot.name}
    variables, part = _variables(spec, slot), slot.part(spec)
    summands = [str(term) for term in (part.parts if part.kind == "sum" else [part])]
    evaluator = Dynamics(with_open_slots(spec, list(base.cost)), base.fit.forms).evaluator([*variables, *summands])
    (values,) = evaluator.rows(base.fit.states, grid.sampled_inputs, np.zeros((len(grid), 0)), base.fit.static)
    features, sizes = np.split(np.nan_to_num(values), [len(variables)], axis=1)
    size = np.sqrt((sizes**2).mean(axis=0)).max()
    if slot.section == "states" and not slot.path:
        index = list(spec.states).index(slot.equation)
        size = max(size, (np.ptp(base.fit.states[:, index]) or 1) * spec.seconds / grid.duration)
    terms, columns = monomials(features, _LIBRARY_SIZE)
    scales = 0.3 * (size or 1) / np.sqrt((columns**2).mean(axis=0))
    free = replace(Formula.sum_of(terms, variables, scales), weights=np.zeros(len(terms)), shrunk=True)
    flexible = evidence.tuned(slots, replace(base.fit, forms=kept | {slot.name: free}), short_first=True)
    subsets = best_subsets(*flexible.quadratic(len(terms)), most_terms)

    def cost(count: int) -> float:
        """Picking the best of many terms finds more in noise than plain BIC allows for (Chen and Chen, 2008)."""
        return count * log(max(evidence.samples, 3)) + 2 * log(comb(len(terms), count))

    found = []
    for chosen, weights, _ in sorted(subsets, key=lambda subset: cost(len(subset[0])) - subset[2])[:2]:
        formula = Formula.sum_of([terms[index] for index in chosen], variables, weights * scales[chosen])
        start = replace(flexible.fit, forms={**flexible.fit.forms, slot.name: formula})
        fit = evidence.tuned(slots, start, short_first=True).fit
        found.append(Hypothesis(fit, others | {slot: cost(len(chosen))}, evidence.deviance(fit)))
    return min(found, key=lambda hypothesis: hypothesis.bic, default=base)


def _variables(spec: ModelFile, slot: Slot) -> tuple[str, ...]:
    """What a correction may depend on. In a large model, what the equation already uses comes first."""
    near = spec.sources_of(slot.equation, *slot.tree(spec).names)
    names = [*spec.states, *spec.inputs, *spec.implicit]
    return tuple(sorted(names, key=lambda name: name not in near)[:_MOST_VARIABLES])
