"""The command that hands a model to other tools."""

from pathlib import Path
from typing import Annotated

from typer import BadParameter, Option

from .modelling import ModelPath
from .output import Json, result, working


def export(
    model: ModelPath, out: Annotated[Path, Option(help="The .fmu file to write.")], as_json: Json = False
) -> None:
    """Write a model as an FMU for co-simulation (FMI 2), with its C sources and a binary for this machine."""
    from ..common.files import refuse_overwriting
    from ..models import load_model
    from ..models.fmu_export import write_fmu

    refuse_overwriting(out, [model])
    if out.suffix.lower() != ".fmu":
        raise BadParameter(f"--out is {out}, and other tools know an FMU by its ending. Let it end in .fmu.")
    with working():
        platform = write_fmu(load_model(model), out)
    result(as_json, {"out": out, "platform": platform}, [f"Wrote {out}, for {platform}. Its time is in seconds."])


COMMANDS = (export,)
