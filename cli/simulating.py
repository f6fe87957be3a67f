"""Commands that need no real plant."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from .output import Json, result, say, table, working

if TYPE_CHECKING:
    from ..simulator.expectations import Outcome

ServicePath = Annotated[Path, Argument(metavar="SERVICE", help="The service file.")]
Junit = Annotated[Path | None, Option(help="Write the expectations' outcomes as JUnit XML.")]
Plot = Annotated[Path | None, Option(help="Write an HTML plot of the run.")]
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
    junit: Junit = None,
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
    rig = run_simulation(scenario, None if offline else (host, port), speed, step_test, out, say)
    summary = f"Simulated {rig.seconds:g} s." + (f" Log: {out}" if out else "")
    _report(source, rig.outcomes(), junit, as_json, {"seconds": rig.seconds, "log": out}, summary)


def accept(
    service: ServicePath,
    scenario: Annotated[Path, Argument(metavar="SCENARIO", help="The plant, its faults and the expectations.")],
    junit: Junit = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Test the service against a scenario of faults, over OPC UA on loopback. The real plant is never contacted."""
    from ..controller import ServiceFile
    from ..models.files import refuse_overwriting
    from ..simulator import Scenario
    from ..workflows import run_acceptance

    for output in filter(None, (junit, plot)):
        refuse_overwriting(output, [service, scenario])
    with working():
        outcomes = run_acceptance(ServiceFile.load(service), Scenario.open(scenario), plot)
    _report(
        scenario,
        outcomes,
        junit,
        as_json,
        {},
        f"{sum(o.passed for o in outcomes)} of {len(outcomes)} expectations are met.",
    )


def _report(
    scenario: Path, outcomes: "list[Outcome]", junit: Path | None, as_json: bool, data: dict, summary: str
) -> None:
    from ..simulator.expectations import write_junit

    if junit:
        write_junit(junit, scenario.stem, outcomes)
    lines = [f"PASS  {o.name}" if o.passed else f"FAIL  {o.name}: {o.detail}" for o in outcomes]
    result(as_json, data | {"expectations": [vars(outcome) for outcome in outcomes]}, [*lines, summary])
    raise typer.Exit(0 if all(outcome.passed for outcome in outcomes) else 1)


COMMANDS = (demo, init, simulate, accept)
