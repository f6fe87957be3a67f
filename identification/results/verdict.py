"""How good a fitted model is, in plain words."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...common.pages import rounded
from ...models import Model
from ..numerics.grid import Grid
from ..steps.adequacy import FAIR, GOOD, relative_errors
from ..steps.step4_fine_tuning import DRIFTING, WITHOUT_CLOSURES, Tuned
from .assembly import rmse
from .growing_errors import longest_run, longest_stretch, understated_outputs, widened_ranges
from .yardstick import linear_run

# Beyond this many times an output's variation a run has diverged, and its error is no figure to quote.
_FAILED = 3
# A simpler model whose RMS error is within this factor is as good: three folds cannot show less.
_AS_GOOD = 1.05
_MOST_NAMED = 5


def concluded(model: Model, tuned: Tuned) -> Model:
    """The model with the linear yardstick and the verdict among its scores."""
    linear = rmse(model.spec, tuned.grid.for_scoring, linear_run(model.spec, tuned.grid))
    model = replace(model, scores={**model.scores, "validation_rmse_linear": linear})
    growing = understated_outputs(model, tuned)
    text = " ".join([verdict(model, tuned), *([_on_growth(model, tuned.grid, growing)] if growing else [])])
    ranges = widened_ranges(model, tuned.grid, growing)
    return replace(model, scores={**model.scores, "validation_range": ranges, "verdict": text})


def verdict(model: Model, tuned: Tuned) -> str:
    """From the held-out error beyond the noise, as a share of each output's variation."""
    grid = tuned.grid.for_scoring
    shares = relative_errors(grid, tuned.stated)
    name, worst = list(model.spec.outputs)[int(shares.argmax())], float(shares.max())
    opening = graded({one: share for one, share, seen in zip(model.spec.outputs, shares, grid.seen.T) if seen.any()})
    sentences = [opening, f"The worst free-run error beyond the noise is {worst:.0%} of the variation of {name}."]
    if all(output.inferred for output in model.spec.outputs.values()):
        sentences.append("That grade is for control; a soft sensor has its own.")
    if unseen := [name for name, seen in zip(model.spec.outputs, grid.seen.T) if not seen.any()]:
        sentences.append(f"There were no data for {', '.join(unseen)}.")
    sentences.append(_compared(model, "A linear model with no physics", model.scores["validation_rmse_linear"]))
    if model.closures and WITHOUT_CLOSURES in tuned.held_out:
        sentences.append(_against_textbook(model, tuned))
    return " ".join(sentences)


def graded(shares: Mapping[str, float]) -> str:
    """One grade for the model, or each output's if they differ. The worst comes first."""
    good = [name for name, share in shares.items() if share < GOOD]
    fair = [name for name, share in shares.items() if GOOD <= share < FAIR]
    poor = [name for name in shares if name not in good + fair]
    if not fair and not poor:
        return "Good: on held-out data the model follows every measured output."
    if not good and not poor:
        return "Fair: on held-out data the model follows the trends, with visible errors. Try it in shadow first."
    remedy = "Check its structure, or log longer and larger moves."
    if not good and not fair:
        return f"Poor: do not control with this model. {remedy}"
    grades = (
        ("Poor", poor, f"do not control {'that' if len(poor) == 1 else 'those'} with this model. {remedy}"),
        ("Fair", fair, "it follows the trends, with visible errors. Try it in shadow first."),
        ("Good", good, "it follows the held-out data."),
    )
    return " ".join(f"{grade} for {_listed(names)}: {advice}" for grade, names, advice in grades if names)


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _on_growth(model: Model, grid: Grid, outputs: list[str]) -> str:
    held_out, logged = (
        f"{rounded(seconds / model.spec.seconds, 3)} {model.spec.time_unit}"
        for seconds in (longest_stretch(grid), longest_run(grid, grid.source))
    )
    return (
        f"The error grows with a run's length, as {_listed(outputs)} integrate{'s' if len(outputs) == 1 else ''}: "
        f"the stated error is for runs of {held_out}, and the upper end of its range for {logged}."
    )


def _against_textbook(model: Model, tuned: Tuned) -> str:
    if tuned.chosen.removesuffix(DRIFTING) == WITHOUT_CLOSURES:
        return "No learned closure validated better than a constant, so this is the textbook model."
    rival = "The textbook model, with a fitted constant for each closure,"
    if relative_errors(tuned.grid.for_scoring, tuned.held_out[WITHOUT_CLOSURES]).max() >= _FAILED:
        return f"{rival} fails entirely."
    return _compared(model, rival, model.scores["validation_rmse_without_closures"])


def _compared(model: Model, rival: str, errors: dict[str, float]) -> str:
    own = model.scores["validation_rmse"]
    better = [name for name in own if _AS_GOOD * errors[name] < own[name]]
    level = [name for name in own if name not in better and errors[name] <= _AS_GOOD * own[name]]
    ratios = {name: errors[name] / own[name] for name in own if name not in better + level and own[name]}

    def on(names: list[str]) -> str:
        return f" for {_listed(names)}" if len(own) > 1 else ""

    clauses = [f"is {word}{on(names)}" for word, names in (("better", better), ("as good", level)) if names]
    if ratios:
        ends = dict.fromkeys(
            f"{ratio:.1f}" if ratio < 100 else "over 100" for ratio in np.quantile(list(ratios.values()), [0, 1])
        )
        clauses.append(f"has {' to '.join(ends)} times the error{on(list(ratios))}")
    return f"{rival} {'; it '.join(clauses)}." if clauses else f"{rival} is worse."
