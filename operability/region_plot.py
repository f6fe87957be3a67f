"""The feasible region, with the box of the flexibility index in it."""

from collections.abc import Callable, Mapping
from html import escape
from pathlib import Path

import numpy as np

from ..common.files import write_atomically
from ..common.pages import BLUE, GREY, ORANGE, Page, Panels
from ..models.study_file import Uncertain
from .steady import TOLERANCE

_STEPS = 21  # Along each axis. Every point of the grid solves a nonlinear program.


def write_region(
    path: Path, uncertain: Mapping[str, Uncertain], index: float, critical: Mapping[str, float], limiting: str,
    excess: Callable[[np.ndarray], float],
) -> None:  # fmt: skip
    """Over the first two uncertain values, with any others at the critical point."""
    names, tables = list(uncertain), list(uncertain.values())
    through = np.array([critical.get(name, table.nominal) for name, table in uncertain.items()])
    ends = [(table.nominal - index * table.minus, table.nominal + index * table.plus) for table in tables[:2]]
    expected = [(table.nominal - table.minus, table.nominal + table.plus) for table in tables[:2]]
    reach = max(2.2 * index, 1.15)
    axes = [
        np.linspace(
            table.nominal - reach * (table.minus or table.plus / 4),
            table.nominal + reach * (table.plus or table.minus / 4),
            _STEPS,
        )
        for table in tables[:2]
    ]
    page, panels = (
        Page(f"Flexibility index {index:.4g}"),
        Panels(["feasible region" if len(names) > 1 else "feasible below zero"], height=520),
    )
    page.text(f"Limited by {limiting}." if limiting else "No limit is reached within this box.", "note")
    if len(names) == 1:
        panels.line(
            0,
            "largest excess over a limit",
            axes[0],
            [min(excess(np.array([x])), 1) for x in axes[0]],
            GREY,
        )
        panels.line(0, "the index's range", ends[0], [0, 0])
        panels.dots(0, "expected", expected[0], np.zeros(2), ORANGE)
        nominal, marked = (tables[0].nominal, 0.0), (through[0], 0.0)
    else:
        grid = np.array([[excess(np.array([x, y, *through[2:]])) for x in axes[0]] for y in axes[1]]).clip(max=1)
        contours = {"type": "constraint", "operation": "<=", "value": TOLERANCE}
        panels.figure.add_contour(
            x=axes[0], y=axes[1], z=grid, contours=contours, fillcolor="#ddd", line_color=GREY, name="infeasible"
        )
        for label, (x, y), colour, dash in (
            ("expected", expected, ORANGE, "dot"),
            ("the index's box", ends, BLUE, "solid"),
        ):
            panels.line(0, label, np.array(x)[[0, 1, 1, 0, 0]], np.array(y)[[0, 0, 1, 1, 0]], colour, dash)
        panels.figure.update_yaxes(title_text=escape(names[1]))
        nominal, marked = (tables[0].nominal, tables[1].nominal), (through[0], through[1])
    panels.dots(0, "nominal", nominal[:1], nominal[1:], "black")
    if critical:
        panels.dots(0, "critical", marked[:1], marked[1:], "#c62828")
    panels.label_x(0, names[0])
    page.plot(panels.figure)
    page.table(
        ["uncertain", "nominal", "critical"],
        [(name, table.nominal, critical.get(name, "")) for name, table in uncertain.items()],
    )
    write_atomically(path, page.html())
