"""A model file's equations in CasADi symbols. Implicit algebraics are solved inside, so callers see an ODE."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from .expressions import Values, parse, parse_inequality
from .model_file import ModelFile
from .roots import Search, root_of


@dataclass(frozen=True)
class Law:
    """How a closure gets its value: `apply` takes the column of its evaluated `inputs`."""

    inputs: Sequence[str]
    apply: Callable[[ca.SX], ca.SX]

    @staticmethod
    def given(value: ca.SX | float) -> "Law":
        return Law((), lambda _: ca.SX(value))

    def shifted(self, offset: ca.SX) -> "Law":
        return Law(self.inputs, lambda inputs: self.apply(inputs) + offset)


def column(items: Iterable[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *items)


def steady_channels(spec: ModelFile, inputs: ca.SX, time: ca.SX | float) -> ca.SX:
    """The channels for inputs that have long stood still."""
    return column(ca.SX(time) if channel.source is None else inputs[channel.source] for channel in spec.channels)


def entries(vector: ca.SX) -> list[ca.SX]:
    return [vector[index] for index in range(vector.numel())]


class Equations:
    """Every name's value, and the states' rates a second.

    `start` replaces the implicit algebraics' guesses.
    """

    def __init__(
        self,
        spec: ModelFile,
        states: ca.SX,
        channels: ca.SX,
        parameters: ca.SX,
        laws: Mapping[str, Law],
        start: ca.SX | None = None,
        constant_offsets: Mapping[str, ca.SX] | None = None,
    ) -> None:
        self._spec, self._laws = spec, laws
        self._order = spec.evaluation_order({name: law.inputs for name, law in laws.items()})
        known = {name: ca.SX(value) + (constant_offsets or {}).get(name, 0) for name, value in spec.constants.items()}
        keys = [channel.key for channel in spec.channels]
        for names, symbols in ((spec.states, states), (keys, channels), (spec.parameters, parameters)):
            known |= zip(names, entries(symbols), strict=True)
        if spec.implicit:
            known |= zip(spec.implicit, entries(self._solve_implicit(known, start)))
        self.values = self._explicit(known)
        self.rates = self.evaluate(state.rate for state in spec.states.values()) / spec.seconds

    @property
    def outputs(self) -> ca.SX:
        return self.pick(self._spec.outputs)

    def pick(self, names: Iterable[str]) -> ca.SX:
        return column(self.values[name] for name in names)

    def evaluate(self, texts: Iterable[str]) -> ca.SX:
        return column(parse(text).evaluate(self.values) for text in texts)

    def violations(self, inequalities: Iterable[str]) -> ca.SX:
        """Positive where an inequality is broken."""
        return column(parse_inequality(text).evaluate(self.values) for text in inequalities)

    def _explicit(self, known: Mapping[str, ca.SX]) -> dict[str, ca.SX]:
        values, definitions = Values(known), self._spec.definitions
        for name in self._order:
            if name in definitions:
                values.define(name, [parse(definitions[name])])
            else:
                law = self._laws[name]
                values.define(name, [*map(parse, law.inputs)], lambda *inputs, law=law: law.apply(column(inputs)))
        return values

    def _solve_implicit(self, known: Mapping[str, ca.SX], start: ca.SX | None) -> ca.SX:
        spec = self._spec
        unknown = ca.SX.sym("z", len(spec.implicit))
        values = self._explicit({**known, **dict(zip(spec.implicit, entries(unknown)))})
        residual = column(parse(spec.algebraics[name].residual).evaluate(values) for name in spec.implicit)
        self._require_index_one(ca.jacobian_sparsity(residual, unknown))
        return root_of(residual, unknown, Search.of([spec.algebraics[name] for name in spec.implicit]), start)

    def _require_index_one(self, sparsity: ca.Sparsity) -> None:
        from scipy.sparse import csr_matrix  # Slow to import, and most models have no implicit algebraic.
        from scipy.sparse.csgraph import maximum_bipartite_matching

        rows, columns = sparsity.get_triplet()
        pattern = csr_matrix((np.ones(len(rows)), (rows, columns)), shape=sparsity.shape)
        for name, row in zip(self._spec.implicit, maximum_bipartite_matching(pattern, perm_type="row")):
            if row < 0:
                raise self._spec.error(
                    ("algebraics", name, "residual"),
                    f"the residuals do not determine {name}, so the model is not of index 1. "
                    f"Write a residual that contains {name}, or make it a state.",
                )
