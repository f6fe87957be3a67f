"""From logs to a draft, and what to tell its user."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...models import Experiment, InputError, ModelFile
from ..numerics.workers import Progress
from .data_checks import collinear, following, mirroring
from .model_text import ModelWriter, Response
from .records import FOLDS, Rows, Samples, Sampling
from .saturation import uncensored, with_sensor_limits
from .search import Chosen, choose
from .service_text import service_text

_FEWEST_SAMPLES = 4 * FOLDS
_POOR = 0.7  # of an output's standard deviation: half of its variance is then left
_SETTLINGS = 10  # A log shorter than so many of its slowest response shows it settle three times at most.


@dataclass(frozen=True)
class Draft:
    """`spec.text` is the model file. `held_out_rmse` chose the structure, so it flatters; `identify` judges anew."""

    spec: ModelFile
    responses: list[Response]
    held_out_rmse: dict[str, float]
    warnings: list[str]
    _outputs: Mapping[str, Sampling] = field(repr=False)
    _rows: Rows = field(repr=False)
    _disturbances: Collection[str] = field(repr=False)

    def service_text(self, bundle: str) -> str:
        """A service file for the bundle at this path, which is relative to that file."""
        return service_text(self.spec, self.responses, self._outputs, self._rows, self._disturbances, bundle)


def draft(
    spec: ModelFile,
    experiments: Sequence[Experiment],
    disturbances: Collection[str] = (),
    progress: Progress | None = None,
) -> Draft:
    """Find gains, lags and dead times between the inputs and outputs of `spec`. Its equations are not used.

    `disturbances` are the inputs that a controller cannot set.
    """
    for name in sorted(set(disturbances) - spec.inputs.keys()):
        raise InputError(f"the disturbance {name!r} is no input. The inputs are {', '.join(spec.inputs)}.")
    experiments = [run for run in experiments if len(run) > 1]
    for index, name in enumerate(spec.outputs):
        if (count := sum(int(np.isfinite(run.outputs[:, index]).sum()) for run in experiments)) < _FEWEST_SAMPLES:
            raise InputError(f"{name} has {count} samples, and a draft needs {_FEWEST_SAMPLES}. Give longer logs.")
    rows, inputs = Rows.of(experiments), list(spec.inputs)
    moving = [index for index, scale in enumerate(rows.scales) if scale.sd]
    if not moving:
        raise InputError(
            f"no input moves in the logs ({', '.join(inputs)}), so they show no response. Step the inputs."
        )
    warnings = [
        f"{name} never moves, so its effect is unknown. Step it." for i, name in enumerate(inputs) if i not in moving
    ]
    if together := collinear(rows, moving):
        warnings.append(
            f"other inputs move together with {', '.join(inputs[i] for i in together)}, so one may have been given "
            "another's effect. Step them separately before using them for control."
        )
    spec, piled = with_sensor_limits(spec, experiments)
    warnings += piled
    chosen, outputs = {}, {}
    for index, name in enumerate(spec.outputs):
        if progress:
            progress("Drafting", index, len(spec.outputs))
        samples = Samples.of(rows, experiments, index)
        if not samples.scale.sd:
            raise InputError(
                f"{name} is {samples.scale.mean:g} throughout the logs. Check its column, or leave it out."
            )
        looped = sorted({*following(samples, moving), *mirroring(samples, moving)})
        may_lead = set(moving) - set(looped) if rows.as_logged else set()
        chosen[name] = choose(samples, moving, may_lead)
        # Or a curve would be spent on the sensor's limit, which `identify` knows of and needs no closure for.
        if beyond := uncensored(chosen[name], spec.outputs[name]):
            chosen[name] = choose(beyond, moving, may_lead)
        outputs[name] = Sampling.of(experiments, index, samples.scale)
        if looped:
            warnings.append(
                f"the data look closed-loop: {name} foretells {', '.join(inputs[i] for i in looped)}. If a controller "
                "or an operator acted on it, gains may be wrong, even in sign: use its setpoint as the input, or step "
                "it in manual. A shared disturbance, or a column that is logged late, looks the same."
            )
        warnings += _doubts(name, chosen[name], inputs)
    if progress:
        progress("Drafting", len(spec.outputs), len(spec.outputs))
    used = {term.input for one in chosen.values() for path in one.linear.fit.structure for term in path.terms}
    # Even the sign of such an input's gain is in doubt, so no controller should move it.
    disturbances = {*disturbances, *(inputs[i] for i in used.difference(*(one.proven for one in chosen.values())))}
    writer = ModelWriter(spec, rows, chosen, disturbances)
    if not writer.responses:
        raise InputError(
            f"no input predicts {' or '.join(spec.outputs)} on held-out parts of the logs. Check the columns, or "
            "record larger and more steps."
        )
    warnings += [
        f"{inputs[i]} shows its effect in its own row, so it got a log_shift of one row." for i in writer.shifted
    ]
    errors = {name: (one.curved or one.linear).error * one.fitter.samples.scale.sd for name, one in chosen.items()}
    drafted = ModelFile.parse(writer.text(warnings), "the draft")
    return Draft(drafted, writer.responses, errors, warnings, outputs, rows, disturbances)


def _doubts(name: str, chosen: Chosen, inputs: Sequence[str]) -> Iterator[str]:
    structure, error = chosen.linear.fit.structure, (chosen.curved or chosen.linear).error
    if not structure:
        yield f"no input predicts {name} on held-out parts of the logs, so it is drafted as a constant."
    elif error > _POOR:
        yield f"the held-out error of {name} is {error:.0%} of its own variation. An input may be missing."
    if weak := [inputs[term.input] for path in structure for term in path.terms if term.input not in chosen.proven]:
        yield (
            f"the logs show no effect on {name} of {', '.join(weak)} singly, so these are kept together with shrunk "
            "gains, whose signs may be wrong. `identify` cannot hold those gains out, and will understate its error: "
            f"expect {error * chosen.fitter.samples.scale.sd:.2g} or more."
        )
    slowest = max((path.dynamics.residence for path in structure), default=0.0)
    if _SETTLINGS * slowest > sum(chosen.fitter.rows.lengths):
        yield f"the logs are short for the slowest response of {name}, so its gain and lag are uncertain."
