"""Step 3: a closure for each profile, its size chosen on held-out data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..closures.network import Link, Network
from ..closures.table import Table
from ..numerics.workers import Workers
from .step1_profiles import Profiles
from .step2_inputs import Choice

SIZES = (1, 2, 3, 5, 8)
_MAX_ROWS = 1500


@dataclass(frozen=True)
class Recipe:
    """How to make a closure from the table, again for each fold."""

    table: Table
    hidden: int
    seed: int
    start: str = "table"  # or "flat": at its guess, untrained; or "guess": fixed there
    errors_by_size: Mapping[int, float] | None = None

    def make(self, held_out: int | None = None) -> Network:
        table = self.table
        if self.start == "guess":
            return Network.fixed(table.link.centre)
        if self.start == "flat":
            return Network.fresh(table.inputs, table.features, table.link, self.hidden, table.link.centre, self.seed)
        return table.network(self.hidden, self.seed, held_out)


def table_of(profiles: Profiles, name: str, inputs: tuple[str, ...], filtered: bool = True) -> Table:
    index, closure = list(profiles.spec.closures).index(name), profiles.spec.closures[name]
    rows = slice(None, None, len(profiles.grid) // _MAX_ROWS + 1)
    targets, importance = profiles.values[rows, index], profiles.importance(index, filtered)[rows]
    # Measured from the guess, so that weight decay shrinks the closure toward it.
    scale = np.sqrt(np.average((targets - closure.start) ** 2 + profiles.sd[rows, index] ** 2, weights=importance))
    link = Link(closure.start, float(scale), *closure.bounds)
    return Table(inputs, profiles.evaluate(inputs)[rows], targets, importance, profiles.grid.folds[rows], link)


def train_closures(
    profiles: Profiles,
    choices: Mapping[str, Choice],
    seed: int = 0,
    filtered: bool = True,
    workers: Workers | None = None,
) -> dict[str, Recipe]:
    """The smallest network within 5 % of the best held-out error, for each closure. `make()` gives the network."""
    tables = {name: table_of(profiles, name, choice.inputs, filtered) for name, choice in choices.items()}
    keys = [(name, size) for name, table in tables.items() if table.inputs for size in SIZES]
    tasks = [(tables[name], size, seed) for name, size in keys]
    errors = dict(zip(keys, (workers or Workers()).map("Training closures", Table.held_out_error, tasks)))
    recipes = {}
    for name, table in tables.items():
        recipe = Recipe(table, 0, seed, "guess" if choices[name].zero else "table")
        if table.inputs:
            by_size = {size: errors[name, size] for size in SIZES}
            # A network needs a few determined features of the profile for each of its weights.
            room = profiles.resolved[list(tables).index(name)] / 2
            by_size = {
                size: error for size, error in by_size.items() if size <= 2 or size * (len(table.inputs) + 2) <= room
            }
            hidden = next(size for size in by_size if by_size[size] <= 1.05 * min(by_size.values()))
            recipe = replace(recipe, hidden=hidden, errors_by_size=by_size)
        recipes[name] = recipe
    return recipes
