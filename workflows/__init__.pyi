from .acceptance import run_acceptance
from .demo import run_demo
from .live import run_service
from .promotion import promote, rollback, service_status
from .replay import run_replay
from .retraining import retrain
from .studies import run_flexibility, run_optimize
from .trial import run_trial

__all__ = [
    "promote",
    "retrain",
    "rollback",
    "run_acceptance",
    "run_demo",
    "run_flexibility",
    "run_optimize",
    "run_replay",
    "run_service",
    "run_trial",
    "service_status",
]
