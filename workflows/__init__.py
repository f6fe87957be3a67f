"""What joins the parts: the demo, the live service, trials and acceptance tests."""

from .demo import run_demo
from .live import run_service
from .trial import run_trial

__all__ = ["run_demo", "run_service", "run_trial"]
