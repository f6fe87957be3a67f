"""`run`: the service with everything around it."""

from pathlib import Path

from ..controller import Service, ServiceFile
from ..controller.runtime.check import study_for
from ..controller.runtime.lifecycle import Helpers
from ..controller.runtime.optimizer import Situation
from ..controller.runtime.pace import Pace, RealTime
from .apart import run_apart
from .signals import run_until_signalled


def _retrain(settings: ServiceFile) -> str:
    from .retraining import retrain_and_promote

    return retrain_and_promote(settings)


def _judge(settings: ServiceFile, version: str, earlier: str) -> str | None:
    from .promotion import judge_probation

    return judge_probation(settings, version, earlier)


def _optimize(settings: ServiceFile, situation: Situation) -> dict[str, float]:
    from .studies import optimize_live

    return optimize_live(settings, situation)


def full_service(settings: ServiceFile, pace: Pace) -> Service:
    """Retraining, probation and the optimizer import their libraries, and run, in processes of their own."""
    if settings.optimizer:
        study_for(settings)
    helpers = Helpers(
        lambda: run_apart(_retrain, settings),
        lambda new, old: run_apart(_judge, settings, new, old),
        lambda situation: run_apart(_optimize, settings, situation),
    )
    return Service(settings, pace, helpers)


def run_service(path: Path | str, speed: float = 1.0) -> None:
    """Until SIGTERM or Ctrl-C."""
    settings = ServiceFile.load(path)
    run_until_signalled(full_service(settings, RealTime(settings.sample_time, speed)).run())
