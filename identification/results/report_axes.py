"""Labels and the time axis that the report's sections share."""

import numpy as np

from ...common.pages import Panels
from ...models import ModelFile
from ..numerics.grid import Grid

MAX_PANELS = 12


def labelled(spec: ModelFile, name: str) -> str:
    return f"{name} [{spec.unit_of(name)}]".removesuffix(" []")


def timeline(spec: ModelFile, grid: Grid, names: list[str]) -> tuple[Panels, np.ndarray, np.ndarray]:
    """Panels, times with the experiments end to end, and the rows to plot, with -1 for the break between two."""
    time = np.append(0, np.cumsum(np.where(grid.steps > 0, grid.steps, grid.duration / 30))[:-1]) / spec.seconds
    rows = np.insert(np.arange(len(grid)), np.flatnonzero(grid.first)[1:], -1)
    title = f"time [{spec.time_unit}]{', experiments end to end' if len(grid.names) > 1 else ''}"
    panels = Panels([labelled(spec, name) for name in names[:MAX_PANELS]], height=170, x_title=title)
    # The same range with dots as without, so that the figures line up.
    panels.figure.update_xaxes(range=[-0.01 * time[-1], 1.01 * time[-1]])
    return panels, broken(time, rows), rows


def broken(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.where(rows < 0, np.nan, values[rows])
