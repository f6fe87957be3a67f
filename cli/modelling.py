"""Commands on models and logs."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .output import Json, result, say, table, working

ModelPath = Annotated[Path, Argument(metavar="MODEL", help="A bundle, or a model file with nothing left to fit.")]
Log = Annotated[Path, Argument(metavar="LOG")]
Csv = Annotated[Path, Option(help="The CSV file to write.")]


def identify(
    model: Annotated[Path, Argument(metavar="MODEL")],
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Each is one experiment.")],
    out: Annotated[Path, Option(help="The bundle folder to write.")],
    seed: int = 0,
    as_json: Json = False,
) -> None:
    """Learn a model's parameters and closures from logs."""
    from .. import identification
    from ..models.bundle import load_spec
    from ..plant_adapters import read_experiments

    spec = load_spec(model)
    with working() as progress:
        done = identification.identify(
            spec, read_experiments(spec, logs), identification.Options(seed=seed), progress, say
        )
    done.save(out)
    result(as_json, dict(done.model.scores), table(done.model.scores["validation_rmse"].items()))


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


COMMANDS = (identify, predict, estimate)
