"""The formula families. Each turns a closure's table into formulas of growing size."""

import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from importlib.util import find_spec
from itertools import count

import numpy as np

from ...models import InputError
from ...models.expressions import Expression, parse
from ..numerics.floors import above_zero
from ..numerics.grid import FOLDS
from ..numerics.optimiser import correlation_rows
from .formula import Formula
from .sparse import best_subsets, monomials
from .table import Table

DEFAULT_MAX_TERMS = 8


def _polynomials(table: Table, most: int, seed: int) -> Iterator[Formula]:
    terms, values = monomials(table.features, 120)
    sizes = above_zero(np.abs(values).max(axis=0))
    values = values / sizes
    weighted = values.T * table.importance
    for chosen, constants, _ in best_subsets(weighted @ values, weighted @ table.targets, most):
        yield Formula.sum_of([terms[index] for index in chosen], table.inputs, constants / sizes[chosen])


def _power_laws(table: Table, most: int, seed: int) -> Iterator[Formula]:
    """An S-system: one product of powers, or one less another. It grows by the one constant that helps most."""
    positive = np.flatnonzero(table.features.min(axis=0) > -0.05 * table.features.max(axis=0)).tolist()
    Law = tuple[float, dict[int, float]]

    def fitted(laws: list[Law]) -> tuple[float, Formula, list[Law]]:
        serial = count()
        texts = [" * ".join([f"c{next(serial)}", *(f"x{i}^c{next(serial)}" for i in powers)]) for _, powers in laws]
        products = np.column_stack(
            [np.prod(table.features[:, list(p)].clip(1e-14) ** list(p.values()), axis=1) for _, p in laws]
        )
        root = np.sqrt(table.importance)
        factors = np.linalg.lstsq(np.nan_to_num(products).clip(-1e100, 1e100) * root[:, None], table.targets * root)[0]
        start = np.array([value for factor, (_, powers) in zip(factors, laws) for value in (factor, *powers.values())])
        formula = Formula.of(" + ".join(texts), table.inputs, start, "power-law").trained(
            table.features, table.targets, table.importance
        )
        found = iter(formula.constants.tolist())
        error = table.importance @ (formula.predict(table.features) - table.targets) ** 2
        return (
            float(np.nan_to_num(error, nan=np.inf)),
            formula,
            [(next(found), {i: next(found) for i in powers}) for _, powers in laws],
        )

    starts: list[list[Law]] = [[(1, {i: 1})] for i in positive]
    starts += [[(1, {i: 1}), (1, {j: 1 + (i == j)})] for i in positive for j in positive if i <= j]
    by_size: dict[int, list[tuple[float, Formula, list[Law]]]] = {}
    for size in range(2, most + 1):
        grown = [laws for laws in starts if 2 * len(laws) == size]
        for _, _, laws in by_size.get(size - 1, []):
            if len(laws) == 1:
                grown.append([*laws, (1, {})])
            for index, (factor, powers) in enumerate(laws):
                grown += [
                    [*laws[:index], (factor, powers | {i: 0.2}), *laws[index + 1 :]]
                    for i in positive
                    if i not in powers
                ]
        by_size[size] = sorted(map(fitted, grown), key=lambda found: found[0])[:2]
        yield from (formula for _, formula, _ in by_size[size])


def _symbolic(table: Table, most: int, seed: int) -> Iterator[Formula]:
    """Operon's front of error against length. It works in single precision, so inputs and target are scaled."""
    from pyoperon.sklearn import SymbolicRegressor

    rows = np.random.default_rng(seed).choice(len(table.targets), 400, p=table.importance / table.importance.sum())
    sizes = [10.0 ** np.round(np.log10(np.abs(values).max() or 1)) for values in (*table.features.T, table.targets)]
    search = SymbolicRegressor(
        allowed_symbols="add,sub,mul,div,exp,log,sqrt,constant,variable", objectives=["r2", "length"], max_length=2 * most + 4,
        population_size=300, generations=60, optimizer_iterations=5, n_threads=1, random_state=seed + 1,
    )  # fmt: skip
    with warnings.catch_warnings(action="ignore"):
        search.fit(table.features[rows] / sizes[:-1], table.targets[rows] / sizes[-1])
    names = [f"(x{index} / {size:.0e})" for index, size in enumerate(sizes[:-1])]
    for entry in search.pareto_front_:
        text = search.get_model_string(entry["tree"], 9, names)
        if "x" in text.replace("exp", "") and not re.search("nan|inf", text):
            yield _with_free_constants(parse(f"{sizes[-1]} * ({text})"), table.inputs)


def _with_free_constants(tree: Expression, inputs: tuple[str, ...]) -> Formula:
    """Numbers are folded together as far as sums and products allow, and those that remain are set free."""
    constants: list[float] = []

    def number(node: Expression) -> float:
        return float(node.evaluate({}))

    def folded(node: Expression) -> Expression:
        if not node.names:
            return Expression("number", value=number(node))
        parts = [folded(part) for part in node.parts]
        if node.kind not in ("sum", "product"):
            return replace(node, parts=tuple(parts))
        parts = [inner for part in parts for inner in (part.parts if part.kind == node.kind else [part])]
        numbers, others = [p for p in parts if not p.names], [p for p in parts if p.names]
        if numbers and node.kind == "product" and len(others) == 1 and others[0].kind == "sum":
            return folded(Expression("sum", tuple(Expression("product", (*numbers, term)) for term in others[0].parts)))
        return replace(node, parts=(*([folded(replace(node, parts=tuple(numbers)))] if numbers else []), *others))

    def freed(node: Expression) -> Expression:
        if node.kind != "number":
            return replace(node, parts=tuple(map(freed, node.parts)))
        constants.append(node.value)
        return Expression("name", value=f"c{len(constants) - 1}")

    return Formula.of(str(freed(folded(tree))), inputs, np.array(constants), "symbolic")


_FAMILIES: dict[str, Callable[[Table, int, int], Iterator[Formula]]] = {
    "polynomial": _polynomials,
    "power-law": _power_laws,
    "symbolic": _symbolic,
}


def formula_families(family: str) -> list[str]:
    """Those that a choice of family asks to be tried."""
    installed = [name for name in _FAMILIES if name != "symbolic" or find_spec("pyoperon")]
    if family in _FAMILIES and family not in installed:
        raise InputError('The family symbolic needs pyoperon. Install it with: pip install ".[symbolic]"')
    return [name for name in installed if family in (name, "auto")]


@dataclass(frozen=True)
class FormulaRecipe:
    """A formula on the front of error against size, and how to fit it again for each fold."""

    table: Table
    formula: Formula
    held_out_error: float
    description_length: float

    def make(self, held_out: int | None = None) -> Formula:
        formula = _refitted(self.formula, self.table, held_out)
        return formula if formula.is_defined() else self.formula


def _refitted(formula: Formula, table: Table, held_out: int | None) -> Formula:
    used = table.folds != held_out
    return formula.trained(table.features[used], table.targets[used], table.importance[used])


def front_of(table: Table, family: str, most: int, seed: int) -> list[FormulaRecipe]:
    """Smallest first, each better on held-out rows than the one before. No formula here has a pole in its range."""
    scored = []
    for found in _FAMILIES[family](table, most, seed):
        if not (np.isfinite(found.constants).all() and 0 < len(found.weights) <= most):
            continue
        formula = _refitted(replace(found, bounds=(table.link.low, table.link.high)), table, None).screened(
            table.features
        )
        if formula:
            errors = np.zeros(len(table.targets))
            for fold in range(FOLDS):
                held = table.folds == fold
                errors[held] = _refitted(formula, table, fold).predict(table.features[held]) - table.targets[held]
            scored.append((formula, errors * np.sqrt(table.importance / table.importance.mean())))
    scored = [(formula, errors) for formula, errors in scored if np.isfinite(errors).all()]
    front: list[FormulaRecipe] = []
    rows = max(len(table.targets) / min((correlation_rows(errors) for _, errors in scored), default=1), 10)
    for formula, errors in sorted(scored, key=lambda pair: (len(pair[0].weights), pair[1] @ pair[1])):
        error = float(np.sqrt(np.mean(errors**2))) + 1e-4 * table.link.scale
        # In nats: the errors given the formula, its constants, and its shape.
        shape = sum(1 for _ in parse(formula.text).walk())
        length = rows * np.log(error) + len(formula.weights) * np.log(rows) / 2 + shape
        if not front or error < front[-1].held_out_error:
            front.append(FormulaRecipe(table, formula, error, float(length)))
    return front
