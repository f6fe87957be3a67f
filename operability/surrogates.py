"""A quantity that is known only from samples or from a simulation, as a closure that a solver can use.

The samples (u, y) come from a table, or from runs at a Latin hypercube over the inputs' limits. `identify` fits
y = s(u) as a static model, and s joins the study's equations. Chapters 4 and 5 of Forster's thesis (ETH Zurich) use
algebraic surrogates in this way; the fitting here differs.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from ..common.errors import suggest
from ..models import Experiment, HybridloopError, ModelFile, load_model
from ..models.model import Closure
from ..models.model_file import limits_of
from ..models.simulation import Simulation
from ..models.study_file import Study

Tables = Mapping[str, Mapping[str, np.ndarray]]  # by surrogate, its table's columns

_FEWEST_SAMPLES = 10  # With fewer, too little is left to fit once some are held out.
_NOISE_SHARE = 2e-3  # Of the samples' spread. They may be exact, but the fit needs a noise to weigh its errors by.


@dataclass(frozen=True)
class Surrogate:
    closure: Closure
    held_out_error: float
    original: Callable[[np.ndarray], float] | None

    def check(self, values: Mapping[str, float]) -> dict[str, object]:
        """At an answer: its value, and the original's where that can be run."""
        value = values[self.closure.name]
        original = self.original(np.array([values[name] for name in self.closure.inputs])) if self.original else None
        found = {"formula": self.closure.description, "held_out_error": self.held_out_error, "value": value}
        return found | {"original": original, "difference": None if original is None else value - original}


def fit_surrogate(study: Study, name: str, spec: ModelFile, tables: Tables) -> Surrogate:
    from ..identification import Options, identify  # Slow to import, and most studies have no surrogate.

    settings, original = study.surrogates[name], None
    if settings.simulate:
        low, high = limits_of({used: spec.inputs[used] for used in settings.inputs})
        points = qmc.scale(qmc.LatinHypercube(len(low), seed=0).random(settings.samples), low, high)
        original = _simulation(study, name)
        samples = np.column_stack([points, [original(point) for point in points]])
    else:
        columns, wanted = tables.get(name, {}), [*settings.inputs, settings.column or name]
        for label in wanted:
            if label not in columns:
                raise study.error(
                    ("surrogates", name, "table"), f"it has no column {label!r}. {suggest(label, columns)}"
                )
        samples = np.column_stack([columns[label] for label in wanted])
    usable = samples[np.isfinite(samples).all(axis=1)]
    if len(usable) < max(len(samples) / 2, _FEWEST_SAMPLES):
        raise study.error(
            ("surrogates", name),
            f"{len(usable)} of {len(samples)} samples have a value; it needs {_FEWEST_SAMPLES}, and at least half. "
            + ("Narrow the inputs' limits." if settings.simulate else "Add complete rows to the table."),
        )
    # Validation holds out blocks of rows, and a table is often sorted.
    usable = np.random.default_rng(0).permutation(usable)
    inputs, output = json.dumps(settings.inputs, ensure_ascii=False), f"sampled_{name}"
    lines = ["[inputs]", *(f'"{used}" = {{}}' for used in settings.inputs), "[outputs]"]
    lines += [
        f'"{output}" = {{ equals = "{name}", noise = {_NOISE_SHARE * usable[:, -1].std() or 1.0} }}',
        "[closures]",
    ]
    lines += [f'"{name}" = {{ inputs = {inputs}, max_terms = {settings.max_terms}, guess = {usable[:, -1].mean()} }}']
    static = ModelFile.parse("\n".join(lines), study.path)
    rows = Experiment.of(static, np.arange(float(len(usable))), dict(zip([*settings.inputs, output], usable.T)))
    model = identify(static, [rows], Options(family=settings.family)).model
    return Surrogate(model.closures[name], model.scores["validation_rmse"][output], original)


def _simulation(study: Study, name: str) -> Callable[[np.ndarray], float]:
    """The value at the end of a run from the initial states, with the inputs held; NaN if the run fails."""
    settings = study.surrogates[name]
    assert settings.simulate and settings.duration and settings.value
    model = load_model(study.resolve(settings.simulate))
    spec = model.spec
    if set(spec.inputs) != set(settings.inputs):
        raise study.error(
            ("surrogates", name, "inputs"), f"they must be those of {settings.simulate}: {', '.join(spec.inputs)}."
        )
    if settings.value not in spec.reported:
        raise study.error(
            ("surrogates", name, "value"),
            f"{settings.simulate} has no such variable. {suggest(settings.value, spec.reported)}",
        )
    simulation, order = Simulation(model), [settings.inputs.index(used) for used in spec.inputs]
    seconds, index = np.linspace(0, settings.duration * spec.seconds, 11), spec.reported.index(settings.value)

    def run(point: np.ndarray) -> float:
        channels = model.timing.steady(np.tile(point[order], (len(seconds), 1)), seconds)
        try:
            states = simulation.run(model.prior()[0], seconds, channels)
        except HybridloopError:
            return np.nan
        return float(simulation.reported(states[-1], channels[-1])[0][index])

    return run
