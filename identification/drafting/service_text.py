"""A service file to start from, timed by the drafted dynamics."""

import textwrap
from collections.abc import Collection, Mapping, Sequence

from ...controller.service_file import HORIZON_IN_RESPONSES
from ...models import ModelFile
from .model_text import Response
from .records import Rows, Sampling
from .toml_text import commented, entry, number, quoted, sections, short
from .tuning import pace_of

_MOVE = 0.1  # of an input's range, in a cycle

_PAGE = (
    "# For the page, uncomment the next line. It takes lab results once HYBRIDLOOP_TOKEN holds a secret.",
    "# [http]",
)


def review(controls: bool) -> str:
    placeholders = "Before it touches a plant, review the url, security and every node, which are placeholders"
    if not controls:
        return f"It is a soft sensor, and moves nothing. {placeholders}."
    return (
        f"{placeholders}; which inputs are manipulated; their limits and max_move; and the setpoints and zones. "
        "These only repeat what the logs held."
    )


def service_text(
    spec: ModelFile,
    responses: Sequence[Response],
    outputs: Mapping[str, Sampling],
    rows: Rows,
    disturbances: Collection[str],
    bundle: str,
) -> str:
    handles = [response for response in responses if response.input not in disturbances]
    pace = pace_of(handles or responses, spec, rows.logged)
    cycle, horizon = pace.cycle, pace.horizon
    lines = [
        "# Drafted from logs. Times are in seconds.",
        *(f"# {line}" for line in textwrap.wrap(review(bool(handles)), 110)),
        commented(f"model = {quoted(bundle)}", "the bundle that `hybridloop identify` writes"),
        commented(f"sample_time = {number(cycle)}", "from the quickest response, and no less than a row of the logs"),
        *([commented(f"horizon = {number(horizon)}", "the slowest loop settles in it")] if handles else []),
    ]
    signals = ("plc_heartbeat", "heartbeat", "request", "status")
    tables: dict[str, list[str]] = {
        "opcua": ['url = "opc.tcp://127.0.0.1:4840"', 'security = "none"'],
        "handshake": [f"{signal} = {quoted(_node(f'handshake.{signal}'))}" for signal in signals],
        **{section: [] for section in ("measured", "lab", "manipulated", "controlled", "publish")},
    }
    manipulated = [name for name in spec.inputs if any(response.input == name for response in handles)]
    for name, table in spec.inputs.items():
        if name in manipulated:
            nodes = {"node": _node(f"{name}.remote_setpoint"), "readback": _node(f"{name}.setpoint")}
            # A loop that ramps has never followed a larger step than its logs hold.
            move = min(_MOVE * (table.max - table.min), rows.largest_change(list(spec.inputs).index(name), cycle))
            limits = {"min": table.min, "max": table.max, "max_move": short(move)}
            weight = _unless_one("move_weight", pace.slowness(name) ** 2)
            tables["manipulated"].append(entry(name, nodes | limits | weight))
        elif any(response.input == name for response in responses):
            tables["measured"].append(entry(name, {"node": _node(name)}, "feed-forward" if handles else ""))
        else:
            fields = {"node": _node(name), "critical": False, "frozen_cycles": 0}
            tables["measured"].append(entry(name, fields, "no effect was found"))
    for name, sampling in outputs.items():
        scale, interval = sampling.scale, sampling.interval
        if spec.outputs[name].inferred or interval > 2 * cycle:
            late = max(-spec.outputs[name].log_shift * spec.seconds, 0)
            fields = {"max_age": short(late + max(2 * interval, horizon))} | ({"delay": late} if late else {})
            tables["lab"].append(entry(name, fields, "results come through the page; or give a `node`"))
            published = {"node": "estimate", "sd_node": "sd", "quality_node": "quality"}
            tables["publish"].append(entry(name, {key: _node(f"{name}.{end}") for key, end in published.items()}))
        elif any(response.output == name for response in responses):
            fields = {"node": _node(name)} | ({"on_change": True} if sampling.held else {})
            tables["measured"].append(entry(name, fields, "it holds each result" if sampling.held else ""))
        if handles and name in pace.held:
            weight = _unless_one("weight", pace.slowness(pace.held[name]) ** -2)
            tables["controlled"].append(
                entry(name, {"setpoint": short(scale.mean, scale.sd)} | weight, "the mean in the logs")
            )
        elif any(response.output == name for response in handles):
            zone = {"min": short(scale.low, scale.sd), "max": short(scale.high, scale.sd)}
            tables["controlled"].append(entry(name, zone, "a zone, since no input is left to hold a setpoint"))
    if handles:
        tables["nmpc"] = [
            commented(
                f"response_time = {number(short(pace.quickest))}",
                "of the quickest loop; the weights slow the others",
            )
        ]
        calm = number(short(max(horizon / HORIZON_IN_RESPONSES, pace.slowest)))
        tables["estimator"] = [
            commented(f"response_time = {calm}", "at its slowest: surprises, and the errors in the bundle, quicken it")
        ]
    return "\n".join([*lines, *sections(tables), *(("", *_PAGE) if tables["lab"] else ())]) + "\n"


def _unless_one(key: str, value: float) -> dict[str, float]:
    return {} if (rounded := float(f"{value:.2g}")) == 1 else {key: rounded}


def _node(name: str) -> str:
    return f"ns=2;s={name}"
