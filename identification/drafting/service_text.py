"""A service file to start from, timed by the drafted dynamics."""

import math
import textwrap
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ...models import ModelFile
from .model_text import Response
from .records import Scale
from .toml_text import commented, entry, number, quoted, sections, short

_SETTLED = 3.0  # time constants, for 95 %
_CYCLES_A_RESPONSE = 5  # in the time that the quickest output takes for most of its response
_CYCLES_A_HORIZON = (20, 300)  # Fewer leave the plan no shape; more only cost solver time.
_MOVE = 0.1  # of an input's range, in a cycle

REVIEW = (
    "Before it touches a plant, review the url, security and every node, which are placeholders; which inputs are "
    "manipulated; their limits and max_move; and the setpoints and zones. These only repeat what the logs held."
)


def timing(responses: Sequence[Response], row: float, seconds: float) -> tuple[float, float]:
    """The sample time and the horizon, in seconds. No cycle is shorter than a `row`, since nothing faster was seen."""

    def taken(response: Response) -> float:
        return (sum(response.lags) * seconds or row) + response.dead_time * seconds

    def settling(response: Response) -> float:
        if response.damping:
            lasting = _SETTLED * response.lags[0] / response.damping
        else:
            lasting = sum(response.lags) + (_SETTLED - 1) * math.hypot(*response.lags)
        return (lasting + response.dead_time) * seconds

    longest = max(map(settling, responses), default=0.0)
    quickest = min(map(taken, responses), default=row)
    fewest, most = _CYCLES_A_HORIZON
    cycle = float(
        f"{row * max(math.floor(quickest / _CYCLES_A_RESPONSE / row), math.ceil(longest / most / row), 1):.6g}"
    )
    return cycle, cycle * max(math.ceil(longest / cycle), fewest)


def service_text(
    spec: ModelFile,
    responses: Sequence[Response],
    outputs: Mapping[str, tuple[Scale, float]],
    row: float,
    disturbances: Collection[str],
    bundle: str,
) -> str:
    """`outputs` gives each one's scale, and the usual seconds between its samples."""
    handles = [response for response in responses if response.input not in disturbances]
    cycle, horizon = timing(handles or responses, row, spec.seconds)
    lines = [
        "# Drafted from logs. Times are in seconds.",
        *(f"# {line}" for line in textwrap.wrap(REVIEW, 110)),
        commented(f"model = {quoted(bundle)}", "the bundle that `hybridloop identify` writes"),
        commented(f"sample_time = {number(cycle)}", "from the quickest response, and no less than a row of the logs"),
        *([commented(f"horizon = {number(horizon)}", "the slowest response settles in it")] if handles else []),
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
            limits = {"min": table.min, "max": table.max, "max_move": short(_MOVE * (table.max - table.min))}
            tables["manipulated"].append(entry(name, nodes | limits))
        elif any(response.input == name for response in responses):
            tables["measured"].append(entry(name, {"node": _node(name)}, "feed-forward"))
        else:
            fields = {"node": _node(name), "critical": False, "frozen_cycles": 0}
            tables["measured"].append(entry(name, fields, "no effect was found"))
    held = _holdable(list(spec.outputs), manipulated, handles)
    for name, (scale, interval) in outputs.items():
        if spec.outputs[name].inferred or interval > 2 * cycle:
            fields = {"max_age": short(max(2 * interval, horizon))}
            tables["lab"].append(entry(name, fields, "results come through the page; or give a `node`"))
            tables["publish"].append(entry(name, {"node": _node(f"{name}.estimate")}))
        elif any(response.output == name for response in responses):
            tables["measured"].append(entry(name, {"node": _node(name)}))
        if name in held:
            tables["controlled"].append(entry(name, {"setpoint": short(scale.mean, scale.sd)}, "the mean in the logs"))
        elif any(response.output == name for response in handles):
            zone = {"min": short(scale.low, scale.sd), "max": short(scale.high, scale.sd)}
            tables["controlled"].append(entry(name, zone, "a zone, since no input is left to hold a setpoint"))
    return "\n".join([*lines, *sections(tables)]) + "\n"


def _holdable(outputs: list[str], inputs: list[str], responses: Sequence[Response]) -> list[str]:
    """The first outputs that can each have an input of their own."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import structural_rank

    links, held = {(response.output, response.input) for response in responses}, list[str]()
    for name in outputs if inputs else ():
        pattern = np.array([[(output, source) in links for source in inputs] for output in (*held, name)], float)
        held += [name] if structural_rank(csr_array(pattern)) > len(held) else []
    return held


def _node(name: str) -> str:
    return f"ns=2;s={name}"
