"""The page's data: the recent past and the predicted horizon of each variable."""

import json
import math
from collections import deque
from typing import Any

import numpy as np

from ...models import ModelFile
from ..planning.horizon import intervals
from ..service_file import ServiceFile, value_at
from .snapshot import Snapshot

_MAX_SOFT_SENSORS = 8
_ECONOMICS = "economic value"  # No name in a model has a space.


class Trends:
    def __init__(self, settings: ServiceFile) -> None:
        self._settings = settings
        horizon, step = settings.horizon or 0, settings.sample_time
        self._past: deque[tuple[float, dict[str, tuple]]] = deque(maxlen=int(np.clip(4 * horizon / step, 100, 600)))
        self._edges = (
            np.append(0, np.cumsum(intervals(step, horizon, settings.nmpc.intervals))).tolist()
            if settings.manipulated
            else []
        )
        self._clock = 0.0
        self._snapshot: Snapshot | None = None

    def _soft_sensors(self, spec: ModelFile) -> list[str]:
        settings = self._settings
        hidden = [name for name in spec.states if name not in spec.sources_of(*settings.measured)]
        names = dict.fromkeys(
            [*settings.publish, *settings.lab, *hidden, *spec.closures, *settings.estimator.parameters]
        )
        return [name for name in names if name not in settings.controlled][
            : max(_MAX_SOFT_SENSORS, len(settings.publish))
        ]

    def observe(self, now: Snapshot) -> None:
        cycle, estimates, nothing = now.cycle, now.cycle.estimates, (math.nan, math.nan)
        if self._snapshot is None or cycle.version != self._snapshot.cycle.version:
            self._soft = self._soft_sensors(now.spec)
        goals = cycle.request.goals if cycle.request else None
        setpoints = goals.ramped.tolist() if goals else [objective.ramped for objective in now.controlled.values()]
        row: dict[str, tuple] = {name: (*estimates.get(name, nothing), math.nan, math.nan) for name in self._soft}
        for name, setpoint in zip(now.controlled, setpoints):
            measured = now.measured[name] if cycle.qualities.get(name) == "good" else math.nan
            row[name] = (*estimates.get(name, nothing), measured, setpoint)
        row |= {
            name: (loop.readback if cycle.values else math.nan, *nothing, math.nan)
            for name, loop in now.manipulated.items()
        }
        plan = cycle.result.plan if cycle.result else None
        if plan and plan.economic_value is not None:
            row[_ECONOMICS] = (plan.economic_value, *nothing, math.nan)
        self._snapshot, self._clock = now, self._clock + cycle.cycles * self._settings.sample_time
        self._past.append((self._clock, row))

    def render(self) -> str:
        """JSON, with times in seconds from the last cycle."""
        settings, now = self._settings, self._snapshot
        assert now
        cycle, plan = now.cycle, now.cycle.result.plan if now.cycle.result else None

        def variable(name: str, role: str, predicted: np.ndarray | None = None, **facts: Any) -> dict[str, Any]:
            columns = zip(*(row.get(name, (math.nan,) * 4) for _, row in self._past))
            past = dict(zip(("value", "sd", "measured", "setpoint"), columns))
            ahead = [] if predicted is None else predicted.tolist()
            return {
                "name": name,
                "role": role,
                "unit": "" if name == _ECONOMICS else now.spec.unit_of(name),
                "past": past,
                "predicted": ahead,
                **facts,
            }

        variables, future = [], settings.until_batch_ends(np.array(self._edges), now.clock)
        for index, (name, o) in enumerate(now.controlled.items()):
            predicted = plan.controlled[:, index] if plan and plan.controlled is not None else None
            table = settings.controlled[name]
            editable = table.tracks and not (table.setpoint_node or table.profile or now.optimized)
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
                    recipe=value_at(table.profile, now.clock + future).tolist() if table.profile else [],
                    spread=plan.spread[:, :, index].tolist() if plan and plan.spread is not None else [],
                )
            )
        for index, (name, loop) in enumerate(now.manipulated.items()):
            predicted = (
                np.append(plan.inputs[:, index], plan.inputs[-1, index]) if plan and plan.inputs is not None else None
            )
            variables.append(variable(name, "manipulated", predicted, low=loop.low, high=loop.high, remote=loop.remote))
        variables += [variable(name, "soft sensor", lab=name in settings.lab) for name in self._soft]
        if economics := settings.economics:
            aim = f"{economics.key} {economics.expression}{' at the end' if economics.when == 'end' else ''}"
            variables.append(variable(_ECONOMICS, "economics", aim=aim, prices=now.prices))
        times = {
            "past_times": [clock - self._clock for clock, _ in self._past],
            "future_times": future.tolist(),
            "horizon": settings.horizon if self._edges else None,
            "batch": {"time": now.clock, "duration": settings.batch.duration} if settings.batch else None,
        }
        return json.dumps(
            _finite(
                now.status | times | {"variables": variables, "period": now.period, "can_roll_back": now.can_roll_back}
            )
        )


def _finite(data: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_finite(item) for item in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
