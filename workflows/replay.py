"""The service in shadow over a recorded log."""

import math
from pathlib import Path

import numpy as np

from ..controller import ServiceFile
from ..controller.decisions.controller import Controller
from ..controller.engine import Engine
from ..models import InputError, load_model
from ..models.series import held_means
from ..plant_adapters import LogOptions
from ..plant_adapters.experiments import Note, read_recording
from ..plant_adapters.tags import Encoding
from .trace import MAX_CYCLES, Trace


def run_replay(
    service: ServiceFile, log: Path | str, options: LogOptions | None = None, note: Note = lambda _: None
) -> Trace:
    """A cycle every sample time, on the newest samples since the last. Setpoints and limits are the file's."""
    model = load_model(service.resolve(service.model))
    spec, controller = model.spec, Controller(service, model.spec)
    for name, table in service.controlled.items():
        if table.setpoint_node and table.setpoint is None:
            raise service.error(
                ("controlled", name), "a replay has no PLC to read the setpoint from. Add a `setpoint`."
            )
    recording = read_recording(spec, [log], options or LogOptions(), note)
    for name in recording.absent.keys() & service.measured.keys():
        raise InputError(recording.absent[name])
    run, step = recording.known, service.sample_time
    if run.seconds[-1] / step > MAX_CYCLES:
        raise InputError(f"{log}: it spans over {MAX_CYCLES:,} cycles. Choose a part with --from and --until.")
    engine, trace = Engine(model, service, service.resolve(service.state_dir) / "solvers"), Trace(controller)
    moments = np.arange(int(run.seconds[-1] / step + 1e-6) + 1) * step
    columns = {}
    for name, values in zip(spec.inputs, run.inputs.T):
        applied = held_means(run.seconds, values[:-1], np.append(-step, moments)) if len(run) > 1 else values
        columns[name] = (
            applied if name in service.manipulated else values[np.searchsorted(run.seconds, moments + 1e-6 * step) - 1]
        )
    for name, values in zip(spec.outputs, run.outputs.T):
        columns[name], seen = np.full(len(moments) + 1, math.nan), np.isfinite(values)
        columns[name][np.ceil(run.seconds[seen] / step - 0.01).astype(int)] = values[seen]
    encodings = {tag.key: Encoding() for tag in service.tags()}
    for index, seconds in enumerate(moments.tolist()):
        read = {
            "handshake.request": 1.0,
            "handshake.plc_heartbeat": index,
            "handshake.heartbeat": 0,
            "handshake.status": 1,
            "batch.time_node": seconds,
        }
        read |= {f"measured.{name}.node": columns[name][index] for name in service.measured}
        read |= {f"manipulated.{name}.readback": columns[name][index] for name in service.manipulated}
        read |= {f"controlled.{name}.setpoint_node": table.setpoint or 0 for name, table in service.controlled.items()}
        for name in service.lab:
            read[f"lab.{name}.node"] = math.nan
            if math.isfinite(columns[name][index]):
                try:
                    controller.laboratory.enter(name, columns[name][index], -step)
                except InputError as error:
                    note(str(error))
        cycle = controller.begin(read, encodings)
        controller.decide(cycle, engine.step(cycle.request) if cycle.request else None)
        trace.add(seconds, cycle)
    return trace
