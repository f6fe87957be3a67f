"""The page's data: the recent past and the predicted horizon of each variable."""

import json
import math
from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np

from ..decisions.cycle import Cycle
from ..planning.horizon import intervals
from ..runtime.snapshot import estimates_of

if TYPE_CHECKING:
    from ..runtime.service import Service

_MAX_SOFT_SENSORS = 8


class Trends:
    def __init__(self, service: "Service") -> None:
        self._service, settings = service, service.settings
        horizon, step = settings.horizon or 0, settings.sample_time
        self._past: deque[tuple[float, dict[str, tuple]]] = deque(maxlen=int(np.clip(4 * horizon / step, 100, 600)))
        self._edges = (
            np.append(0, np.cumsum(intervals(step, horizon, settings.nmpc.intervals))).tolist()
            if settings.manipulated
            else []
        )
        self._clock = 0.0
        self._cycle: Cycle | None = None

    def _soft_sensors(self) -> list[str]:
        settings, spec = self._service.settings, self._service.controller.spec
        hidden = [name for name in spec.states if name not in spec.sources_of(*settings.measured)]
        names = dict.fromkeys(
            [*settings.publish, *settings.lab, *hidden, *spec.closures, *settings.estimator.parameters]
        )
        return [name for name in names if name not in settings.controlled][
            : max(_MAX_SOFT_SENSORS, len(settings.publish))
        ]

    def observe(self, cycle: Cycle) -> None:
        controller, estimates, nothing = self._service.controller, estimates_of(cycle), (math.nan, math.nan)
        if self._cycle is None or cycle.version != self._cycle.version:
            self._soft = self._soft_sensors()
        goals = cycle.request.goals if cycle.request else None
        setpoints = (
            goals.ramped.tolist() if goals else [objective.ramped for objective in controller.objectives.values()]
        )
        row: dict[str, tuple] = {name: (*estimates.get(name, nothing), math.nan, math.nan) for name in self._soft}
        for name, setpoint in zip(controller.objectives, setpoints):
            measured = controller.signals[name].last_good if cycle.qualities.get(name) == "good" else math.nan
            row[name] = (*estimates.get(name, nothing), measured, setpoint)
        row |= {
            name: (loop.readback if cycle.values else math.nan, *nothing, math.nan)
            for name, loop in controller.loops.items()
        }
        self._cycle, self._clock = cycle, self._clock + cycle.cycles * self._service.settings.sample_time
        self._past.append((self._clock, row))

    def render(self) -> str:
        """JSON, with times in seconds from the last cycle."""
        service, cycle = self._service, self._cycle
        assert cycle
        controller, plan = service.controller, cycle.result.plan if cycle.result else None

        def variable(name: str, role: str, predicted: np.ndarray | None = None, **facts: Any) -> dict[str, Any]:
            columns = zip(*(row.get(name, (math.nan,) * 4) for _, row in self._past))
            past = dict(zip(("value", "sd", "measured", "setpoint"), columns))
            ahead = [] if predicted is None else predicted.tolist()
            return {
                "name": name,
                "role": role,
                "unit": controller.spec.unit_of(name),
                "past": past,
                "predicted": ahead,
                **facts,
            }

        variables = []
        for index, (name, o) in enumerate(controller.objectives.items()):
            predicted = plan.controlled[:, index] if plan and plan.controlled is not None else None
            editable = o.settings.tracks and not (o.settings.setpoint_node or service.optimizer)
            quality = cycle.qualities.get(name, "good")
            variables.append(
                variable(
                    name,
                    "controlled",
                    predicted,
                    low=o.low,
                    high=o.high,
                    setpoint=o.setpoint,
                    editable=editable,
                    quality=quality,
                )
            )
        for index, (name, loop) in enumerate(controller.loops.items()):
            predicted = (
                np.append(plan.inputs[:, index], plan.inputs[-1, index]) if plan and plan.inputs is not None else None
            )
            variables.append(
                variable(name, "manipulated", predicted, low=loop.live_low, high=loop.live_high, remote=loop.remote)
            )
        variables += [variable(name, "soft sensor", lab=name in service.settings.lab) for name in self._soft]
        times = {"past_times": [clock - self._clock for clock, _ in self._past], "future_times": self._edges}
        can_roll_back = bool(service.lifecycle.ledger.earlier)
        return json.dumps(
            _finite(
                service.state
                | times
                | {"variables": variables, "period": service.pace.period, "can_roll_back": can_roll_back}
            )
        )


def _finite(data: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_finite(item) for item in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
