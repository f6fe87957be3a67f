"""The four steps in a row."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..models import Experiment, InputError, Model, ModelFile, save_bundle
from ..models.model_file import Family
from .numerics.smoothing.problem import Regulariser, Shape
from .numerics.workers import Progress, Workers, start_workers
from .results.assembly import assemble
from .results.fit_warnings import fit_warnings
from .results.held_out import SoftSensorTest
from .results.report import write_report
from .results.verdict import concluded
from .soft_sensors.training import with_soft_sensor
from .steps.missed_delays import missed_delays
from .steps.searched_parameters import Found, search
from .steps.step1_profiles import Profiles, estimate_profiles, profiles_at
from .steps.step2_inputs import DEFAULT_THRESHOLD, Choice, select_inputs
from .steps.step3_formulas import Proposals, families_of, propose_formulas
from .steps.step3_training import Recipe, train_closures
from .steps.step4_fine_tuning import Tuned, tune_closures

_MOVED_SD = 3  # standard deviations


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
    soft_sensors: Sequence[SoftSensorTest] = ()

    def save(self, path: Path | str) -> None:
        """Write the bundle, with the report and step 1's table in it."""
        report = write_report(
            self.model, self.profiles, self.choices, self.recipes, self.tuned, self.options.regulariser, self.formulas,
            self.soft_sensors,
        )  # fmt: skip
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
        profiles = estimate_profiles(
            _with_family(spec, options.family), experiments, options.regulariser, options.shape, options.weights
        )
        workers.progress("Estimating profiles", 1, 1)
        for warning in profiles.warnings:
            warn(warning)
        choices, recipes, formulas, tuned = _learn(profiles, options, workers)
        if found := _searched_again(profiles, experiments, tuned):
            profiles = profiles_at(
                found, profiles.spec, experiments, options.regulariser, options.shape, options.weights
            )
            choices, recipes, formulas, tuned = _learn(profiles, options, workers)
        workers.progress("Looking for missed dead times", 0, 1)
        missed = missed_delays(profiles.spec, experiments, tuned.grid, tuned.fit)
        workers.progress("Looking for missed dead times", 1, 1)
        model = assemble(
            profiles.spec, tuned, experiments, {"seed": options.seed, "regularisation_weights": profiles.weights}
        )
        workers.progress("Training the soft sensor", 0, 1)
        model, tests, untrained = with_soft_sensor(model, tuned, experiments)
        workers.progress("Training the soft sensor", 1, 1)
        later = [*fit_warnings(model, tuned, profiles.searched_sd), *(delay.text for delay in missed), *untrained]
    for warning in later:
        warn(warning)
    scores = {
        "warnings": [*profiles.warnings, *later],
        "missed_delays": [{"name": delay.name, "key": delay.key, "value": delay.value} for delay in missed],
    }
    known_sd = {name: sd for name, sd in profiles.searched_sd.items() if sd < math.inf}
    model = replace(
        model, spec=spec, scores={**model.scores, **scores}, parameter_sd={**model.parameter_sd, **known_sd}
    )
    return Identification(concluded(model, tuned), options, profiles, choices, recipes, tuned, formulas, tests)


def _with_family(spec: ModelFile, family: Family) -> ModelFile:
    """Step 4 reads a closure's family from the file, where that is constant or affine."""
    if family not in ("constant", "affine"):
        return spec
    tables = {
        name: table.model_copy(update={"family": table.family or family}) for name, table in spec.closures.items()
    }
    return spec.model_copy(update={"closures": tables})


def _learn(
    profiles: Profiles, options: Options, workers: Workers
) -> tuple[Mapping[str, Choice], Mapping[str, Recipe], Proposals, Tuned]:
    """Steps 2 to 4."""
    choices = select_inputs(profiles, options.threshold, options.filter_rows)
    recipes = train_closures(profiles, choices, options.seed, options.filter_rows, workers)
    formulas = propose_formulas(profiles.spec, recipes, options.family, workers)
    tuned = tune_closures(profiles, choices, recipes, options.fine_tune, options.filter_rows, workers, formulas)
    return choices, recipes, formulas, tuned


def _searched_again(profiles: Profiles, experiments: Sequence[Experiment], tuned: Tuned) -> Found | None:
    """The first search knew only simple closures. None unless the learned ones clearly move its result."""
    spec = profiles.spec
    if not (profiles.searched_sd and any(form.inputs for form in tuned.fit.forms.values())):
        return None
    found = search(spec, experiments, tuned.grid, tuned.fit, widely=False)
    moved = any(abs(value - spec.parameters[n].start) > _MOVED_SD * found.sd[n] for n, value in found.values.items())
    return found if moved else None
