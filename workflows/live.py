"""`run`: the service with everything around it."""

from pathlib import Path

from ..controller import Service, ServiceFile
from ..controller.pace import RealTime
from .signals import run_until_signalled


def run_service(path: Path | str, speed: float = 1.0) -> None:
    """Until SIGTERM or Ctrl-C."""
    settings = ServiceFile.load(path)
    run_until_signalled(Service(settings, RealTime(settings.sample_time, speed)).run())
