"""How good a fitted model is, in plain words."""

from dataclasses import replace

from ...models import Model
from ..steps.adequacy import relative_errors
from ..steps.step4_fine_tuning import WITHOUT_CLOSURES, Tuned

# Shares of an output's variation. The first two leave about 2 % and 16 % of its variance unexplained.
_GOOD, _FAIR = 0.15, 0.4
# Beyond this a run has diverged, and its error is no figure to quote.
_FAILED = 3


def concluded(model: Model, tuned: Tuned) -> Model:
    """The model with the verdict among its scores."""
    return replace(model, scores={**model.scores, "verdict": verdict(model, tuned)})


def verdict(model: Model, tuned: Tuned) -> str:
    """From the held-out error beyond the noise, as a share of each output's variation."""
    grid = tuned.grid
    shares = relative_errors(grid, tuned.held_out[tuned.chosen])
    name, worst = list(model.spec.outputs)[int(shares.argmax())], float(shares.max())
    if worst < _GOOD:
        opening = "Good: on held-out data the model follows every measured output."
    elif worst < _FAIR:
        opening = "Fair: on held-out data the model follows the trends, with visible errors. Try it in shadow first."
    else:
        opening = "Poor: do not control with this model. Check its structure, or log longer and larger moves."
    text = f"{opening} Its worst free-run error beyond the noise is {worst:.0%} of the variation of {name}."
    if unseen := [name for name, seen in zip(model.spec.outputs, grid.seen.T) if not seen.any()]:
        text += f" There were no data for {', '.join(unseen)}."
    if not model.closures or WITHOUT_CLOSURES not in tuned.held_out:
        return text
    if tuned.chosen == WITHOUT_CLOSURES:
        return f"{text} No learned closure validated better than none, so all stay at their guesses."
    plain = relative_errors(grid, tuned.held_out[WITHOUT_CLOSURES]).max()
    return (
        f"{text} With no closures the worst is {plain:.0%}."
        if plain < _FAILED
        else f"{text} With no closures it fails entirely."
    )
