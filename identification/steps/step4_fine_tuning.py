"""Step 4: the closures go into the balances and are fine-tuned through the simulation, if validation agrees."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...models import ModelFile
from ..closures.formula import Formula
from ..closures.interface import Form, FormMaker
from ..numerics.grid import FOLDS, Grid
from ..numerics.shooting import Fit, Shooting, short_segments
from ..numerics.workers import Workers
from .step1_profiles import MAX_SHOOTING_ROWS, Profiles
from .step2_inputs import Choice
from .step3_formulas import Proposals
from .step3_training import Recipe, table_of
from .step4_terms import reselected

WITHOUT_CLOSURES = "no closures"


@dataclass(frozen=True)
class Candidate:
    label: str
    recipes: Mapping[str, FormMaker]
    codes: np.ndarray
    states: np.ndarray
    tuned: bool = True
    short_runs_first: bool = True
    frozen: bool = False  # not even its parameters are fitted


@dataclass(frozen=True)
class Ready:
    """A recipe that starts every fold from the same closure."""

    form: Form

    def make(self, held_out: int | None = None) -> Form:
        return self.form


@dataclass(frozen=True)
class Tuned:
    grid: Grid
    fit: Fit[Form]
    chosen: str
    held_out: dict[str, np.ndarray]  # each candidate's free run, every row from the fold that did not see it
    nested: np.ndarray | None = None  # likewise, but in each fold of the candidate that the other folds would choose

    @property
    def stated(self) -> np.ndarray:
        """The held-out run that errors are quoted from. Score it against `grid.for_scoring`."""
        return self.held_out[self.chosen] if self.nested is None else self.nested


def tune_closures(
    profiles: Profiles,
    choices: Mapping[str, Choice],
    recipes: Mapping[str, Recipe],
    fine_tune: bool = True,
    filtered: bool = True,
    workers: Workers | None = None,
    formulas: Proposals | None = None,
) -> Tuned:
    """Cross-validate a few ways of integrating the closures, and fit the winner to all the data."""
    spec, workers = profiles.spec, workers or Workers()
    grid, rows = profiles.grid.excerpt(MAX_SHOOTING_ROWS)
    candidates = _candidates(profiles, choices, recipes, profiles.states[rows], fine_tune, filtered)
    if formulas and formulas.sets:
        candidates = _with_formulas(candidates, formulas, fine_tune)
    trained = Fit({name: recipe.make() for name, recipe in recipes.items()}, profiles.codes, profiles.states[rows])
    tuned = compete(spec, grid, trained, candidates, workers)
    if not (formulas and formulas.most_terms and fine_tune and spec.states):
        return tuned
    # With few or noisy samples the table suggests the wrong terms; the simulation tells them apart better.
    wanted = {name: (recipes[name].table.inputs, most) for name, most in formulas.most_terms.items()}
    (fit,) = workers.map("Choosing terms through the simulation", reselected, [(spec, grid, tuned.fit, wanted)])
    ready = {name: Ready(form) for name, form in fit.forms.items()}
    chosen = Candidate(
        "polynomials chosen through the simulation", ready, fit.codes, fit.states, short_runs_first=False
    )
    return compete(spec, grid, trained, [candidates[0], chosen, *candidates[1:]], workers, tuned)


def compete(
    spec: ModelFile,
    grid: Grid,
    typical: Fit[Form],
    candidates: list[Candidate],
    workers: Workers,
    earlier: Tuned | None = None,
) -> Tuned:
    """Cross-validate the candidates, simplest first, and fit the winner to all the data.

    `typical` shows where free runs must be cut to stay stable. Candidates that `earlier` has tried are not tried again.
    """
    begins, held_out = Shooting(spec, grid, typical).stable_segments(), dict(earlier.held_out) if earlier else {}
    new = [candidate for candidate in candidates if candidate.label not in held_out]
    tasks = [(spec, grid, begins, candidate, fold) for candidate in new for fold in range(FOLDS)]
    fits = workers.map(f"Fine-tuning {'further' if earlier else 'through the simulation'}", _fit, tasks)
    by_label = {candidate.label: fits[FOLDS * i : FOLDS * (i + 1)] for i, candidate in enumerate(new)}
    held_out |= {label: _stitched(grid, folds) for label, folds in by_label.items()}
    # The table has seen every row, which flatters the closures as trained; any gain from fine-tuning is enough.
    improved = "fine-tuned" in held_out and _loss(grid, held_out["fine-tuned"]) < _loss(grid, held_out["as trained"])
    finalists = [candidate for candidate in candidates if candidate.tuned or not improved]
    winner = finalists[_simplest_as_good(grid, [held_out[candidate.label] for candidate in finalists])]
    if earlier and winner.label not in by_label:
        return replace(earlier, held_out=held_out)
    starts = sorted(by_label[winner.label], key=lambda fit: _loss(grid, fit.predicted))[:2]
    finals = workers.map(
        "Fitting to all the data", _fit, [(spec, grid, begins, winner, None, start) for start in starts]
    )
    return Tuned(grid, min(finals, key=lambda fit: _loss(grid, fit.predicted)), winner.label, held_out)


def _candidates(
    profiles: Profiles,
    choices: Mapping[str, Choice],
    recipes: Mapping[str, Recipe],
    states: np.ndarray,
    fine_tune: bool,
    filtered: bool,
) -> list[Candidate]:
    """Simplest first."""
    baseline = profiles.baseline
    guesses = {name: replace(recipe, start="guess") for name, recipe in recipes.items()}
    candidates = [Candidate(WITHOUT_CLOSURES, guesses, baseline.codes, baseline.states, short_runs_first=False)]
    if not recipes:
        return candidates
    candidates.append(Candidate("as trained", recipes, profiles.codes, states, tuned=False))
    if not fine_tune:
        return candidates
    # The simulation resolves more than the table does, so networks get some room to grow.
    recipes = {name: replace(recipe, hidden=max(recipe.hidden, 3)) for name, recipe in recipes.items()}
    if any(choice.fewer != choice.inputs for choice in choices.values()):
        # Smoothing leaves errors in the table that can look like a dependence.
        fewer = {
            name: replace(r, table=table_of(profiles, name, choices[name].fewer, filtered))
            for name, r in recipes.items()
        }
        candidates.append(Candidate("fine-tuned, fewer inputs", fewer, profiles.codes, states))
    candidates.append(Candidate("fine-tuned", recipes, profiles.codes, states))
    wide = {
        name: Recipe(
            table_of(profiles, name, choices[name].wider, filtered), max(recipe.hidden + 1, 5), recipe.seed + 1
        )
        for name, recipe in recipes.items()
    }
    flat = {name for name, choice in choices.items() if not choice.inputs}
    if flat != set(recipes):
        larger = {name: recipes[name] if name in flat else wide[name] for name in recipes}
        candidates.append(Candidate("fine-tuned, larger", larger, profiles.codes, states))
    if flat:
        candidates.append(Candidate("fine-tuned, none constant", wide, profiles.codes, states))
    if profiles.baseline_is_close:
        # Where closures are confounded with parameters or hidden states, the table can mislead; this start ignores it.
        small = {name: replace(recipe, start="flat", hidden=4) for name, recipe in wide.items()}
        candidates.append(Candidate("grown from zero", small, baseline.codes, baseline.states, short_runs_first=False))
    return candidates


def _with_formulas(candidates: list[Candidate], formulas: Proposals, fine_tune: bool) -> list[Candidate]:
    """Formulas count as simpler than networks, which stay in the running only where a family leaves the choice open."""
    plain, trained, *_ = candidates
    readable = [
        replace(trained, label=label, recipes={**trained.recipes, **chosen}, tuned=fine_tune)
        for label, chosen in formulas.sets.items()
    ]
    if all(name in formulas.required for name, _ in formulas.fronts):
        return [plain, *readable]
    fixed = {name: readable[-1].recipes[name] for name in formulas.required}
    return [plain, *readable, *(replace(c, recipes={**c.recipes, **fixed}) for c in candidates[1:])]


def _fit(
    spec: ModelFile,
    grid: Grid,
    begins: np.ndarray,
    candidate: Candidate,
    fold: int | None,
    start: Fit[Form] | None = None,
) -> Fit[Form]:
    used = grid.folds != fold
    resumed = start is not None and candidate.tuned
    if start is None or not resumed:
        forms = {name: recipe.make(fold) for name, recipe in candidate.recipes.items()}
        start = Fit(forms, candidate.codes, candidate.states)
    shooting = Shooting(spec, grid, start)
    if not candidate.tuned:
        fit = shooting.tune(begins, used, rounds=4, free=0 if candidate.frozen else len(start.codes))
    else:
        if candidate.short_runs_first and not resumed and spec.states:
            shooting.tune(short_segments(grid, max(120 // len(spec.states), 4)) | begins, used, rounds=3)
        fit = shooting.tune(begins, used, rounds=effort(shooting) * (2 if resumed else 1))
    # Fine-tuning can move a pole into a formula's range; the formula as it was screened is then the safe one.
    if any(isinstance(form, Formula) and not form.is_defined() for form in fit.forms.values()):
        shooting = Shooting(spec, grid, start)
        fit = shooting.tune(begins, used, rounds=4, free=len(start.codes))
    if fold is not None and grid.folds_are_experiments:
        # A held-out experiment's initial state is not the model's to get right.
        fit = shooting.tune(begins, np.ones(len(grid), bool), rounds=2, free=0)
    return fit


def effort(shooting: Shooting[Form]) -> int:
    """Rounds of six steps. A count, not a time limit, keeps results repeatable; small problems get more."""
    grid, fit = shooting.grid, shooting.fit
    algebra = len(grid) * (fit.states.shape[1] + grid.outputs.shape[1]) * (len(fit.static) + 40)
    return int(np.clip(6e6 / (algebra + shooting.dynamics.work(len(grid)) / 20), 3, 25))


def _stitched(grid: Grid, fits: list[Fit[Form]]) -> np.ndarray:
    predicted = np.array([fit.predicted for fit in fits])
    return predicted[grid.folds.clip(0), np.arange(len(grid))]


def _squares(grid: Grid, predicted: np.ndarray | None) -> np.ndarray:
    assert predicted is not None
    errors = np.nan_to_num(grid.misfit(predicted) / grid.sensors.spread, nan=5).clip(-5, 5)
    noise = grid.noise / grid.sensors.spread
    # Noisier values count for less, as far as noise rather than the model dominates the error.
    return errors**2 * np.median(noise**2 + 1e-4, axis=0) / (noise**2 + 1e-4)


def _loss(grid: Grid, predicted: np.ndarray | None) -> float:
    return float(np.log(_squares(grid, predicted).sum(axis=0) + 1e-12).sum())


def _simplest_as_good(grid: Grid, predictions: list[np.ndarray]) -> int:
    """The first candidate within one standard error, and within 5 %, of the best."""
    best = int(np.argmin([_loss(grid, predicted) for predicted in predictions]))
    squares = np.array([_squares(grid, predicted) for predicted in predictions])
    shares = (squares / (squares[best].sum(axis=0) + 1e-12)).sum(axis=2) / grid.seen.any(axis=0).sum()
    blocks = np.array([part.sum(axis=1) for part in np.array_split(shares, 12, axis=1)])
    excess = blocks - blocks[:, [best]]
    tolerance = np.minimum(excess.std(axis=0, ddof=1) * np.sqrt(len(blocks)), 0.05)
    return int(np.argmax(excess.sum(axis=0) <= tolerance))
