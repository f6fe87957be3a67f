"""Whether an engine works at all, tried with no plant."""

import numpy as np

from ...models import Model
from ...plant_adapters.tags import Encoding
from ..decisions.controller import Controller
from ..engine import Engine
from ..estimation.disturbances import likely_points
from ..service_file import ServiceFile


def trial_solve(engine: Engine, model: Model, settings: ServiceFile) -> str:
    """One cycle on readings that the model makes up itself. Returns what went wrong, if anything."""
    spec, (state, inputs) = model.spec, likely_points(model, 1)[0]
    inputs = inputs[: len(spec.inputs)]
    for index, name in enumerate(spec.inputs):
        inputs[index] = (
            np.clip(inputs[index], *settings.limits(name, spec)) if name in settings.manipulated else inputs[index]
        )
    channels = model.timing.steady(inputs)
    outputs = engine.sensor.model.outputs(np.append(state, np.zeros(len(engine.sensor.model.names))), channels)[0]
    made_up = dict(zip([*spec.inputs, *spec.outputs], np.append(inputs, outputs).tolist()))
    values = {f"measured.{name}.node": made_up[name] for name in settings.measured}
    values |= {f"manipulated.{name}.readback": made_up[name] for name in settings.manipulated}
    values |= {tag.key: 1.0 for tag in settings.tags() if tag.key.startswith("handshake")}
    values |= {
        tag.key: np.nan
        for tag in settings.tags()
        if tag.key.endswith(("setpoint_node", "time_node")) or tag.key.startswith("lab")
    }
    values["batch.time_node"] = 0.0
    controller = Controller(settings, spec)
    cycle = controller.begin(values, {tag.key: Encoding() for tag in settings.tags()})
    result = engine.step(cycle.request) if cycle.request else None
    if result is None or result.estimate is None:
        return result.problem if result else "the model's outputs are not finite there."
    if result.plan and result.plan.status != "ok":
        return f"{result.plan.status}. Check the states' `initial` values and limits."
    disturbed, belief = engine.sensor.model, engine.sensor.belief
    assert belief
    if not all(
        np.isfinite(part).all()
        for function in (disturbed.rates, disturbed.outputs)
        for part in function(belief.mean, channels)
    ):
        return "its derivatives are not finite there."
    return ""
