"""The command that writes a model file from logs alone."""

import math
import os
import shlex
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

from .log_flags import pairs, reads_logs
from .modelling import Logs, protect_inputs
from .output import Json, result, say, table, working

if TYPE_CHECKING:
    from ..plant_adapters import LogOptions


@reads_logs()
def draft(
    reading: "LogOptions",
    logs: Logs,
    out: Annotated[Path, Option(metavar="MODEL", help="The model file to write.")],
    inputs: Annotated[list[str] | None, Option("--input", metavar="COLUMN", help="What drives the plant.")] = None,
    outputs: Annotated[list[str] | None, Option("--output", metavar="COLUMN", help="What it measures.")] = None,
    inferred: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="An output that is rare or absent in operation.")
    ] = None,
    disturbance: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="An input that a controller cannot set.")
    ] = None,
    ranges: Annotated[
        list[str] | None, Option("--range", metavar="COLUMN=LOW..HIGH", help="An input's limits.  [default: its logs']")
    ] = None,
    late: Annotated[
        list[str] | None, Option(metavar="COLUMN=SECONDS", help="A lab result is logged so long after its sampling.")
    ] = None,
    service: Annotated[Path | None, Option(metavar="FILE", help="Also write a service file to start from.")] = None,
    bundle: Annotated[
        Path | None, Option(help="Where the service file expects the fitted model.  [default: MODEL, as .bundle]")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a model file from logs alone: gains, lags, dead times and integrators."""
    from .. import identification
    from ..common.pages import rounded
    from ..identification.drafting.naming import bare_model
    from ..identification.drafting.service_text import review
    from ..models import InputError
    from ..models.model_file import SECONDS
    from ..plant_adapters import read_experiments

    for path in filter(None, (out, service)):
        protect_inputs(path, logs)
        if path.is_dir():
            raise InputError(f"{path}: this is a folder, and a file is needed here.")
    if service and service.resolve() == out.resolve():
        raise InputError(f"{service}: --out and --service are the same file. Give each its own.")
    inputs, outputs, inferred, disturbance = (given or [] for given in (inputs, outputs, inferred, disturbance))
    inputs = [*inputs, *(label for label in dict.fromkeys(disturbance) if label not in inputs)]
    labels = [*inputs, *outputs, *inferred]
    units = _logged_units(logs, {label: reading.columns.get(label, label) for label in labels}, reading)
    spec, names = bare_model(
        inputs, outputs, inferred, columns=reading.columns, units=units | dict(reading.units), name=out.stem,
        ranges={label: _range(text) for label, text in pairs("--range", ranges).items()},
        late={label: _seconds(text) for label, text in pairs("--late", late).items()},
        time_unit=reading.time_unit if reading.time_unit in SECONDS else "s",
    )  # fmt: skip
    stated = {names[label]: unit for label, unit in reading.units.items()}
    experiments = read_experiments(spec, logs, replace(reading, columns={}, units=stated), say)
    with working() as progress:
        found = identification.draft(spec, experiments, [names[label] for label in disturbance], progress)
    for warning in found.warnings:
        say(f"Warning: {warning}")
    _write_with_schema(out, found.spec.text)
    bundle, unit = bundle or out.with_suffix(".bundle"), spec.time_unit
    rows = [
        (r.output, r.input, r.gain, f"{r.gain_sd:.2g}", rounded(r.dead_time), " ".join(rounded(lag, 3) for lag in r.lags),
         r.form + (", inverse" if r.lead < 0 else "") + (", through a curve" if r.curved else ""))
        for r in found.responses
    ]  # fmt: skip
    lines = table([("output", "input", "gain", "sd", f"dead time, {unit}", f"lags, {unit}", "form"), *rows])
    lines += table((f"held-out error of {name}", error) for name, error in found.held_out_rmse.items())
    fit = shlex.join(map(str, ["hybridloop", "identify", out, *logs, "--out", bundle]))
    lines.append(f"Wrote {out}. Next, with any options that these logs needed: {fit}")
    if service:
        _write_with_schema(service, found.service_text(os.path.relpath(bundle.resolve(), service.resolve().parent)))
        controls = any(r.input not in {names[label] for label in disturbance} for r in found.responses)
        lines.append(f"Wrote {service}, for that bundle. {review(controls)}")
    data = {"model": out, "service": service, "bundle": bundle, "responses": list(map(asdict, found.responses))}
    result(as_json, {**data, "held_out_rmse": found.held_out_rmse, "warnings": found.warnings}, lines)


def _range(text: str) -> tuple[float, float]:
    with suppress(ValueError):
        low, high = map(float, text.split(".."))
        if -math.inf < low < high < math.inf:
            return low, high
    raise BadParameter(f"write {text!r} as LOW..HIGH, the smaller number first.", param_hint="--range")


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise BadParameter(f"write {text!r} as a number of seconds, zero or more.", param_hint="--late")


def _write_with_schema(path: Path, text: str) -> None:
    from ..common.files import write_atomically
    from ..models import HybridloopError
    from ..workflows.editor_schemas import with_directive, write_schemas

    try:
        write_schemas(path.parent)
        text = with_directive(text)
    except HybridloopError as error:  # No reason to lose the draft.
        say(f"Warning: {path} gets no schema for an editor. {error}")
    write_atomically(path, text)


def _logged_units(logs: list[Path], columns: dict[str, str], reading: "LogOptions") -> dict[str, str]:
    """Those of the first log. The model states them, so that a log in other units is converted."""
    from ..plant_adapters import read_log
    from ..plant_adapters.logs.cells import folded, split_unit
    from ..plant_adapters.logs.units import is_unit

    log = read_log(logs if reading.merge else logs[0], reading, set(columns.values()))
    units = {}
    for label, column in columns.items():
        alike = [name for name in log.columns if folded(column) in (folded(name), folded(split_unit(name)[0]))]
        found = column if column in log.columns else next(iter(alike), "")
        if (unit := log.units.get(found, "")) and is_unit(unit):
            units[label] = unit
    return units


COMMANDS = (draft,)
