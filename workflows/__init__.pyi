from .acceptance import run_acceptance
from .demo import run_demo
from .live import run_service
from .replay import run_replay
from .trial import run_trial

__all__ = ["run_acceptance", "run_demo", "run_replay", "run_service", "run_trial"]
