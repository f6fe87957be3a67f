"""What the service has done in other processes. Each imports only its own libraries, and none those of the service."""

from ..controller import ServiceFile
from ..controller.runtime.optimizer import Situation


def retrain(settings: ServiceFile) -> str:
    from .retraining import retrain_and_promote

    return retrain_and_promote(settings)


def judge(settings: ServiceFile, version: str, earlier: str) -> str | None:
    from .promotion import judge_probation

    return judge_probation(settings, version, earlier)


def optimize(settings: ServiceFile, situation: Situation) -> dict[str, float]:
    from .studies import optimize_live

    return optimize_live(settings, situation)
