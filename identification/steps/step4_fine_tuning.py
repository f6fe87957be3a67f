"""Step 4: the closures go into the balances and are fine-tuned through the simulation, if validation agrees."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...models import ModelFile
from ..closures.formula import Formula
from ..closures.interface import Form, FormMaker
from ..closures.network import Network
from ..numerics.grid import FOLDS, Grid
from ..numerics.shooting import Fit, Shooting, short_segments
from ..numerics.workers import Workers
from .step1_profiles import MAX_SHOOTING_ROWS, Profiles
from .step2_inputs import Choice
from .step3_formulas import Proposals
from .step3_training import Recipe, table_of
from .step4_terms import reselected
from .validation import confined, decide, drifts, held_out_run, loss, stitched, training_begins, unrefuted, within_noise

WITHOUT_CLOSURES = "no closures"  # a fitted constant in each one's place
DRIFTING = ", allowing for drift"  # ends a label


@dataclass(frozen=True)
class Candidate:
    label: str
    recipes: Mapping[str, FormMaker]
    codes: np.ndarray
    states: np.ndarray
    tuned: bool = True
    short_runs_first: bool = True
    frozen: bool = False  # not even its parameters are fitted
    flexible: bool = False  # it must beat the others clearly, and lose no fold
    drifting: bool = False  # see `Shooting`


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
    fold_fits: Mapping[str, list[Fit[Form]]]  # by candidate
    nested: list[str]  # for each fold, the candidate that the other folds would choose
    restarts: bool  # whether free runs had to be cut to stay stable

    @property
    def stated(self) -> np.ndarray:
        """The held-out run that errors are quoted from. Score it against `grid.for_scoring`."""
        return stitched(self.grid, [self.held_out[label] for label in self.nested])


def tune_closures(
    profiles: Profiles,
    choices: Mapping[str, Choice],
    recipes: Mapping[str, Recipe],
    fine_tune: bool = True,
    filtered: bool = True,
    workers: Workers | None = None,
    formulas: Proposals | None = None,
) -> Tuned:
    """Cross-validate constants, affine closures and a few ways to flexible ones, and fit the winner to all the data."""
    spec, workers = profiles.spec, workers or Workers()
    grid, rows = profiles.grid.excerpt(MAX_SHOOTING_ROWS)
    states, baseline = profiles.states[rows], profiles.baseline
    recipes = {name: _within_family(profiles, name, recipe, filtered) for name, recipe in recipes.items()}
    trained = Fit({name: recipe.make() for name, recipe in recipes.items()}, profiles.codes, states)
    if not recipes:
        return compete(spec, grid, trained, [_resuming(WITHOUT_CLOSURES, baseline)], workers, with_drift=True)
    simple, affine = _simple(profiles, choices, recipes, grid, trained, filtered, workers)
    networks = _networks(profiles, choices, recipes, states, affine, fine_tune, filtered)
    candidates = simple + networks
    if formulas and formulas.sets:
        candidates = _with_formulas(
            simple, networks, Candidate("", recipes, profiles.codes, states, fine_tune), formulas
        )
    tuned = compete(spec, grid, trained, candidates, workers, with_drift=True)
    if not (formulas and formulas.most_terms and fine_tune and spec.states):
        return tuned
    # With few or noisy samples the table suggests the wrong terms; the simulation tells them apart better.
    wanted = {name: (recipes[name].table.inputs, most) for name, most in formulas.most_terms.items()}
    (fit,) = workers.map("Choosing terms through the simulation", reselected, [(spec, grid, tuned.fit, wanted)])
    place = next(index for index, candidate in enumerate(candidates) if candidate.label in formulas.sets)
    candidates.insert(place, _resuming("polynomials chosen through the simulation", fit))
    return compete(spec, grid, trained, candidates, workers, tuned, with_drift=True)


def compete(
    spec: ModelFile,
    grid: Grid,
    typical: Fit[Form],
    candidates: list[Candidate],
    workers: Workers,
    earlier: Tuned | None = None,
    with_drift: bool = False,
) -> Tuned:
    """Cross-validate the candidates, simplest first, and fit the winner to all the data.

    `typical` shows where free runs must be cut to stay stable. Candidates that `earlier` has tried are not tried again.
    `with_drift` fits the best ones once more, allowing for drift, and lets those compete too.
    """
    begins, by_label = Shooting(spec, grid, typical).stable_segments(), dict(earlier.fold_fits) if earlier else {}

    def cross_validate(title: str, entrants: list[Candidate]) -> None:
        new = [candidate for candidate in entrants if candidate.label not in by_label]
        tasks = [
            (spec, grid, begins, c, fold, by_label[c.label.removesuffix(DRIFTING)][fold] if c.drifting else None)
            for c in new
            for fold in range(FOLDS)
        ]
        fits = workers.map(title, _fit, tasks)
        by_label.update({candidate.label: fits[FOLDS * i : FOLDS * (i + 1)] for i, candidate in enumerate(new)})

    cross_validate(f"Fine-tuning {'further' if earlier else 'through the simulation'}", candidates)
    if with_drift and (again := _allowing_for_drift(grid, candidates, by_label)):
        cross_validate("Allowing for drift", again)
        candidates = [*candidates, *again]
    held_out = {label: stitched(grid, [fit.predicted for fit in folds]) for label, folds in by_label.items()}
    candidates = [candidates[index] for index in unrefuted(grid, [by_label[c.label] for c in candidates])]
    predictions, flexible = [held_out[c.label] for c in candidates], [c.flexible for c in candidates]
    best, picks = decide(grid, predictions, flexible)
    winner, labels = candidates[best], [candidates[index].label for index in picks]
    if earlier and winner.label == earlier.chosen:
        return replace(earlier, held_out=held_out, fold_fits=by_label, nested=labels)
    starts = sorted(by_label[winner.label], key=lambda fit: loss(grid, fit.predicted))[:2]
    finals = workers.map(
        "Fitting to all the data", _fit, [(spec, grid, begins, winner, None, start) for start in starts]
    )
    final = min(finals, key=lambda fit: loss(grid, fit.predicted))
    return Tuned(grid, final, winner.label, held_out, by_label, labels, bool((begins & ~grid.first).any()))


def _allowing_for_drift(
    grid: Grid, candidates: list[Candidate], fold_fits: Mapping[str, list[Fit[Form]]]
) -> list[Candidate]:
    """The best simple candidate and the best flexible one as drifting fits, if even the better leaves lasting errors.

    A plain fit bends the model to follow a disturbance that no input shows; a drifting one neglects what a wrong
    equation does slowly. Only held-out runs can tell which of the two the errors are.
    """
    if any(within_noise(grid, fold_fits[c.label]) for c in candidates):
        return []  # There is no disturbance to allow for; large held-out errors are then extrapolation's.
    runs = {c.label: stitched(grid, [fit.predicted for fit in fold_fits[c.label]]) for c in candidates if c.tuned}
    ranked = sorted((c for c in candidates if c.tuned), key=lambda c: loss(grid.for_scoring, runs[c.label]))
    if not (ranked and drifts(grid.for_scoring, runs[ranked[0].label])):
        return []
    best = [c for flexible in (False, True) for c in [c for c in ranked if c.flexible == flexible][:1]]
    return [replace(c, label=c.label + DRIFTING, drifting=True) for c in best]


def _resuming(label: str, fit: Fit[Form]) -> Candidate:
    ready = {name: Ready(form) for name, form in fit.forms.items()}
    return Candidate(label, ready, fit.codes, fit.states, short_runs_first=False)


def _within_family(profiles: Profiles, name: str, recipe: Recipe, filtered: bool) -> Recipe:
    family = profiles.spec.closures[name].family
    if family == "constant":
        return replace(recipe, table=table_of(profiles, name, (), filtered), hidden=0)
    return replace(recipe, hidden=0) if family == "affine" else recipe


def _simple(
    profiles: Profiles,
    choices: Mapping[str, Choice],
    recipes: Mapping[str, Recipe],
    grid: Grid,
    trained: Fit[Form],
    filtered: bool,
    workers: Workers,
) -> tuple[list[Candidate], Fit[Form]]:
    """The candidates with constant and with affine closures, and the fit of the latter.

    Each is first fitted to all the data from two starts, step 1's table and the form before it, and the better goes on.
    """
    spec, baseline = profiles.spec, profiles.baseline
    begins = Shooting(spec, grid, trained).stable_segments()
    guesses = {name: Ready(Network.fixed(table.start)) for name, table in spec.closures.items()}
    candidates = (
        [replace(_resuming("at their guesses", baseline), recipes=guesses)] if profiles.baseline_is_close else []
    )
    inputs = {name: choices[name].inputs or tuple(table.inputs or ()) for name, table in spec.closures.items()}
    fit = baseline
    for label, texts in ((WITHOUT_CLOSURES, dict.fromkeys(inputs, tuple[str, ...]())), ("affine", inputs)):
        tabled = {
            name: _within_family(
                profiles, name, Recipe(table_of(profiles, name, texts[name], filtered), 0, 0), filtered
            )
            for name in recipes
        }
        if label == "affine":
            if not any(recipe.table.inputs for recipe in tabled.values()):
                break
            tabled |= {name: recipe for name, recipe in recipes.items() if not texts[name]}
        starts = [Candidate(label, tabled, trained.codes, trained.states), _grown(label, tabled, fit)]
        fits = workers.map("Fitting simple closures", _fit, [(spec, grid, begins, start, None) for start in starts])
        fit = min(fits, key=lambda one: loss(grid, one.predicted))
        candidates.append(_resuming(label, fit))
    return candidates, fit


def _grown(label: str, recipes: Mapping[str, Recipe], simpler: Fit[Form]) -> Candidate:
    """Closures of these shapes that start as those of a simpler fit. The table, which can mislead, is ignored."""
    forms: dict[str, Form] = {}
    for name, recipe in recipes.items():
        flat, before = (
            (recipe if recipe.start == "guess" else replace(recipe, start="flat")).make(),
            simpler.forms.get(name),
        )
        forms[name] = flat.continuing(before) if isinstance(before, Network) and len(flat.weights) else flat
    return _resuming(label, replace(simpler, forms=forms))


def _networks(
    profiles: Profiles,
    choices: Mapping[str, Choice],
    recipes: Mapping[str, Recipe],
    states: np.ndarray,
    affine: Fit[Form],
    fine_tune: bool,
    filtered: bool,
) -> list[Candidate]:
    """Smallest first."""
    free = [name for name, table in profiles.spec.closures.items() if table.family not in ("constant", "affine")]
    if not (fine_tune and free):
        return [Candidate("as trained", recipes, profiles.codes, states, tuned=False, flexible=True)] if free else []

    def on(inputs: Mapping[str, tuple[str, ...]], hidden: Mapping[str, int], seed: int = 0) -> dict[str, Recipe]:
        changed = {
            name: Recipe(table_of(profiles, name, inputs[name], filtered), hidden[name], recipes[name].seed + seed)
            for name in free
            if inputs[name]
        }
        return {**recipes, **changed}

    # The simulation resolves more than the table does, so networks get some room to grow.
    usual = {name: max(recipe.hidden, 3) for name, recipe in recipes.items()}
    larger = {name: max(size + 1, 5) for name, size in usual.items()}
    chosen, fewer, wider = (
        {name: getattr(choices[name], key) for name in free} for key in ("inputs", "fewer", "wider")
    )
    variants = {}
    if fewer != chosen:
        # Smoothing leaves errors in the table that can look like a dependence.
        variants["fine-tuned, fewer inputs"] = on(fewer, usual)
    if any(chosen.values()):
        variants["fine-tuned"] = on(chosen, usual)
        variants["fine-tuned, larger"] = on({name: wider[name] if chosen[name] else () for name in free}, larger, 1)
    if not all(chosen.values()):
        variants["fine-tuned, none constant"] = on(wider, larger, 1)
    candidates = [Candidate(label, variant, profiles.codes, states) for label, variant in variants.items()]
    small = on(wider, dict.fromkeys(free, 4), 1)
    candidates.append(
        _grown("grown from zero", small, profiles.baseline)
        if profiles.baseline_is_close
        else _grown("grown from affine", small, affine)
    )
    return [replace(candidate, flexible=True) for candidate in candidates]


def _with_formulas(
    simple: list[Candidate], networks: list[Candidate], trained: Candidate, formulas: Proposals
) -> list[Candidate]:
    """Formulas count as simple. Networks stay in the running only where a family leaves the choice open."""
    readable = [
        replace(trained, label=label, recipes={**trained.recipes, **chosen}) for label, chosen in formulas.sets.items()
    ]
    fixed = {name: readable[-1].recipes[name] for name in formulas.required}
    if all(name in formulas.required for name, _ in formulas.fronts):
        networks = []
    # A family that was asked for goes before an affine closure that is just as good.
    place = next((i for i, candidate in enumerate(simple) if candidate.label == "affine" and fixed), len(simple))
    return [
        *simple[:place],
        *readable,
        *simple[place:],
        *(replace(c, recipes={**c.recipes, **fixed}) for c in networks),
    ]


def _fit(
    spec: ModelFile,
    grid: Grid,
    begins: np.ndarray,
    candidate: Candidate,
    fold: int | None,
    start: Fit[Form] | None = None,
) -> Fit[Form]:
    used, cuts = grid.folds != fold, begins if fold is None else training_begins(grid, begins, fold)
    resumed = start is not None and candidate.tuned
    if start is None or not resumed:
        forms = {name: recipe.make(fold) for name, recipe in candidate.recipes.items()}
        start = Fit(forms, candidate.codes, candidate.states)
    shooting = Shooting(spec, grid, start, candidate.drifting)
    if not candidate.tuned:
        shooting.tune(cuts, used, rounds=4, free=0 if candidate.frozen else len(start.codes))
    else:
        if candidate.short_runs_first and not resumed and spec.states:
            shooting.tune(short_segments(grid, max(120 // len(spec.states), 4)) & used | cuts, used, rounds=3)
        shooting.tune(cuts, used, rounds=effort(shooting) * (2 if resumed and fold is None else 1))
    # Fine-tuning can move a pole into a formula's range; the formula as it was screened is then the safe one.
    if any(isinstance(form, Formula) and not form.is_defined() for form in shooting.fit.forms.values()):
        shooting = Shooting(spec, grid, start)
        shooting.tune(cuts, used, rounds=4, free=len(start.codes))
    return confined(shooting, used) if fold is None else held_out_run(spec, shooting, begins, fold)


def effort(shooting: Shooting[Form]) -> int:
    """Rounds of six steps. A count, not a time limit, keeps results repeatable; small problems get more."""
    grid, fit = shooting.grid, shooting.fit
    algebra = len(grid) * (fit.states.shape[1] + grid.outputs.shape[1]) * (len(fit.static) + 40)
    return int(np.clip(6e6 / (algebra + shooting.dynamics.work(len(grid)) / 20), 3, 25))
