"""The flags that every command that reads logs shares."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

from typer import BadParameter, Option


def _flags(
    sample_time: Annotated[float | None, Option(help="Seconds between rows, for a log with no time column.")] = None,
    time_column: Annotated[str | None, Option(help="The column that holds the time.")] = None,
    tag_columns: Annotated[
        list[str] | None,
        Option("--tag-column", metavar="COLUMN", help="Of a long table: a column that names the tags; '' for none."),
    ] = None,
    time_unit: Annotated[
        Literal["ms", "s", "min", "h", "d", "epoch-s", "epoch-ms", "serial"] | None,
        Option(help="Of a numeric time column.  [default: its header's, or the model's]"),
    ] = None,
    day_first: Annotated[bool | None, Option("--day-first/--month-first", help="How to read 01/02/2024.")] = None,
    timezone: Annotated[str | None, Option(help="Of local times, such as Europe/Berlin.")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, Option(help="The decimal mark.")] = None,
    encoding: Annotated[str | None, Option(help="Such as cp1250.")] = None,
    sheet: Annotated[str | None, Option(help="Of a workbook, or the struct or array of a MATLAB file.")] = None,
    names: Annotated[
        str | None, Option(metavar="A,B,...", help="Names for all fields, instead of the header's.")
    ] = None,
    missing: Annotated[list[float] | None, Option(help="A number that stands for no value, such as -9999.")] = None,
    good: Annotated[list[str] | None, Option(metavar="CODE", help="A quality code that means good.")] = None,
    start: Annotated[str | None, Option("--from", metavar="TIME", help="Leave out earlier rows.")] = None,
    end: Annotated[str | None, Option("--until", metavar="TIME", help="Leave out later rows.")] = None,
    exclude: Annotated[list[str] | None, Option(metavar="FROM..UNTIL", help="Leave out a window.")] = None,
    columns: Annotated[
        list[str] | None, Option("--map", metavar="NAME=COLUMN", help="A name's column; none if unmeasured.")
    ] = None,
    units: Annotated[
        list[str] | None, Option("--unit", metavar="NAME=UNIT", help="The unit of a name's column.")
    ] = None,
    max_gap: Annotated[
        float | None, Option(help="Seconds with no data that split an experiment.  [default: 40 rows' worth]")
    ] = None,
    merge: Annotated[bool, Option("--merge", help="All logs are one experiment. Also: a.csv+b.csv.")] = False,
) -> None:
    """Only its signature is used."""


def pairs(flag: str, items: list[str] | None) -> dict[str, str]:
    for item in items or []:
        if "=" not in item:
            raise BadParameter(f"write {item!r} as NAME=VALUE.", param_hint=flag)
    return {name.strip(): value.strip() for name, value in (item.split("=", 1) for item in items or [])}


def reads_logs(*unused: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Gives a command the log flags, and hands them to it as `reading`."""
    flags = {name: flag for name, flag in inspect.signature(_flags).parameters.items() if name not in unused}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def with_flags(**arguments: Any) -> None:
            from ..plant_adapters import LogOptions

            given = {name: value for name in flags if (value := arguments.pop(name)) is not None}
            given |= {key: pairs(flag, given.get(key)) for key, flag in (("columns", "--map"), ("units", "--unit"))}
            given["names"] = [name.strip() for name in given["names"].split(",")] if "names" in given else ()
            command(reading=LogOptions(**given), **arguments)

        own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "reading"]
        with_flags.__signature__ = inspect.Signature([*own, *flags.values()])  # type: ignore[attr-defined]
        with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *flags.values())}
        return with_flags

    return decorate
