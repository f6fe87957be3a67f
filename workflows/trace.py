"""A record of a closed-loop run, its figures and its plot."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..common.files import write_atomically
from ..common.pages import BLACK, BLUE, GREY, ORANGE, Page, Panels
from ..controller import ServiceFile
from ..controller.decisions.controller import Controller
from ..controller.decisions.cycle import Cycle
from ..controller.decisions.supervisor import Mode
from ..controller.planning.horizon import intervals
from ..controller.service_file import value_at
from ..models import Series
from ..simulator.expectations import Outcome

MAX_CYCLES = 1_000_000
_ECONOMICS, _MOST_SPREADS = "economics.value", 40


class Trace:
    """A row a cycle: NAME is an estimate or a read-back, with NAME.measured, .setpoint, .move and true.NAME."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self.service: ServiceFile = controller.service
        self.rows: list[dict[str, float]] = []
        self.marks: list[tuple[float, str]] = []
        self.sheds: list[tuple[float, str]] = []  # when each began, and why
        self.outcomes: list[Outcome] = []  # of a trial's expectations
        self._spreads: list[tuple[np.ndarray, np.ndarray]] = []  # times and predictions, of plans that do not overlap
        self._clock = 0.0
        self._asked: list[dict[str, float]] = []  # the setpoints, which out of control no ramp leads to

    def add(
        self, seconds: float, cycle: Cycle, truth: dict[str, float] | None = None, controller: Controller | None = None
    ) -> None:
        """`controller` replaces the first one, after a restart."""
        controller, row = controller or self._controller, {"time": seconds, "mode": float(cycle.mode)}
        before = self.rows[-1]["mode"] if self.rows else cycle.mode
        if cycle.mode != before and Mode.CONTROL in (before, cycle.mode) and len(self.rows) > 3:
            self.marks.append((seconds, f"Mode {cycle.mode.name.lower()}. {cycle.reason}"))
        if cycle.mode == Mode.SHED and not (self.rows and before == Mode.SHED):
            self.sheds.append((seconds, controller.shed_reason))
        self._asked.append(
            {name: o.ramped if cycle.mode == Mode.CONTROL else o.setpoint for name, o in controller.objectives.items()}
        )
        if estimate := cycle.result and cycle.result.estimate:
            row |= zip(cycle.names, estimate.values.tolist())
        row |= {
            f"{name}.measured": cycle.values[signal.key] for name, signal in controller.signals.items() if cycle.values
        }
        row |= {f"{name}.setpoint": o.ramped for name, o in controller.objectives.items() if o.settings.tracks}
        row |= {name: loop.readback for name, loop in controller.loops.items()}
        row |= {f"{name}.move": value for name, value in cycle.moves.items()}
        plan, service, self._clock = cycle.result.plan if cycle.result else None, self.service, controller.clock
        if plan and plan.economic_value is not None:
            row[_ECONOMICS] = plan.economic_value
        if plan and plan.spread is not None and (not self._spreads or seconds >= self._spreads[-1][0][-1]):
            edges = np.append(
                0, np.cumsum(intervals(service.sample_time, service.horizon or 0, service.nmpc.intervals))
            )
            self._spreads.append((seconds + service.until_batch_ends(edges, self._clock), plan.spread))
        self.rows.append(row | {f"true.{name}": value for name, value in (truth or {}).items()})

    def series(self) -> Series:
        names = dict.fromkeys(name for row in self.rows for name in row)
        columns = {name: np.array([row.get(name, math.nan) for row in self.rows]) for name in names}
        return Series(columns.pop("time"), columns)

    def figures(self, whole_run: bool = False) -> dict[str, dict[str, float]]:
        """Over the cycles in control, or over all; from the true values where the plant is simulated."""
        series, step = self.series(), self.service.sample_time
        active = (series["mode"] == Mode.CONTROL) | whole_run
        figures: dict[str, dict[str, float]] = {"integrated_error": {}, "largest_violation": {}, "input_travel": {}}
        for name, table in self.service.controlled.items():
            values = series.columns.get(f"true.{name}", series.columns.get(name, series.time * math.nan))[active]
            if table.tracks:
                setpoints = np.array([asked[name] for asked in self._asked])[active]
                figures["integrated_error"][name] = float(np.nansum(np.abs(values - setpoints)) * step)
            if math.isfinite(table.min) or math.isfinite(table.max):
                figures["largest_violation"][name] = float(
                    np.fmax.reduce(np.maximum(table.min - values, values - table.max), initial=0)
                )
        for name in self.service.manipulated:
            figures["input_travel"][name] = float(np.nansum(np.abs(np.diff(series[name])[active[:-1]])))
        return figures

    def _draw_predictions(self, panels: Panels, panel: int, name: str, unit: float) -> None:
        """The spread of some robust plans, and the recipe for one horizon past the run. `unit` is in seconds."""
        service, index = self.service, list(self.service.controlled).index(name)
        for times, spread in self._spreads[:: len(self._spreads) // _MOST_SPREADS + 1]:
            panels.band(panel, "spread of the predictions", times / unit, *spread[:, :, index])
        if profile := service.controlled[name].profile:
            ahead = service.until_batch_ends(np.linspace(0, service.horizon or 0), self._clock)
            recipe = value_at(profile, self._clock + ahead)
            panels.line(panel, "recipe ahead", (self.rows[-1]["time"] + ahead) / unit, recipe, ORANGE, "dot")

    def write_plot(
        self, path: Path, title: str, notes: Sequence[str] = (), table: Sequence[Sequence[object]] = ()
    ) -> None:
        series, service, spec = self.series(), self.service, self._controller.spec
        names = list(
            dict.fromkeys(
                [
                    *sorted(service.controlled, key=lambda n: not service.controlled[n].tracks),
                    *service.manipulated,
                    *service.publish,
                ]
            )
        )
        unit, seconds = ("h", 3600) if series.time[-1] > 6e4 else ("min", 60) if series.time[-1] > 600 else ("s", 1)
        time = series.time / seconds
        panels = Panels(
            [f"{name} [{spec.unit_of(name)}]".removesuffix(" []") for name in names]
            + ([f"economic value: {service.economics.expression}"] if service.economics else []),
            height=170,
            x_title=f"time [{unit}]",
        )
        if _ECONOMICS in series.columns:
            panels.line(len(names), "estimate", time, series[_ECONOMICS], BLUE)
        for panel, name in enumerate(names):
            if name in service.controlled:
                self._draw_predictions(panels, panel, name, seconds)
            if f"{name}.measured" in series.columns:
                panels.dots(panel, "measured", time, series[f"{name}.measured"])
            if name in service.manipulated:
                panels.line(panel, "applied", time, series[name], BLUE, steps=True)
                shadow = np.where(series["mode"] == 1, series.columns.get(f"{name}.move", math.nan), math.nan)
                if np.isfinite(shadow).sum() > 2:
                    panels.line(panel, "would have written", time, shadow, ORANGE, steps=True)
            elif name in series.columns:
                panels.line(panel, "estimate", time, series[name], BLUE)
            if f"true.{name}" in series.columns and f"{name}.measured" not in series.columns:
                panels.line(panel, "true (simulated)", time, series[f"true.{name}"], BLACK, "dot")
            if f"{name}.setpoint" in series.columns:
                panels.line(panel, "setpoint", time, series[f"{name}.setpoint"], ORANGE, "dash", steps=True)
            limits = service.limits(name, spec) if name in service.manipulated else ()
            limits = (
                (service.controlled[name].min, service.controlled[name].max) if name in service.controlled else limits
            )
            values = series.columns.get(name, time * math.nan)
            values = values[np.isfinite(values)]
            for limit in limits:
                if len(values) and np.abs(values - limit).min() <= 0.3 * np.ptp(values):
                    panels.line(panel, "limit", time[[0, -1]], [limit, limit], GREY, "dash")
        for number, (moment, _) in enumerate(self.marks[:40], 1):
            panels.figure.add_vline(moment / seconds, line={"color": GREY, "width": 1, "dash": "dot"}, opacity=1)
            panels.figure.add_annotation(
                x=moment / seconds, y=0, yref="y domain", text=f"<b>{number}</b>", showarrow=False, xshift=7, yshift=9
            )
        page = Page(title)
        for note in notes:
            page.text(note)
        if table:
            page.table(table[0], table[1:])
        page.plot(panels.figure)
        if self.marks:
            page.table(
                ["", f"time [{unit}]", "event"],
                [(n, t / seconds, text) for n, (t, text) in enumerate(self.marks[:200], 1)],
            )
        write_atomically(path, page.html())
