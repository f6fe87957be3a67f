"""The one search for sparse terms: a library of monomials, and the best few of them for a quadratic misfit."""

from itertools import combinations, product

import casadi as ca
import numpy as np

from ...models.equations import column, entries
from ...models.expressions import parse
from ...models.functions import Evaluator
from ..numerics.floors import above_zero

_BEAM = 12


def monomials(features: np.ndarray, most: int) -> tuple[list[str], np.ndarray]:
    """Terms in x0, x1, …, plainest first, and their values. Whatever does not vary is left out."""
    moving = np.flatnonzero(np.ptp(features, axis=0) > 1e-9 * np.abs(features).max(axis=0)).tolist()

    def power(index: int, exponent: float) -> str:
        values, name = features[:, index], f"x{index}"
        if exponent % 1 and values.min() < -0.05 * values.max():
            # A flow that may reverse: the root with its sign, rounded off at zero.
            return f"{name} * ({name}^2 + {(0.02 * np.ptp(values)) ** 2:.1g})^{(exponent - 1) / 2:g}"
        return name if exponent == 1 else f"{name}^{exponent:g}"

    def products(*exponents: float) -> list[str]:
        return [" * ".join(map(power, indices, exponents)) for indices in combinations(moving, len(exponents))]

    terms = ["1"]
    patterns: list[tuple[float, ...]] = [
        (1,),
        (2,),
        (1, 1),
        (0.5,),
        (3,),
        (1.5,),
        *product((1, 2, 0.5), repeat=2),
        (1, 1, 1),
    ]
    for exponents in dict.fromkeys(patterns):
        if len(terms) + len(more := products(*exponents)) <= most or exponents == (1,):
            terms += more
    symbols = ca.SX.sym("x", features.shape[1])
    names = {f"x{index}": entry for index, entry in enumerate(entries(symbols))}
    return terms, Evaluator([symbols], [column(parse(term).evaluate(names) for term in terms)]).rows(features)[0]


def best_subsets(curvature: np.ndarray, pull: np.ndarray, most: int) -> list[tuple[list[int], np.ndarray, float]]:
    """For each size, the entries of w that lower w'Hw - 2b'w most, their values, and by how much. A beam search."""
    scale = np.sqrt(above_zero(curvature.diagonal()))
    matrix, pull = curvature / np.outer(scale, scale) + 1e-12 * np.eye(len(scale)), pull / scale
    usable = np.flatnonzero(curvature.diagonal() > 1e-12 * curvature.diagonal().max(initial=0)).tolist()
    beam: list[tuple[int, ...]] = [()]
    best: list[tuple[list[int], np.ndarray, float]] = []
    for _ in range(min(most, len(usable))):
        sets = np.array(sorted({tuple(sorted((*kept, new))) for kept in beam for new in usable if new not in kept}))
        values = np.linalg.solve(matrix[sets[:, :, None], sets[:, None, :]], pull[sets][..., None])[..., 0]
        gains = np.nan_to_num((values * pull[sets]).sum(axis=1))
        order = np.argsort(-gains, kind="stable")
        # Every single term stays in the beam: the best pair often holds neither of the best two.
        beam = [tuple(row) for row in sets[order[: _BEAM if best else None]].tolist()]
        best.append((list(beam[0]), values[order[0]] / scale[sets[order[0]]], float(gains[order[0]])))
    return best
