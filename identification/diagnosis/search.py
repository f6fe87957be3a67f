"""The best short correction for one slot, fitted through the simulation and scored by BIC."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...models import ModelFile
from ..closures.interface import Form
from ..numerics.shooting import Fit
from ..steps.step4_terms import Evidence
from .slots import Slot, with_open_slots

_MOST_VARIABLES = 6


@dataclass(frozen=True)
class Hypothesis:
    """The model with some slots corrected. `cost` is what BIC charges for each correction."""

    fit: Fit[Form]
    cost: Mapping[Slot, float]
    deviance: float

    @property
    def bic(self) -> float:
        return self.deviance + sum(self.cost.values())


def correct(evidence: Evidence, base: Hypothesis, slot: Slot, most_terms: int) -> Hypothesis:
    """`base` itself if no correction can be fitted."""
    spec, grid = evidence.spec, evidence.grid
    variables, part = _variables(spec, slot), slot.part(spec)
    if slot.sensor:
        variables, most_terms = (str(part),), min(most_terms, 2)
    summands = [str(term) for term in (part.parts if part.kind == "sum" else [part])]
    values = opened(evidence, base.cost).along(base.fit, [*variables, *summands])
    features, sizes = np.split(values, [len(variables)], axis=1)
    size = np.sqrt((sizes**2).mean(axis=0)).max()
    if slot.section == "states" and not slot.path:
        index = list(spec.states).index(slot.equation)
        size = max(size, (np.ptp(base.fit.states[:, index]) or 1) * spec.seconds / grid.duration)
    found = opened(evidence, {**base.cost, slot: 0}).sparse_fit(
        base.fit, slot.name, variables, features, size, most_terms
    )
    return Hypothesis(found[0], {**base.cost, slot: found[1]}, evidence.deviance(found[0])) if found else base


def opened(evidence: Evidence, slots: Collection[Slot]) -> Evidence:
    return replace(evidence, spec=with_open_slots(evidence.spec, slots))


def _variables(spec: ModelFile, slot: Slot) -> tuple[str, ...]:
    """What a correction may depend on. In a large model, what the equation already uses comes first."""
    near = spec.sources_of(slot.equation, *slot.tree(spec).names)
    names = [*spec.states, *spec.inputs, *spec.implicit]
    return tuple(sorted(names, key=lambda name: name not in near)[:_MOST_VARIABLES])
