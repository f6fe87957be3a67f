"""Commands on a study file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from .modelling import protect_inputs
from .output import Json, html_path, result, table, working

if TYPE_CHECKING:
    from ..operability.steady import Answer

StudyPath = Annotated[Path, Argument(metavar="STUDY", help="The study file.")]


def optimize(study: StudyPath, as_json: Json = False) -> None:
    """Find the best steady operating point."""
    from ..operability import Study
    from ..workflows import run_optimize

    settings = Study.load(study)
    with working():
        found = run_optimize(settings)
    assert settings.optimize
    rows = [
        ("objective", f"{found.objective:.6g}"),
        *((name, f"{found.values[name]:.6g}") for name in settings.optimize.decide),
    ]
    result(
        as_json,
        vars(found),
        [*table(rows), f"Binding: {'; '.join(found.binding) or 'nothing'}", found.verdict, *_caveats(found)],
    )


def flexibility(
    study: StudyPath,
    plot: Annotated[Path | None, Option(callback=html_path, help="Write an HTML plot of the feasible region.")] = None,
    as_json: Json = False,
) -> None:
    """Find how much uncertainty the plant can take."""
    from ..operability import Study
    from ..workflows import run_flexibility

    settings = Study.load(study)
    if plot:
        protect_inputs(plot, [study, settings.resolve(settings.model)])
    with working():
        found = run_flexibility(settings, plot)
    rows = [
        ("flexibility index", found.index),
        *((f"critical {name}", value) for name, value in found.critical.items()),
    ]
    rows += [(f"control {name}", value) for name, value in found.controls.items()]
    limit = (
        f"Limited by: {found.limiting}"
        if found.limiting
        else "No limit is reached up to `max_index`; the index is at least that."
    )
    result(
        as_json, vars(found) | {"plot": plot}, [*table(rows), limit, *_caveats(found), *[f"Plot: {plot}"] * bool(plot)]
    )


def _caveats(answer: "Answer") -> list[str]:
    lines = [f"Warning: {warning}" for warning in answer.warnings]
    for name, check in answer.surrogates.items():
        lines.append(f"Surrogate {name}: {check['formula']}; held-out error {check['held_out_error']:.3g}.")
        original = "cannot be run" if check["original"] is None else f"gives {check['original']:.6g}"
        lines.append(f"  There it gives {check['value']:.6g}, and the original {original}.")
    return lines


COMMANDS = (optimize, flexibility)
