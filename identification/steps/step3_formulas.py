"""Step 3 for formulas: each family's front, and the sets of formulas that step 4 should try."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ...models import HybridloopError, ModelFile
from ..closures.formula_search import DEFAULT_MAX_TERMS, FormulaRecipe, formula_families, front_of
from ..numerics.workers import Workers
from .step3_training import Recipe


@dataclass(frozen=True)
class Proposals:
    """`sets` are by label, smallest first. The closures in `required` must be formulas; others may be networks."""

    fronts: Mapping[tuple[str, str], list[FormulaRecipe]] = field(default_factory=dict)  # by closure and family
    sets: Mapping[str, Mapping[str, FormulaRecipe]] = field(default_factory=dict)
    required: frozenset[str] = frozenset()
    most_terms: Mapping[str, int] = field(default_factory=dict)  # of the closures that may be polynomials


def families_of(spec: ModelFile, family: str) -> dict[str, list[str]]:
    """A closure's own `family` goes before the command's."""
    return {name: formula_families(table.family or family) for name, table in spec.closures.items()}


def propose_formulas(spec: ModelFile, recipes: Mapping[str, Recipe], family: str, workers: Workers) -> Proposals:
    families = {name: own for name, own in families_of(spec, family).items() if own and recipes[name].table.inputs}
    if not families:
        return Proposals()
    keys = [(name, one) for name, own in families.items() for one in own]
    tasks = [
        (recipes[n].table, one, spec.closures[n].max_terms or DEFAULT_MAX_TERMS, recipes[n].seed) for n, one in keys
    ]
    fronts = dict(zip(keys, workers.map("Searching for formulas", front_of, tasks)))
    required = frozenset(name for name in families if (spec.closures[name].family or family) != "auto")
    pools = {name: [recipe for one in own for recipe in fronts[name, one]] for name, own in families.items()}
    for name in required:
        if not pools[name]:
            raise HybridloopError(
                f"closure {name}: no {families[name][0]} formula within `max_terms` is defined over the whole range of "
                f"{', '.join(recipes[name].table.inputs)}. Raise `max_terms`, or choose another family. "
                "A power law needs positive inputs and at least 2 terms."
            )

    def smallest(pool: list[FormulaRecipe], slack: float) -> FormulaRecipe:
        best = min(pool, key=lambda recipe: recipe.description_length)
        good = [recipe for recipe in pool if recipe.held_out_error <= slack * best.held_out_error]
        return min(good, key=lambda recipe: (len(recipe.formula.weights), recipe.description_length))

    # Smoothing leaves errors in the table that a long formula would copy, so shorter ones get their chance too.
    sets: dict[str, dict[str, FormulaRecipe]] = {}
    for label, slack in (("shortest formulas", 5.0), ("short formulas", 1.7), ("formulas", 1.0)):
        chosen = {name: smallest(pool, slack) for name, pool in pools.items() if pool}
        if chosen and not any(all(chosen[name] is other[name] for name in chosen) for other in sets.values()):
            sets[label] = chosen
    most = {
        name: spec.closures[name].max_terms or DEFAULT_MAX_TERMS
        for name, own in families.items()
        if "polynomial" in own
    }
    return Proposals(fronts, sets, required, most)
