"""The service's state as plain data: what `status` and the page show, and what the historian keeps."""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from ..decisions.cycle import CONTROL_LOST, Controller, Cycle
from ..decisions.signals import GOOD

if TYPE_CHECKING:
    from .service import Service

STATUS_FORMAT = 1


def estimates_of(cycle: Cycle) -> dict[str, tuple[float, float]]:
    """Value and standard deviation by name."""
    estimate = cycle.result.estimate if cycle.result else None
    return dict(zip(cycle.names, zip(estimate.values.tolist(), estimate.sd.tolist()))) if estimate else {}


def historian_tables(controller: Controller, cycle: Cycle) -> tuple[dict[str, Any], ...]:
    """Measured, qualities that are not good, applied, setpoints, estimates, moves."""
    values = cycle.values or {}
    measured = {name: values.get(signal.key, math.nan) for name, signal in controller.signals.items()}
    measured = {name: value for name, value in measured.items() if not controller.signals[name].repeated}
    qualities = {name: quality for name, quality in cycle.qualities.items() if quality != GOOD}
    applied = {name: loop.readback if values and loop.readable else math.nan for name, loop in controller.loops.items()}
    goals = cycle.request.goals if cycle.request else None
    setpoints = dict(zip(controller.objectives, goals.ramped.tolist())) if goals else {}
    estimates = {name: value for name, (value, _) in estimates_of(cycle).items()}
    return measured, qualities, applied, setpoints, estimates, dict(cycle.moves)


def snapshot(service: "Service", cycle: Cycle) -> dict[str, Any]:
    controller, lifecycle = service.controller, service.lifecycle
    plan = cycle.result.plan if cycle.result else None
    drift: dict[str, float] = {}
    for (_, name), level in service.drift.levels.items():
        drift[name] = max(drift.get(name, 0.0), round(level, 3))
    return {
        "format": STATUS_FORMAT,
        "name": controller.spec.name,
        "time": cycle.time,
        "cycle": cycle.number,
        "mode": cycle.mode.name.lower(),
        "reason": cycle.reason,
        "control_lost": CONTROL_LOST in cycle.alarms,
        "link": cycle.values is not None,
        "binding": plan.binding if plan else [],
        "given_up": plan.given_up if plan else [],
        "alarms": [
            {"key": key, "text": a.text, "since": a.since, "acknowledged": a.acknowledged}
            for key, a in service.journal.alarms.items()
        ],
        "events": [asdict(entry) for entry in list(service.journal.recent)[-20:]],
        "version": lifecycle.version,
        "fingerprint": lifecycle.engine.model.fingerprint,
        "activity": lifecycle.activity,
        "on_probation": lifecycle.ledger.on_probation,
        "swapped_at": lifecycle.swapped_at,
        "drift": drift,
        "drifting": service.drift.drifting,
        "step_test_seconds": service.step_test.seconds_left if service.step_test else None,
        "records_dropped": service.historian.dropped,
    }
