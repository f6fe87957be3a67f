"""What a finished run should tell its user: values that are not finite, negative bases, closures out of range."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from .equations import column
from .expressions import Expression, parse
from .functions import Evaluator
from .model import Model
from .model_file import limits_of
from .series import Experiment

# A closure this far outside its training range, as a share of that range, is extrapolating.
EXTRAPOLATING = 0.05
# A base this little below zero, as a share of its largest size, is within an industrial sensor's accuracy.
_NOISE = 0.01
_OTHER_PACE = 20  # Taking one time unit for the next gives a factor of 24 or more.


def run_warnings(
    model: Model, states: np.ndarray, channels: np.ndarray, offsets: Mapping[str, np.ndarray] | None = None
) -> list[str]:
    """One sentence a finding. The arrays have a row a sample, and are what `Model.equations` takes."""
    if not len(states):
        return []
    run = _Run(model, states, channels, offsets or {})
    return [*_not_finite(run), *_negative_bases(run), *_outside_training(run)]


def time_base_warnings(model: Model, experiment: Experiment) -> list[str]:
    """A log that counts its rows, or in another unit, runs without an error and gives wrong numbers."""
    fitted, own = [step for run in model.data if (step := run.get("row_seconds"))], experiment.row_seconds
    if not (fitted and own) or min(fitted) / _OTHER_PACE < own < max(fitted) * _OTHER_PACE:
        return []
    return [
        f"The rows of {experiment.name} are {own:g} s apart, and the model was fitted to rows {np.median(fitted):g} s "
        "apart. If that is not meant, check the log's time column, --time-unit and --sample-time."
    ]


class _Run:
    def __init__(self, model: Model, states: np.ndarray, channels: np.ndarray, offsets: Mapping[str, np.ndarray]):
        spec, count = model.spec, len(states)
        self.model, self.states = model, np.asarray(states, float).reshape(count, len(spec.states))
        self.given = np.column_stack(
            [
                np.broadcast_to(channels, (count, len(spec.channels))),
                *(np.broadcast_to(v, count) for v in offsets.values()),
            ]
        )
        self._symbols = [ca.SX.sym("x", len(spec.states)), ca.SX.sym("given", self.given.shape[1])]
        given, first = self._symbols[1], len(spec.channels)
        self.equations = model.equations(
            self._symbols[0],
            column(given[index] for index in range(first)),
            {name: given[index] for index, name in enumerate(offsets, first)},
        )
        texts = {name: [text] for name, text in spec.definitions.items()}
        texts |= {name: [str(spec.algebraics[name].residual)] for name in spec.implicit}
        texts |= {name: list(closure.inputs) for name, closure in model.closures.items()}
        texts |= {_rate_of(name): [state.rate] for name, state in spec.states.items()}
        self.expressions = {label: [parse(text) for text in group] for label, group in texts.items()}

    def symbolic(self, expression: Expression) -> ca.SX:
        return expression.evaluate(self.equations.values)

    def evaluate(self, values: Sequence[ca.SX], states: np.ndarray | None = None) -> np.ndarray:
        """A row for each of `values`, and a column a sample. `states` stand in for those of the first samples."""
        states = self.states if states is None else states
        return Evaluator(self._symbols, [column(values)]).rows(states, self.given[: len(states)])[0].T


def _share(rows: np.ndarray) -> str:
    return f"{rows.sum():,} of {len(rows):,} rows ({100 * rows.mean():.3g} %)"


def _rate_of(state: str) -> str:
    return f"the rate of {state}"


def _not_finite(run: _Run) -> Iterator[str]:
    spec, rates = run.model.spec, [_rate_of(name) for name in run.model.spec.states]
    values = run.equations.values | {label: run.equations.rates[index] for index, label in enumerate(rates)}
    broken = dict(zip(values, ~np.isfinite(run.evaluate(list(values.values())))))
    uses = {label: {name for part in group for name in part.names} for label, group in run.expressions.items()}
    # A row that was given no state or input has no equation to blame.
    known = np.isfinite(run.states).all(axis=1) & np.isfinite(run.given).all(axis=1)
    for label in uses:
        rows = broken[label] & known
        if rows.any():
            for cause in _causes(label, uses, spec.implicit):
                rows &= ~broken[cause]
        if not rows.any():
            continue
        if label in spec.implicit:
            remedy = "No root of its residual was found there: check its `guess`, `min` and `max`"
        elif label in spec.closures:
            remedy = "Check the closure's inputs there"
        else:
            remedy = "Look for a division by zero or the logarithm of zero or less, and guard it with where(…)"
        yield f"{_opening(label, rates)} is not finite in {_share(rows)}, first in row {rows.argmax() + 1}. {remedy}."
    lost = ~np.isfinite(run.states).all(axis=1)
    first = int(lost.argmax())
    if lost.any() and not (first and any(broken[rate][first - 1] for rate in rates)):
        names = ", ".join(name for name in spec.states if broken[name][first])
        yield (
            f"The states are not finite in {_share(lost)}, first {names} in row {first + 1}. "
            "Look for a rate that grows without bound, or has no value, just before that row."
        )


def _opening(label: str, rates: Sequence[str]) -> str:
    """A variable's name keeps its case."""
    return label[0].upper() + label[1:] if label in rates else label


def _causes(label: str, uses: Mapping[str, set[str]], implicit: Sequence[str]) -> set[str]:
    """The names whose failure would explain this one's. Residuals are solved together, before all that needs them."""
    if label not in implicit:
        return uses[label]
    solved = set(implicit)
    while later := {name for name in uses.keys() - solved if uses[name] & solved}:
        solved |= later
    causes, seen = set(implicit), set[str]()
    while pending := (causes & solved) - seen:
        seen |= pending
        causes |= {name for used in pending for name in uses[used]}
    return causes - solved


def _negative_bases(run: _Run) -> Iterator[str]:
    spec = run.model.spec
    found = [
        (label, expression, path, node)
        for label, group in run.expressions.items()
        for expression in group
        for path, node in expression.walk()
        if node.kind == "sqrt" or (node.kind == "power" and not _is_whole(run.symbolic(node.parts[1])))
    ]
    if not found:
        return
    # An estimate may stray past a state's limit, and a tank that stays empty shows its size only in `initial`.
    states = run.states.clip(*limits_of(spec.states))
    start = [[own if state.initial is None else state.initial for own, state in zip(states[0], spec.states.values())]]
    bases = [run.symbolic(node.parts[0]) for *_, node in found]
    said = set()
    for (label, expression, path, node), base, at_start in zip(
        found, run.evaluate(bases, states), run.evaluate(bases, np.array(start, float))
    ):
        sizes = np.abs(np.append(base, at_start))
        rows = base < -_NOISE * sizes[np.isfinite(sizes)].max(initial=0)
        text = str(node.parts[0])
        if not rows.any() or (label, text) in said:
            continue
        # In a branch that is not taken, or times zero, the base makes no difference.
        written, mirrored = run.evaluate([run.symbolic(e) for e in (expression, _mirrored(expression, path))], states)
        rows &= (written != mirrored) & np.isfinite(mirrored)
        if rows.any():
            said.add((label, text))
            yield (
                f"In {label}, the base {text} of {node} is negative in {_share(rows)}, and a fitted or fractional "
                f"power takes it as zero. Write max({text}, 0) if that is meant; otherwise use abs({text}), with "
                f"sign({text}) as a factor to keep the sign, or make the exponent a whole constant."
            )


def _is_whole(exponent: ca.SX) -> bool:
    return exponent.is_constant() and float(exponent).is_integer()


def _mirrored(expression: Expression, path: Sequence[int]) -> Expression:
    """With the magnitude of its base in the power at `path`."""
    parts = list(expression.parts)
    if path:
        parts[path[0]] = _mirrored(parts[path[0]], path[1:])
    else:
        parts[0] = Expression("abs", (parts[0],))
    return replace(expression, parts=tuple(parts))


def _outside_training(run: _Run) -> Iterator[str]:
    for name, closure in run.model.closures.items():
        if not closure.inputs:
            continue
        inputs = run.evaluate([run.symbolic(expression) for expression in run.expressions[name]]).T
        low, high = np.array(closure.low), np.array(closure.high)
        outside = np.maximum(low - inputs, inputs - high) > EXTRAPOLATING * (high - low)
        if outside.any():
            ranges = "; ".join(
                f"{text} runs from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}, "
                f"and was trained from {least:.4g} to {most:.4g}"
                for text, values, least, most, rows in zip(closure.inputs, inputs.T, low, high, outside.T)
                if rows.any()
            )
            yield (
                f"The closure {name} is outside its training range in {_share(outside.any(axis=1))}: {ranges}. "
                "Trust those rows less, or identify it again with data that cover them."
            )
