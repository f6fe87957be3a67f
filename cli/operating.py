"""Commands for the service beside a plant."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from .output import Json, logging_events, result, table, working
from .simulating import ServicePath, Speed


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


def browse(
    server: Annotated[str, Argument(metavar="SERVER", help="A service file, or opc.tcp://host:port for no security.")],
    match: Annotated[str, Option(help="List only tags whose path or id holds this text.")] = "",
    limit: Annotated[int, Option(min=1, help="Stop after so many variables.")] = 5000,
    as_json: Json = False,
) -> None:
    """List a server's tags with their ids, types and access."""
    from ..controller.service_file import connection_of
    from ..plant_adapters.opcua_browse import browse

    tags = [
        tag
        for tag in browse(*connection_of(server), limit)
        if match.casefold() in f"{tag['path']}{tag['id']}".casefold()
    ]
    keys = ("id", "type", "access", "value", "path")
    result(as_json, {"tags": tags}, table([keys, *([tag[key] for key in keys] for tag in tags)]))


def certificate(
    folder: Annotated[Path, Argument(metavar="DIR")],
    name: Annotated[str, Option(help="Of the two files.")] = "client",
    days: Annotated[int, Option(min=1, max=36500)] = 1825,
    uri: Annotated[str | None, Option(help="The application URI.  [default: urn:HOST:hybridloop]")] = None,
    as_json: Json = False,
) -> None:
    """Make a client certificate and its private key."""
    from ..plant_adapters.certificates import make_certificate

    public, private = make_certificate(folder, name, days, uri)
    lines = [f"Wrote {public}: have the server trust it.", f"Wrote {private}: keep it secret."]
    result(as_json, {"certificate": public, "private_key": private}, lines)


COMMANDS = (check, run, browse, certificate)
