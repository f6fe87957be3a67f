"""Commands that need no real plant."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from .output import Json, result, say, table, working

Seconds = Annotated[float | None, Option(min=1e-6, max=1e12, help="Simulated seconds to run.", show_default=False)]
Speed = Annotated[
    float, Option(min=1e-3, max=1e6, help="Times real time. For a simulator only; give `simulate` and `run` the same.")
]


def demo(
    out: Annotated[Path | None, Option(help="Folder for its files.  [default: a new temporary folder]")] = None,
    as_json: Json = False,
) -> None:
    """The whole story on the simulated three-tank rig, over real OPC UA."""
    from ..workflows import run_demo

    with working() as progress:
        done = run_demo(out, progress)
    lines = [*table(done.figures.items()), f"Identification report: {done.report}", f"Plot: {done.plot}"]
    result(as_json, vars(done), lines)


def init(
    folder: Annotated[Path, Argument(metavar="DIR")],
    example: Annotated[str, Option(help="Its name; an unknown one lists them all.")] = "three-tank",
    as_json: Json = False,
) -> None:
    """Write an example's files to start from."""
    from ..simulator import write_example

    files = write_example(folder, example)
    result(as_json, {"files": files}, [f"Wrote {path}" for path in files])


def simulate(
    source: Annotated[Path, Argument(help="A scenario file, a model file with nothing to fit, or a bundle.")],
    port: Annotated[int, Option(min=0, max=65535)] = 4840,
    host: Annotated[
        str, Option(help="The server has no security, so keep it on loopback or a private network.")
    ] = "127.0.0.1",
    speed: Speed = 1.0,
    duration: Seconds = None,
    sample_time: Annotated[
        float | None, Option(min=1e-6, max=1e9, help="The service's, in seconds.  [default: the scenario's, or 1]")
    ] = None,
    request: Annotated[
        int | None, Option(min=0, max=2, help="The operator's request once the service is alive.")
    ] = None,
    seed: Annotated[int | None, Option(min=0)] = None,
    step_test: Annotated[bool, Option("--step-test", help="Step the loops' local setpoints at random.")] = False,
    offline: Annotated[bool, Option("--offline", help="No server: just compute the log, at once.")] = False,
    out: Annotated[Path | None, Option(help="CSV log of what happened.")] = None,
    as_json: Json = False,
) -> None:
    """Serve a simulated plant and its PLC over OPC UA."""
    from ..simulator import Scenario
    from ..workflows.simulation import run_simulation

    given = {"duration": duration, "sample_time": sample_time, "request": request, "seed": seed}
    scenario = Scenario.open(source).model_copy(
        update={key: value for key, value in given.items() if value is not None}
    )
    if offline and out is None:
        raise typer.BadParameter("--offline only writes a log, so it needs --out.")
    seconds = run_simulation(scenario, None if offline else (host, port), speed, step_test, out, say)
    result(as_json, {"seconds": seconds, "log": out}, [f"Simulated {seconds:g} s." + (f" Log: {out}" if out else "")])


COMMANDS = (demo, init, simulate)
