"""Studies with their tables read in, and the study that gives a running service its setpoints."""

import math
from pathlib import Path

from ..controller import ServiceFile
from ..controller.runtime.check import study_for
from ..controller.runtime.optimizer import Situation
from ..models import HybridloopError, ModelFile
from ..models.bundle import load_spec
from ..models.registry import Registry
from ..operability import Flexibility, Optimum, Study, flexibility, optimize
from ..operability.surrogates import Tables
from ..plant_adapters import LogOptions, read_log
from ..plant_adapters.experiments import columns_for


def _tables(study: Study, spec: ModelFile | None = None) -> Tables:
    """In the units of `spec`, which stands in for the study's own model."""
    tables = {}
    for name, settings in study.surrogates.items():
        if settings.table:
            spec = spec or load_spec(study.resolve(study.model))
            log = read_log(study.resolve(settings.table), LogOptions(sample_time=1.0))
            tables[name] = columns_for(spec, log, [*settings.inputs, settings.column or name])
    return tables


def run_optimize(study: Study) -> Optimum:
    return optimize(study, _tables(study))


def run_flexibility(study: Study, plot: Path | None = None) -> Flexibility:
    return flexibility(study, _tables(study), plot)


def optimize_live(service: ServiceFile, situation: Situation) -> dict[str, float]:
    study = study_for(service)
    assert study.optimize
    decide = [name for name in study.optimize.decide if name not in situation.held]
    if not decide:
        raise HybridloopError("no loop that it decides is in remote.")
    fixed = study.optimize.fixed | {name: value for name, value in situation.inputs.items() if name not in decide}
    limits = [
        f"{name} {relation} {end!r}"
        for name, ends in situation.limits.items()
        for relation, end in zip((">=", "<="), ends)
        if math.isfinite(end) and name not in fixed
    ]
    settings = study.optimize.model_copy(update={"decide": decide, "fixed": fixed, "time_limit": 0.0})
    study = study.model_copy(
        update={"optimize": settings, "constraints": study.constraints + limits, "flexibility": None}
    )
    model = Registry(service.resolve(service.state_dir)).load(situation.version)
    found = optimize(study, _tables(study, model.spec), model, situation.corrections)
    if found.warnings:
        raise HybridloopError(f"the optimum cannot be trusted. {' '.join(found.warnings)}")
    return found.values
