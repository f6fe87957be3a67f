"""Commands on models and logs."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, BadParameter, Option

from .output import Json, result, say, table, working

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


def identify(
    model: Annotated[Path, Argument(metavar="MODEL", help="A model file, or a bundle to take it from.")],
    logs: Logs,
    out: Annotated[Path, Option(help="The bundle folder to write.")],
    seed: Annotated[int, Option(min=0)] = 0,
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
    from ..models.bundle import check_bundle_target, load_spec
    from ..plant_adapters import read_experiments

    spec = load_spec(model)
    check_bundle_target(out, [*logs, *[model] * model.is_file()])
    options = identification.Options(
        seed=seed, regulariser=regulariser, shape=shape, weights=_weights(weight), threshold=threshold,
        filter_rows=filter_rows, fine_tune=fine_tune, jobs=jobs, scheduler=scheduler,
    )  # fmt: skip
    experiments = read_experiments(spec, logs)
    with working() as progress:
        done = identification.identify(spec, experiments, options, progress, _warn)
    done.save(out)
    fitted = done.model
    found = {**fitted.parameters, **{name: closure.description for name, closure in fitted.closures.items()}}
    errors = [(f"held-out error of {name}", error) for name, error in fitted.scores["validation_rmse"].items()]
    lines = [*table([*found.items(), *errors]), fitted.scores["verdict"], f"Report: {out / 'report.html'}"]
    closures = {
        name: {"inputs": c.inputs, "family": c.family, "description": c.description}
        for name, c in fitted.closures.items()
    }
    data = {"bundle": out, "report": out / "report.html", "parameters": fitted.parameters, "closures": closures}
    result(as_json, {**data, "noise": fitted.noise, **fitted.scores}, lines)


def profiles(
    model: Annotated[Path, Argument(metavar="MODEL")],
    logs: Logs,
    out: Csv,
    regulariser: Regulariser = "differential-l2",
    shape: Shape = "linear",
    weight: Weights = None,
    as_json: Json = False,
) -> None:
    """Step 1 alone: write the table of what the closures must have been."""
    from ..identification import estimate_profiles
    from ..models.bundle import load_spec
    from ..models.files import refuse_overwriting, write_atomically
    from ..plant_adapters import read_experiments

    refuse_overwriting(out, [model, *logs])
    spec = load_spec(model)
    done = estimate_profiles(spec, read_experiments(spec, logs), regulariser, shape, _weights(weight))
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
    error = f"On step 1's table its RMS error is {scores['rmse_on_table']:.4g}, where {name} varies by {scores['spread_of_table']:.4g}."
    result(as_json, {"bundle": out, **scores}, [f"Wrote {out}. {error}"])


def _weights(given: list[str] | None) -> dict[str, float]:
    try:
        return {name: float(value) for name, value in (item.split("=") for item in given or [])}
    except ValueError:
        raise BadParameter("write it as --weight CLOSURE=NUMBER.") from None


def _warn(text: str) -> None:
    say(f"Warning: {text}")


def predict(model: ModelPath, log: Log, out: Csv, warmup: int = 10) -> None:
    """Run a model freely over a log's inputs."""
    from .. import models
    from ..models.files import refuse_overwriting
    from ..plant_adapters import read_experiments

    refuse_overwriting(out, [model, log])
    loaded = models.load_model(model)
    models.predict(loaded, read_experiments(loaded.spec, [log])[0], warmup).write_csv(out)


def estimate(model: ModelPath, log: Log, out: Csv) -> None:
    """Run the soft sensor over a log."""
    from .. import controller, models
    from ..models.files import refuse_overwriting
    from ..plant_adapters import read_experiments

    refuse_overwriting(out, [model, log])
    loaded = models.load_model(model)
    controller.estimate(loaded, read_experiments(loaded.spec, [log])[0]).write_csv(out)


COMMANDS = (identify, profiles, import_closure, predict, estimate)
