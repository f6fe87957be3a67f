"""The report's section on each inferred output: how it did while hidden, beside the simpler methods."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...common.pages import BLACK, ORANGE, Page, Panels, rounded
from ...models import Model, ModelFile
from .held_out import SoftSensorTest
from .report_axes import broken, labelled

# The error as a share of the output's own spread: these explain 90 % and half of its variance.
_GOOD, _ROUGH = 0.1**0.5, 0.5**0.5
_ENOUGH_SAMPLES = 30  # With fewer, even independent errors give their RMS only to within a quarter.
_HONEST = 0.8  # the least share within two deviations
_GAP = 0.02  # between two stretches in the plot, as a share of all of them


def soft_sensor_verdict(name: str, score: Mapping[str, Any]) -> str:
    error, spread = score["rmse"], score["spread"]
    if error < _GOOD * spread:
        grade = "follows it closely"
    elif error < _ROUGH * spread:
        grade = "follows it only roughly"
    else:
        grade = "does not follow it, so do not rely on it"
    sentences = [
        f"The soft sensor for {name} {grade}: its held-out error is {rounded(error, 3)}, "
        f"where {name} varies by {rounded(spread, 3)}, "
        f"and {score['within_two_sd']:.0%} of the errors are within two deviations."
    ]
    if score["within_two_sd"] < _HONEST:
        sentences.append("It claims more certainty than it has.")
    if score["samples"] < _ENOUGH_SAMPLES:
        sentences.append(f"That rests on only {score['samples']} samples.")
    return " ".join(sentences)


def show_soft_sensors(page: Page, model: Model, tests: Sequence[SoftSensorTest]) -> None:
    for test in tests:
        score = model.scores["soft_sensors"][test.name]
        page.heading(f"Soft sensor for {test.name}")
        page.text(
            f"On held-out data {test.name} was hidden, and then set beside its {score['samples']} samples. Those samples "
            "also chose the method and sized the band, so new data may do somewhat worse."
        )
        _plot(page, model.spec, test)
        errors = {score["chosen"]: score["rmse"], **score["simpler"], "its own mean": score["spread"]}
        page.table(
            ["method", f"RMS error of {labelled(model.spec, test.name)}"],
            [(f"{label} (chosen)" if label == score["chosen"] else label, error) for label, error in errors.items()],
        )
        if score["with_fewer_sensors"]:
            page.text("When a sensor is missing, the next row that can do without it takes over.")
            rows = [
                (", ".join(one["sensors"]) or "none", one["chosen"], one["rmse"], f"{one['within_two_sd']:.0%}")
                for one in (score, *score["with_fewer_sensors"])
            ]
            page.table(["sensors", "method", "RMS error", "within two deviations"], rows)


def _plot(page: Page, spec: ModelFile, test: SoftSensorTest) -> None:
    begins = np.flatnonzero(np.diff(test.stretches)) + 1
    steps = np.diff(test.seconds, prepend=test.seconds[0])
    steps[begins] = 0
    steps[begins] = _GAP * steps.sum() or spec.seconds
    time, rows = np.cumsum(steps) / spec.seconds, np.insert(np.arange(len(steps)), begins, -1)
    panels = Panels(
        [labelled(spec, test.name), "estimated less measured"],
        x_title=f"time [{spec.time_unit}], held-out stretches end to end",
    )
    for panel, centre in enumerate((test.estimated, 0)):
        edges = (broken(centre + side * test.sd, rows) for side in (-2, 2))
        panels.band(panel, "two standard deviations", broken(time, rows), *edges)
    panels.dots(0, "measured", time, test.measured, BLACK)
    panels.line(0, "free run", broken(time, rows), broken(test.free_run, rows), ORANGE, "dot")
    panels.line(0, "estimated while hidden", broken(time, rows), broken(test.estimated, rows))
    panels.dots(1, "measured", time, test.estimated - test.measured, BLACK)
    page.plot(panels.figure)
