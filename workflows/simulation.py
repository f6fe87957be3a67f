"""`simulate`: a rig served until it is stopped, or just logged."""

import contextlib
import csv
import math
from collections.abc import Callable, Iterator
from pathlib import Path

from ..common.files import refuse_overwriting, write_atomically
from ..simulator import PlcServer, Rig, Scenario
from .signals import run_until_signalled

_OFFLINE_ROWS = 1200


def run_simulation(
    scenario: Scenario,
    address: tuple[str, int] | None,
    speed: float,
    step_test: bool,
    log: Path | None,
    say: Callable[[str], None],
) -> Rig:
    """With no address nothing is served, and the run takes no longer than it must."""
    if log:
        refuse_overwriting(log, [scenario.resolve(scenario.plant), *([scenario.path] if scenario.text else [])])

    async def serve(host: str, port: int) -> None:
        async with PlcServer(rig, host, port) as server:
            with _streaming(rig, log) if log else contextlib.nullcontext():
                say(f"Serving {rig.spec.name} at {server.url}, at {speed:g} times real time. Ctrl-C stops it.")
                await server.run(speed, scenario.duration)

    with Rig(scenario, step_test) as rig:
        if address:
            run_until_signalled(serve(*address))
        else:
            assert log
            rig.record(scenario.duration or _OFFLINE_ROWS * scenario.sample_time).write_csv(log)
    return rig


@contextlib.contextmanager
def _streaming(rig: Rig, path: Path) -> Iterator[None]:
    write_atomically(path, "")
    with path.open("w", buffering=1, encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")

        def record(row: dict[str, float]) -> None:
            writer.writerows(
                [list(row)] * (not file.tell()) + [["" if math.isnan(value) else value for value in row.values()]]
            )

        rig.recorders.append(record)
        yield
