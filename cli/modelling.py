"""Commands on models and logs."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, BadParameter, Option

from .log_flags import pairs, reads_logs
from .output import Json, result, say, table, working

if TYPE_CHECKING:
    from ..models import Experiment, Model, Series
    from ..plant_adapters import LogOptions
    from .scoring import Score

ModelPath = Annotated[Path, Argument(metavar="MODEL", help="A bundle, or a model file with nothing left to fit.")]
Log = Annotated[Path, Argument(metavar="LOG")]
Csv = Annotated[Path, Option(help="The CSV file to write.")]
Logs = Annotated[list[Path], Argument(metavar="LOG...", help="Each is one experiment.")]
Regulariser = Annotated[
    Literal["differential-l2", "differential-l1", "absolute-l2", "absolute-l1"], Option(help="Step 1's penalty.")
]
Shape = Annotated[Literal["linear", "constant"], Option(help="A profile between two rows.")]
Weights = Annotated[
    list[str] | None, Option(metavar="CLOSURE=W", help="A regularisation weight.  [default: from the data]")
]


@reads_logs()
def identify(
    reading: "LogOptions",
    model: Annotated[Path, Argument(metavar="MODEL", help="A model file, or a bundle to take it from.")],
    logs: Logs,
    out: Annotated[Path, Option(help="The bundle folder to write.")],
    seed: Annotated[int, Option(min=0)] = 0,
    family: Annotated[
        Literal["mlp", "constant", "affine", "polynomial", "power-law", "symbolic", "auto"],
        Option(help="Of the closures that name none themselves."),
    ] = "mlp",
    regulariser: Regulariser = "differential-l2",
    shape: Shape = "linear",
    weight: Weights = None,
    threshold: Annotated[
        float, Option(min=0, max=1, help="An input less correlated than this must help more to be chosen.")
    ] = 0.3,
    filter_rows: Annotated[
        bool, Option("--filter/--no-filter", help="Weight training rows by how well they are known.")
    ] = True,
    fine_tune: Annotated[bool, Option(help="Try fine-tuning through the simulation.")] = True,
    jobs: Annotated[int | None, Option(min=1, help="Processes to use.  [default: all cores]")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to fit on.")] = None,
    as_json: Json = False,
) -> None:
    """Learn a model's parameters and closures from logs."""
    from .. import identification
    from ..identification.results.report_soft_sensors import soft_sensor_verdict
    from ..models.bundle import check_bundle_target, load_spec
    from ..plant_adapters import read_experiments

    spec = load_spec(model)
    check_bundle_target(out, [*logs, *[model] * model.is_file()])
    options = identification.Options(
        seed=seed, family=family, regulariser=regulariser, shape=shape, weights=_weights(weight), threshold=threshold,
        filter_rows=filter_rows, fine_tune=fine_tune, jobs=jobs, scheduler=scheduler,
    )  # fmt: skip
    experiments = read_experiments(spec, logs, reading, say)
    with working() as progress:
        done = identification.identify(spec, experiments, options, progress, _warn)
    done.save(out)
    fitted = done.model
    found = {**fitted.parameters, **{name: closure.description for name, closure in fitted.closures.items()}}
    ranges, linear = fitted.scores["validation_range"], fitted.scores["validation_rmse_linear"]
    errors = [
        (
            f"held-out error of {name}",
            f"{error:.4g} ({ranges[name][0]:.3g} to {ranges[name][1]:.3g}; a linear model has {linear[name]:.3g})",
        )
        for name, error in fitted.scores["validation_rmse"].items()
    ]
    inferred = [soft_sensor_verdict(name, score) for name, score in fitted.scores.get("soft_sensors", {}).items()]
    lines = [*table([*found.items(), *errors]), fitted.scores["verdict"], *inferred, f"Report: {out / 'report.html'}"]
    closures = {
        name: {"inputs": c.inputs, "family": c.family, "description": c.description}
        for name, c in fitted.closures.items()
    }
    data = {"bundle": out, "report": out / "report.html", "parameters": fitted.parameters, "closures": closures}
    result(as_json, {**data, "noise": fitted.noise, **fitted.scores}, lines)


@reads_logs()
def diagnose(
    reading: "LogOptions",
    model: Annotated[Path, Argument(metavar="MODEL", help="A bundle, or a model file with no closures.")],
    logs: Logs,
    inner: Annotated[
        bool, Option("--inner", help="Try corrections inside the equations too, not only added to them.")
    ] = False,
    protect: Annotated[list[str] | None, Option(metavar="EQUATION", help="One that must stay as it is.")] = None,
    max_corrections: Annotated[int, Option(min=1, max=20)] = 3,
    max_terms: Annotated[int, Option(min=1, max=10, help="In one correction.")] = 4,
    out: Annotated[Path | None, Option(help="Write the model file with the corrections in it.")] = None,
    jobs: Annotated[int | None, Option(min=1, help="Processes to use.  [default: all cores]")] = None,
    as_json: Json = False,
) -> None:
    """Find which equations are wrong, and propose short corrections."""
    from dataclasses import asdict

    from .. import identification
    from ..common.files import write_atomically
    from ..models import load_model
    from ..models.bundle import load_spec
    from ..plant_adapters import read_experiments

    spec = load_spec(model)
    if out:
        protect_inputs(out, [model, *logs])
    experiments = read_experiments(spec, logs, reading, say)
    with working() as progress:
        found = identification.diagnose(
            load_model(model) if model.is_dir() else spec, experiments, inner=inner, protect=protect or (),
            max_corrections=max_corrections, max_terms=max_terms, jobs=jobs, progress=progress,
        )  # fmt: skip
    if out:
        write_atomically(out, found.improved_model)
    rows = [(f.equation, f.bic_gain, f.correction, f.added_to) for f in found.ranking]
    lines = [*table([("equation", "BIC gain", "correction", "added to"), *rows]), "", found.verdict]
    lines += [f"In {f.equation}, add {f.correction} to {f.added_to}: {f.becomes}" for f in found.corrections]
    lines += [
        f"RMS error of {name}: {error:.4g}, then {found.rmse_after[name]:.4g}"
        for name, error in found.rmse_before.items()
        if found.corrections
    ]
    unfitted = " Fit its parameters and closures with `hybridloop identify`." * bool(spec.parameters or spec.closures)
    result(as_json, asdict(found), lines + [f"Wrote {out}.{unfitted}"] * bool(out))


@reads_logs()
def profiles(
    reading: "LogOptions",
    model: Annotated[Path, Argument(metavar="MODEL")],
    logs: Logs,
    out: Csv,
    regulariser: Regulariser = "differential-l2",
    shape: Shape = "linear",
    weight: Weights = None,
    as_json: Json = False,
) -> None:
    """Step 1 alone: write the table of what the closures must have been."""
    from ..common.files import write_atomically
    from ..identification import estimate_profiles
    from ..models.bundle import load_spec
    from ..plant_adapters import read_experiments

    protect_inputs(out, [model, *logs])
    spec = load_spec(model)
    done = estimate_profiles(spec, read_experiments(spec, logs, reading, say), regulariser, shape, _weights(weight))
    for warning in done.warnings:
        _warn(warning)
    write_atomically(out, done.to_csv())
    result(as_json, {"out": out, "weights": done.weights, "warnings": done.warnings}, [f"Wrote {out}"])


def import_closure(
    bundle: Annotated[Path, Argument(metavar="BUNDLE")],
    name: Annotated[str, Argument(metavar="CLOSURE")],
    onnx: Annotated[Path, Argument(metavar="ONNX")],
    out: Annotated[Path, Option(help="The bundle folder to write.")],
    inputs: Annotated[
        list[str] | None, Option("--input", help="The file's inputs, in order.  [default: the closure's]")
    ] = None,
    as_json: Json = False,
) -> None:
    """Put a closure that was trained elsewhere into a bundle."""
    from .. import identification

    scores = identification.import_closure(bundle, name, onnx, out, inputs).scores
    error = (
        f"On step 1's table its RMS error is {scores['rmse_on_table']:.4g}, "
        f"where {name} varies by {scores['spread_of_table']:.4g}."
    )
    for warning in scores["warnings"]:
        _warn(warning)
    result(as_json, {"bundle": out, **scores}, [f"Wrote {out}. {error}"])


def _weights(given: list[str] | None) -> dict[str, float]:
    return _numbers("--weight", given, "CLOSURE=NUMBER")


def _numbers(flag: str, given: list[str] | None, form: str) -> dict[str, float]:
    try:
        return {name: float(value) for name, value in pairs(flag, given).items()}
    except ValueError:
        raise BadParameter(f"write it as {flag} {form}.") from None


def _warn(text: str) -> None:
    say(f"Warning: {text}")


@reads_logs("max_gap", "merge")
def predict(
    reading: "LogOptions",
    model: ModelPath,
    log: Log,
    out: Csv,
    warmup: Annotated[int, Option(min=0, help="The rows whose outputs set the initial state.")] = 10,
    as_json: Json = False,
) -> None:
    """Run a model freely over a log's inputs."""
    from .. import models
    from .scoring import free_run_scores

    def compute(loaded: "Model", run: "Experiment") -> "tuple[Series, Mapping[str, Score]]":
        series = models.predict(loaded, run, warmup)
        return series, free_run_scores(loaded.spec, run, series, warmup)

    _over_log(model, log, out, reading, as_json, compute)


@reads_logs("max_gap", "merge")
def estimate(
    reading: "LogOptions",
    model: ModelPath,
    log: Log,
    out: Csv,
    kind: Annotated[Literal["ekf", "ukf", "mhe"], Option("--estimator")] = "ekf",
    track: Annotated[
        list[str] | None, Option(metavar="PARAMETER", help="A parameter or constant to estimate too.")
    ] = None,
    delay: Annotated[
        list[str] | None,
        Option(metavar="NAME=SECONDS", help="An output's samples become known this long after their row."),
    ] = None,
    hide: Annotated[
        list[str] | None, Option(metavar="NAME", help="Use no sample of this output, and score against them all.")
    ] = None,
    every: Annotated[
        list[str] | None,
        Option(metavar="NAME=SECONDS", help="Use one sample in this time, and score against the others."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Run the soft sensor over a log. An output with no column is unmeasured."""
    from .. import controller
    from .scoring import scores, withheld

    settings = controller.EstimatorSettings(kind=kind, parameters=track or [])
    delays = _numbers("--delay", delay, "NAME=SECONDS")
    intervals = _numbers("--every", every, "NAME=SECONDS")

    def compute(loaded: "Model", run: "Experiment") -> "tuple[Series, Mapping[str, Score]]":
        given = withheld(loaded.spec, run, hide or [], intervals)
        series = controller.estimate(loaded, given, settings, delays)
        return series, scores(loaded.spec, run, given, series, delays)

    _over_log(model, log, out, reading, as_json, compute)


def _over_log(
    model: Path,
    log: Path,
    out: Path,
    reading: "LogOptions",
    as_json: bool,
    compute: "Callable[[Model, Experiment], tuple[Series, Mapping[str, Score]]]",
) -> None:
    from dataclasses import asdict

    from ..models import load_model
    from ..plant_adapters.experiments import read_recording
    from .scoring import described

    protect_inputs(out, [model, log])
    loaded = load_model(model)
    recording = read_recording(loaded.spec, [log], reading, say)
    for name, problem in recording.absent.items():
        if name not in reading.columns:
            say(f"{problem} It is treated as unmeasured.")
    with working():
        series, scores = compute(loaded, recording.known)
    series = recording.padded(series)
    for note in series.notes:
        say(note)
    series.write_csv(out)
    data = {"out": out, "rows": len(series.time), "columns": list(series.columns)}
    result(
        as_json,
        {**data, "scores": {name: asdict(score) for name, score in scores.items()}},
        [*(described(name, score) for name, score in scores.items()), f"Wrote {len(series.time)} rows to {out}"],
    )


@reads_logs("columns", "units", "max_gap", "merge")
def convert(
    reading: "LogOptions",
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Several are merged on time.")],
    out: Csv,
    with_units: Annotated[
        bool, Option("--with-units", help="Append units from a row or column of their own to the names.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Write any log as clean UTF-8 CSV, and show what was understood."""
    from ..plant_adapters import read_log

    protect_inputs(out, logs)
    log = read_log(logs, reading)
    log = log.with_units_in_names() if with_units else log
    log.write_csv(out)
    summary = log.summary()
    for note in summary["notes"]:
        say(note)
    tags = table(
        [("tag", "unit", "values", "bad"), *((name, *facts.values()) for name, facts in summary["tags"].items())]
    )
    result(
        as_json,
        {"out": out, **summary},
        [*tags, f"Wrote {summary['rows']} rows, {summary['from']} to {summary['until']}, to {out}"],
    )


def protect_inputs(out: Path, inputs: list[Path]) -> None:
    from ..common.files import refuse_overwriting
    from ..plant_adapters.logs.reader import files_of

    refuse_overwriting(out, [file for path in inputs for file in files_of(path)])


COMMANDS = (convert, identify, diagnose, profiles, import_closure, predict, estimate)
