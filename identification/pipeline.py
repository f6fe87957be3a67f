"""The four steps in a row."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..models import Experiment, InputError, Model, ModelFile, save_bundle
from ..models.model_file import Family
from .numerics.smoothing.problem import Regulariser, Shape
from .numerics.workers import Progress, start_workers
from .results.assembly import assemble
from .results.report import write_report
from .results.verdict import verdict
from .steps.step1_profiles import Profiles, estimate_profiles
from .steps.step2_inputs import DEFAULT_THRESHOLD, Choice, select_inputs
from .steps.step3_formulas import Proposals, families_of, propose_formulas
from .steps.step3_training import Recipe, train_closures
from .steps.step4_fine_tuning import Tuned, tune_closures


@dataclass(frozen=True, kw_only=True)
class Options:
    """Each is a flag of `hybridloop identify`; none is needed."""

    seed: int = 0
    family: Family = "mlp"
    regulariser: Regulariser = "differential-l2"
    shape: Shape = "linear"
    weights: Mapping[str, float] = field(default_factory=dict)
    threshold: float = DEFAULT_THRESHOLD
    filter_rows: bool = True
    fine_tune: bool = True
    jobs: int | None = None
    scheduler: str | None = None


@dataclass(frozen=True)
class Identification:
    """The fitted model, with each step's result."""

    model: Model
    options: Options
    profiles: Profiles
    choices: Mapping[str, Choice]
    recipes: Mapping[str, Recipe]
    tuned: Tuned
    formulas: Proposals

    def save(self, path: Path | str) -> None:
        """Write the bundle, with the report and step 1's table in it."""
        report = write_report(
            self.model, self.profiles, self.choices, self.recipes, self.tuned, self.options.regulariser, self.formulas
        )
        save_bundle(self.model, path, {"profiles.csv": self.profiles.to_csv(), "report.html": report})


def identify(
    spec: ModelFile,
    experiments: Sequence[Experiment],
    options: Options | None = None,
    progress: Progress | None = None,
    warn: Callable[[str], None] = lambda _: None,
) -> Identification:
    """Learn a model's parameters and closures. `warn` hears of each problem as soon as it is known."""
    options = options or Options()
    if options.seed < 0:
        raise InputError(f"--seed is {options.seed}; give 0 or more.")
    families_of(spec, options.family)  # A missing extra is reported before the long work.
    with start_workers(options.jobs, options.scheduler, progress) as workers:
        workers.progress("Estimating profiles", 0, 1)
        profiles = estimate_profiles(spec, experiments, options.regulariser, options.shape, options.weights)
        workers.progress("Estimating profiles", 1, 1)
        for warning in profiles.warnings:
            warn(warning)
        choices = select_inputs(profiles, options.threshold, options.filter_rows)
        recipes = train_closures(profiles, choices, options.seed, options.filter_rows, workers)
        formulas = propose_formulas(spec, recipes, options.family, workers)
        tuned = tune_closures(profiles, choices, recipes, options.fine_tune, options.filter_rows, workers, formulas)
        scores = {"seed": options.seed, "regularisation_weights": profiles.weights, "warnings": profiles.warnings}
        model = assemble(spec, tuned, experiments, scores)
    model = replace(model, scores={**model.scores, "verdict": verdict(model, tuned)})
    return Identification(model, options, profiles, choices, recipes, tuned, formulas)
