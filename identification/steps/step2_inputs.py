"""Step 2: what each closure depends on. Correlation proposes; error on held-out data decides."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ...models import ModelFile
from ...models.expressions import parse
from ..numerics.floors import TINY
from ..numerics.grid import FOLDS
from .step1_profiles import Profiles

DEFAULT_THRESHOLD = 0.3
_MAX_CANDIDATES = 16
_MAX_INPUTS = 8
_MAX_ROWS = 2000
_FEW_FEATURES = 150


@dataclass(frozen=True)
class Choice:
    inputs: tuple[str, ...]  # none for a constant
    fewer: tuple[str, ...]  # a more and a less sparing set, which step 4 tries as well
    wider: tuple[str, ...]
    zero: bool
    correlations: dict[str, float]
    held_out_errors: list[tuple[str, float]]  # as a share of the constant's, after adding each input


def select_inputs(profiles: Profiles, threshold: float = DEFAULT_THRESHOLD, filtered: bool = True) -> dict[str, Choice]:
    """`filtered` weights each row by how well the data determine it."""
    spec = profiles.spec
    declared = [text for closure in spec.closures.values() for text in closure.inputs or []]
    driven = _driven(spec)
    offered = _candidates(spec, profiles.states)
    texts = list(dict.fromkeys(offered + declared))
    rows = slice(None, None, len(profiles.grid) // _MAX_ROWS + 1)
    columns = dict(zip(texts, profiles.evaluate(texts)[rows].T))
    moving = [
        t for t in offered if np.isfinite(columns[t]).all() and np.ptp(columns[t]) > 1e-7 * np.abs(columns[t]).max()
    ]
    choices = {}
    for index, (name, closure) in enumerate(spec.closures.items()):
        judge = _Judge(
            columns, profiles.values[rows, index], profiles.importance(index, filtered)[rows], profiles.grid.folds[rows]
        )
        correlations = {text: judge.correlation(text) for text in (*moving, *(closure.inputs or ()))}
        ranked = sorted(correlations, key=lambda text: -abs(correlations[text]))
        uncertainty = np.average(profiles.sd[rows, index] ** 2, weights=judge.importance)
        flat = judge.variance < 3 * uncertainty and profiles.resolved[index] < 1 + profiles.grid.first.sum() / 2
        if closure.inputs is not None:
            inputs = fewer = wider = tuple(closure.inputs)
            trail = [(", ".join(inputs), judge.error(inputs))] if inputs else []
        else:
            plain = [text for text in ranked if text in spec.states or text in driven]
            pool = list(dict.fromkeys(ranked[: _MAX_CANDIDATES // 2] + plain + ranked))[:_MAX_CANDIDATES]
            doubt = np.sqrt(uncertainty / (judge.variance or 1))
            enough = 0.7 * doubt if profiles.resolved[index] < _FEW_FEATURES else 0
            trail = judge.forward_selection(
                pool, {text for text in pool if abs(correlations[text]) >= threshold}, min(enough, 0.5)
            )
            inputs = tuple(text for text, _ in trail)
            fewer = inputs[: 1 + sum(error > 1.5 * doubt for _, error in trail)]
            wider = judge.independent([*inputs, *plain])[: max(_MAX_INPUTS, len(inputs))]
        inputs = () if flat else inputs
        zero = not inputs and (judge.mean - closure.start) ** 2 < 9 * uncertainty / profiles.grid.first.sum()
        choices[name] = Choice(
            inputs, () if flat else fewer, wider, bool(zero), {text: correlations[text] for text in ranked[:40]}, trail
        )
    return choices


def _driven(spec: ModelFile) -> list[str]:
    return [channel.key for channel in spec.channels if channel.source is not None]


def _candidates(spec: ModelFile, states: np.ndarray) -> list[str]:
    """States, inputs, algebraics that no closure feeds, and differences of like states.

    States are alike if they share a unit, and rise and fall together at similar values.
    """
    tainted = set(spec.closures) | (
        set(spec.implicit) if spec.sources_of(*spec.implicit) & spec.closures.keys() else set()
    )
    definitions = spec.definitions
    for name in spec.evaluation_order({}):
        if name in definitions and parse(definitions[name]).names & tainted:
            tainted.add(name)
    paths = dict(zip(spec.states, states.T))
    like = [
        (a, b)
        for a, b in combinations(spec.states, 2)
        if spec.states[a].unit == spec.states[b].unit
        and np.std(paths[a] - paths[b]) < max(paths[a].std(), paths[b].std())
        and abs(np.mean(paths[a] - paths[b])) < 4 * min(paths[a].std(), paths[b].std())
    ]
    algebraics = [name for name in spec.algebraics if name not in tainted]
    return [*spec.states, *_driven(spec), *algebraics, *(f"{a} - {b}" for a, b in like)]


class _Judge:
    """Scores sets of inputs with a quick flexible regression: ridge on random tanh features."""

    def __init__(
        self, columns: dict[str, np.ndarray], targets: np.ndarray, importance: np.ndarray, folds: np.ndarray
    ) -> None:
        self._columns, self._folds, self.importance = columns, folds, importance / importance.sum()
        self.mean = float(self.importance @ targets)
        self._targets = targets - self.mean
        self.variance = float(self.importance @ self._targets**2)
        self._constant_error = max(self._squared_error(()), TINY)

    def _standard(self, text: str) -> np.ndarray:
        centred = self._columns[text] - self.importance @ self._columns[text]
        return centred / (np.sqrt(self.importance @ centred**2) or 1.0)

    def correlation(self, text: str) -> float:
        return float(self.importance @ (self._standard(text) * self._targets) / (np.sqrt(self.variance) or 1.0))

    def independent(self, texts: list[str]) -> tuple[str, ...]:
        """Leaves out each one that is a linear combination of those before it."""
        kept: list[str] = []
        for text in texts:
            if np.linalg.svd(np.array([self._standard(t) for t in (*kept, text)]), compute_uv=False)[-1] > 0.02:
                kept.append(text)
        return tuple(kept)

    def error(self, texts: tuple[str, ...]) -> float:
        return float(np.sqrt(self._squared_error(texts) / self._constant_error))

    def _squared_error(self, texts: tuple[str, ...]) -> float:
        features = np.ones((len(self._targets), 1))
        if texts:
            standard, random = np.array([self._standard(text) for text in texts]).T, np.random.default_rng(0)
            units = min(16 * len(texts), 64)
            slopes = random.standard_normal((len(texts), units)) * 0.8 / np.sqrt(len(texts))
            features = np.hstack([features, standard, np.tanh(standard @ slopes + random.uniform(-1.5, 1.5, units))])
        errors = np.zeros(3)
        for fold in range(FOLDS):
            held = self._folds == fold
            weighted = features[~held] * self.importance[~held, None]
            gram, moment = weighted.T @ features[~held], self._targets[~held] @ weighted
            for index, ridge in enumerate((1e-6, 1e-4, 1e-2)):
                solution = np.linalg.solve(gram + ridge * np.eye(len(gram)), moment)
                errors[index] += self.importance[held] @ (features[held] @ solution - self._targets[held]) ** 2
        return float(errors.min())

    def forward_selection(self, pool: list[str], correlated: set[str], enough: float) -> list[tuple[str, float]]:
        """An input must cut the held-out error by 7 % if it is correlated with the closure, and by 15 % if not.

        An error of `enough` is within the profile's own uncertainty, where more inputs would only fit its smoothing.
        """
        chosen: tuple[str, ...] = ()
        error = 1.0
        while len(chosen) < _MAX_INPUTS and error > max(enough, 0.01):
            rest = [text for text in pool if text not in chosen]
            options = [(text,) for text in rest]
            for attempt in (options, list(combinations(rest[:8], 2))):
                scored = [(self.error(chosen + added), added) for added in attempt]
                hurdles = [np.prod([0.93 if text in correlated else 0.85 for text in added]) for _, added in scored]
                best = min(zip(scored, hurdles), key=lambda pair: pair[0][0] / pair[1], default=None)
                if best and best[0][0] < error * best[1]:
                    error, chosen = best[0][0], chosen + best[0][1]
                    break
            else:
                break
        for text in chosen[:-1]:
            without = tuple(other for other in chosen if other != text)
            if self.error(without) < error / 0.93:
                chosen = without
        return [(text, self.error(chosen[: index + 1])) for index, text in enumerate(chosen)]
