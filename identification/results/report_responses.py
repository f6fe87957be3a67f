"""The report's section on gains and step responses."""

import numpy as np

from ...common.pages import Page, Panels, rounded
from ...models import Model
from ..steps.step4_fine_tuning import Tuned
from .report_axes import labelled
from .responses import Response, step_responses, typical_row

_MOST_PLOTS = 18


def show_responses(page: Page, model: Model, tuned: Tuned) -> None:
    spec, grid = model.spec, tuned.grid
    if not spec.inputs:
        return
    states, inputs = tuned.fit.states[:, : len(spec.states)], grid.sampled_inputs[:, : len(spec.inputs)]
    points = np.hstack([inputs, states])
    row = typical_row(points)
    responses = step_responses(model, states[row], grid.sampled_inputs[row], grid.duration)
    where = ", ".join(f"{name} = {rounded(value, 3)}" for name, value in zip([*spec.inputs, *spec.states], points[row]))
    page.heading("Gains and step responses")
    page.text(f"For small steps, per unit of the input, at the most typical moment of the logs: {where}.")
    if not responses:
        page.text("At that point no input has an effect with a finite slope.")
        return
    cells = {(one.output, one.input): _described(one, spec.time_unit) for one in responses}
    page.table(
        ["gain to", *(f"from {labelled(spec, name)}" for name in spec.inputs)],
        [
            (labelled(spec, output), *(cells.get((output, name), "none") for name in spec.inputs))
            for output in spec.outputs
        ],
    )
    if not spec.states:
        return
    if len(responses) > _MOST_PLOTS:
        page.text(
            f"The plots show the {_MOST_PLOTS} of {len(responses)} channels that move their outputs most in the logs."
        )
        moves, spreads = dict(zip(spec.inputs, inputs.std(axis=0))), dict(zip(spec.outputs, grid.sensors.spread))
        responses.sort(key=lambda one: -np.abs(one.values).max() * moves[one.input] / spreads[one.output])
    shown = responses[:_MOST_PLOTS]
    # Where they fit, the plots stand as the table's cells do.
    as_table = len(shown) == len(spec.inputs) * len(spec.outputs) and 2 <= len(spec.inputs) <= 4
    columns = len(spec.inputs) if as_table else 3 if len(shown) > 2 else 2
    panels = Panels([f"{one.input} → {one.output}" for one in shown], columns=columns, height=220)
    for panel, one in enumerate(shown):
        panels.line(panel, "", one.time, one.values)
        panels.label_x(panel, f"time [{spec.time_unit}]")
    page.plot(panels.figure)


def _described(response: Response, unit: str) -> str:
    gain = rounded(response.gain, 3)
    text = {
        "settles": gain,
        "integrates": f"a slope of {gain} per {unit}",
        "accelerates": f"an acceleration of {gain} per {unit}²",
        "unstable": "unstable here",
    }[response.kind]
    return f"{text}, after {rounded(response.dead_time, 3)} {unit}" if response.dead_time else text
