"""A record of a closed-loop run, and its figures."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..common.files import write_atomically
from ..controller import ServiceFile
from ..controller.decisions.controller import Controller
from ..controller.decisions.cycle import Cycle
from ..controller.decisions.shortfalls import setpoints_in_force
from ..controller.decisions.supervisor import Mode
from ..controller.planning.horizon import intervals
from ..models import ModelFile, Series
from ..simulator.expectations import Outcome
from .trace_plot import ECONOMICS, TracePlot

MAX_CYCLES = 1_000_000


class Trace:
    """A row a cycle: NAME is an estimate or a read-back, with NAME.measured, .setpoint, .move and true.NAME."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self.service: ServiceFile = controller.service
        self.rows: list[dict[str, float]] = []
        self.marks: list[tuple[float, str]] = []
        self.sheds: list[tuple[float, str]] = []  # when each began, and why
        self.outcomes: list[Outcome] = []  # of a trial's expectations
        self.spreads: list[tuple[np.ndarray, np.ndarray]] = []  # times and predictions, of plans that do not overlap
        self.samples: dict[str, list[tuple[float, float]]] = {}  # lab results: when each was sampled, and its value
        self.clock = 0.0  # the model's time at the last cycle
        self._asked: list[dict[str, float]] = []  # the setpoints, which out of control no ramp leads to

    @property
    def spec(self) -> ModelFile:
        return self._controller.spec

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
        objectives = controller.objectives
        setpoints = setpoints_in_force(cycle, objectives)
        self._asked.append(setpoints if cycle.mode == Mode.CONTROL else {n: o.setpoint for n, o in objectives.items()})
        if cycle.request and cycle.result:
            # A result is sent again until the estimator has answered it.
            for sample, _ in zip(cycle.request.lab, cycle.result.lab_objections):
                self.samples.setdefault(sample.name, []).append((seconds - sample.age, sample.value))
        if estimate := cycle.result and cycle.result.estimate:
            row |= zip(cycle.names, estimate.values.tolist())
        row |= {
            f"{name}.measured": cycle.values[signal.key] for name, signal in controller.signals.items() if cycle.values
        }
        row |= {f"{name}.setpoint": setpoints[name] for name, o in objectives.items() if o.settings.tracks}
        row |= {name: loop.readback for name, loop in controller.loops.items()}
        row |= {f"{name}.move": value for name, value in cycle.moves.items()}
        plan, service, self.clock = cycle.result.plan if cycle.result else None, self.service, controller.clock
        if plan and plan.economic_value is not None:
            row[ECONOMICS] = plan.economic_value
        if plan and plan.spread is not None and (not self.spreads or seconds >= self.spreads[-1][0][-1]):
            edges = np.append(
                0, np.cumsum(intervals(service.sample_time, service.horizon or 0, service.nmpc.intervals))
            )
            self.spreads.append((seconds + service.until_batch_ends(edges, self.clock), plan.spread))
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

    def write_plot(
        self, path: Path, title: str, notes: Sequence[str] = (), table: Sequence[Sequence[object]] = ()
    ) -> None:
        write_atomically(path, TracePlot(self).html(title, notes, table))
