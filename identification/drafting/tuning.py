"""A drafted controller's pace: which input holds which output, and how fast each of these loops can be."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from ...controller.planning.default_tuning import FASTEST_CYCLES
from ...models import ModelFile
from .model_text import Response

_SETTLED = 3.0  # time constants, for 95 %
_CYCLES_A_RESPONSE = 5  # in the time that the quickest output takes for most of its response
_CYCLES_A_HORIZON = (20, 300)  # Fewer leave the plan no shape; more only cost solver time.
# The estimator and the NMPC act in series, so a loop takes about two response times. That is at least its dead time
# (Skogestad, 2003), and half of the time that the plant takes by itself.
_OF_DEAD_TIME, _OF_OPEN_LOOP = 1 / 2, 1 / 4


@dataclass(frozen=True)
class Pace:
    """In seconds."""

    cycle: float
    horizon: float
    held: dict[str, str]  # the outputs that get setpoints, and the input that holds each
    response_times: dict[str, float]  # by the input that holds one of them

    @property
    def quickest(self) -> float:
        return min(self.response_times.values())

    @property
    def slowest(self) -> float:
        return max(self.response_times.values())

    def slowness(self, name: str) -> float:
        """Of this input's loop. The NMPC's cost has the response time squared under its errors and over its moves."""
        return self.response_times.get(name, self.slowest) / self.quickest


def pace_of(responses: Sequence[Response], spec: ModelFile, row: float) -> Pace:
    """No cycle is shorter than a `row` of the logs, in seconds."""
    seconds = spec.seconds

    def taken(response: Response) -> float:
        return (sum(response.lags) * seconds or row) + response.dead_time * seconds

    def settling(response: Response) -> float:
        if response.damping:
            lasting = _SETTLED * response.lags[0] / response.damping
        else:
            lasting = sum(response.lags) + (_SETTLED - 1) * math.hypot(*response.lags)
        return (lasting + response.dead_time) * seconds

    def rate(response: Response) -> float:
        table = spec.inputs[response.input]
        full = abs(response.gain) * (table.max - table.min)
        return full / (seconds if "integrator" in response.form else taken(response))

    by_rate = sorted(responses, key=rate)
    strongest = {(one.output, one.input): one for one in by_rate}
    pairs = _pairs(list(spec.outputs), {pair: rate(one) for pair, one in strongest.items()})
    loops = [strongest[pair] for pair in pairs]
    # A slow cross-effect is left to the terminal cost, or it would slow every loop down to its own pace.
    own = [one for one in responses if (one.output, one.input) in pairs]
    longest, (fewest, most) = max(map(settling, own), default=0.0), _CYCLES_A_HORIZON
    quickest = min(map(taken, {one.output: one for one in by_rate}.values()), default=row)
    rows = max(math.floor(quickest / _CYCLES_A_RESPONSE / row), math.ceil(longest / most / row), 1)
    cycle = float(f"{row * rows:.6g}")
    times = {
        loop.input: max(_OF_OPEN_LOOP * taken(loop), _OF_DEAD_TIME * loop.dead_time * seconds, FASTEST_CYCLES * cycle)
        for loop in loops
    }
    return Pace(cycle, cycle * max(math.ceil(longest / cycle), fewest), dict(pairs), times)


def _pairs(outputs: Sequence[str], rates: Mapping[tuple[str, str], float]) -> list[tuple[str, str]]:
    """The first outputs that can each have an input of their own, paired for the largest product of rates."""
    inputs, held = list(dict.fromkeys(source for _, source in rates)), list[str]()

    def table(names: Sequence[str]) -> np.ndarray:
        return np.array([[rates.get((name, source), 0.0) for source in inputs] for name in names])

    for name in outputs if inputs else ():
        held += [name] if structural_rank(csr_array(table([*held, name]))) > len(held) else []
    if not held:
        return []
    with np.errstate(divide="ignore"):
        places = linear_sum_assignment(-np.log(table(held)))
    return [(held[i], inputs[j]) for i, j in zip(*places)]
