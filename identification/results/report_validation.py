"""The report's sections on the held-out data: the model beside its rivals, and what is left in its errors."""

import numpy as np

from ...common.pages import BLUE, GREEN, GREY, ORANGE, Page, Panels, rounded
from ...models import Model
from ..steps.step4_fine_tuning import WITHOUT_CLOSURES, Tuned
from .report_axes import MAX_PANELS, broken, labelled, timeline
from .residuals import Correlation, ResidualCheck, check_residuals
from .yardstick import linear_run

_MOST_MARKED = 30  # stretches; more would hide the curves


def show_validation(page: Page, model: Model, tuned: Tuned) -> None:
    spec, scores = model.spec, model.scores
    held = "experiments" if tuned.grid.folds_are_experiments else "parts of the data"
    page.heading("On held-out data")
    page.text(
        f"RMS errors of free runs over {held} that the fit had not seen, in three folds. Only a stretch's first rows "
        "set its start. Linear is the best of ARX and output-error models, the mean batch and the mean."
        + (" Textbook is this model file with a fitted constant for each closure." if spec.closures else "")
    )
    columns = {
        "this model": scores["validation_rmse"],
        "its range": {
            name: f"{rounded(low, 3)} to {rounded(high, 3)}" for name, (low, high) in scores["validation_range"].items()
        },
        "linear": scores["validation_rmse_linear"],
        **({"textbook": scores["validation_rmse_without_closures"]} if spec.closures else {}),
        "this model, in training": scores["training_rmse"],
        "noise": model.noise,
    }
    page.table(
        ["output", *columns],
        [(labelled(spec, name), *(c.get(name, "") for c in columns.values())) for name in scores["validation_rmse"]],
    )
    _plot_runs(page, model, tuned)
    if spec.closures:
        page.text(
            "Above, each fold is run by the candidate that the other folds choose, so that the error does not profit "
            "from the choice. It can therefore exceed the chosen candidate's own."
        )
        names, shown = list(scores["validation_rmse"])[:8], {WITHOUT_CLOSURES: "fitted constants"}
        rows = [
            (shown.get(label, label) + (" (chosen)" if label == tuned.chosen else ""), *(errors[n] for n in names))
            for label, errors in scores["candidates"].items()
        ]
        page.table(["candidate closures", *names], rows)


def _plot_runs(page: Page, model: Model, tuned: Tuned) -> None:
    spec, grid = model.spec, tuned.grid
    runs = [("linear", linear_run(spec, grid), GREEN), ("this model", tuned.stated, BLUE)]
    if spec.closures:
        runs.insert(0, ("textbook", tuned.held_out[WITHOUT_CLOSURES], ORANGE))
    panels, time, rows = timeline(spec, grid, list(spec.outputs))
    starts = np.flatnonzero(np.append(grid.stretch_begins, False)[rows])
    apart = np.insert(np.arange(len(rows)), starts[1:], -1)
    for index in range(min(len(spec.outputs), MAX_PANELS)):
        measured, spread = grid.outputs[:, index], grid.sensors.spread[index]
        panels.dots(index, "measured", time, broken(measured, rows))
        for name, run, colour in runs:
            panels.line(index, name, broken(time, apart), broken(broken(run[:, index], rows), apart), colour)
        if np.isfinite(measured).any():
            limits = [np.nanmin(measured) - spread, np.nanmax(measured) + spread]
            panels.figure.update_yaxes(range=limits, **panels.place(index))
    for start in starts if len(starts) <= _MOST_MARKED else ():
        at = {"x": time[start], "y": 1, "yref": "y domain", "xanchor": "left", "yanchor": "top"}
        panels.figure.add_annotation(text=f"fold {grid.folds[rows[start]] + 1}", showarrow=False, font_size=11, **at)
        line = {"color": GREY, "width": 1, "dash": "dot"}
        panels.figure.add_shape(type="line", x0=at["x"], x1=at["x"], y0=0, y1=1, yref="paper", line=line, opacity=1)
    page.plot(panels.figure)
    if len(spec.outputs) > MAX_PANELS:
        page.text(f"The plot shows the first {MAX_PANELS} outputs.")


def show_residuals(page: Page, model: Model, tuned: Tuned) -> None:
    spec = model.spec
    checks = check_residuals(spec, tuned.grid.for_scoring, tuned.stated)
    page.heading("What is left in the errors")
    page.text(_findings(checks), "note")
    if checks and (rare := [n for n in model.scores["validation_rmse"] if all(n != c.output for c in checks)]):
        page.text(f"Too few samples to check: {', '.join(rare)}.")
    plots: list[tuple[str, Correlation]] = []
    for check in sorted(checks, key=lambda check: -max((c.excess for c in check.inputs.values()), default=0)):
        plots.append((f"error of {check.output} with itself", check.own))
        if check.inputs:
            name = max(check.inputs, key=lambda name: check.inputs[name].excess)
            plots.append((f"error of {check.output} with {name}", check.inputs[name]))
    if not (plots := [plot for plot in plots if len(plot[1].lags) > 1][:MAX_PANELS]):
        return
    page.text(
        "Correlation of each held-out error with its own past, and with that of the input that it follows most. Chance "
        "keeps a whole curve in its band 19 times in 20. An input's band allows for how slowly both signals move."
    )
    panels = Panels([title for title, _ in plots], columns=2, height=220)
    for panel, (_, found) in enumerate(plots):
        panels.band(panel, "chance", found.lags, -found.band.clip(max=1), found.band.clip(max=1))
        panels.line(panel, "correlation", found.lags, found.values)
        panels.label_x(panel, f"lag [{spec.time_unit}]")
    page.plot(panels.figure.update_yaxes(range=[-1.05, 1.05]))


def _findings(checks: list[ResidualCheck]) -> str:
    if not checks:
        return "There are too few held-out samples to check."
    sentences = []
    followed = {c.output: [name for name, one in c.inputs.items() if one.excess > 1] for c in checks}
    if pairs := [f"{output} with {', '.join(names)}" for output, names in followed.items() if names]:
        sentences.append(
            f"Errors still move with inputs ({'; '.join(pairs)}): look for a wrong gain, lag or dead time. "
            "Feedback in the logs has the same effect."
        )
    elif any(check.inputs for check in checks):
        sentences.append("No error moves with an input by more than chance.")
    if blind := [c.output for c in checks if any((one.band >= 1).all() for one in c.inputs.values())]:
        sentences.append(f"For {', '.join(blind)} the logs are too short to tell: chance could give any correlation.")
    if lasting := [check.output for check in checks if check.own.excess > 1]:
        sentences.append(
            f"The errors of {', '.join(lasting)} last longer than noise would. That is usual in a free run, and means "
            "a disturbance that is not measured, or an error of the model."
        )
    elif any(len(check.own.lags) for check in checks):
        sentences.append("The errors look like white noise.")
    return " ".join(sentences) or "There is nothing to correlate the errors with."
