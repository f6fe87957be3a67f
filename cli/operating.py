"""Commands for the service beside a plant."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from .output import Json, logging_events, result, working
from .simulating import Speed

ServicePath = Annotated[Path, Argument(metavar="SERVICE", help="The service file.")]


def check(
    service: ServicePath,
    offline: Annotated[bool, Option("--offline", help="Leave out the server and its tags.")] = False,
    as_json: Json = False,
) -> None:
    """Check the files, the solver build and every tag. Writes nothing to the plant."""
    from ..controller import ServiceFile, check_service

    with working():
        findings = check_service(ServiceFile.load(service), offline)
    passed = all(finding.level != "error" for finding in findings)
    result(as_json, {"ok": passed, "findings": [vars(f) for f in findings]}, [f"{f.level:8}{f.text}" for f in findings])
    raise typer.Exit(0 if passed else 1)


def run(service: ServicePath, speed: Speed = 1.0) -> None:
    """Run the service until SIGTERM or Ctrl-C."""
    from ..workflows import run_service

    with logging_events():
        run_service(service, speed)


COMMANDS = (check, run)
