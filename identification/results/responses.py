"""Each channel's step response and gain, from the model linearised at one operating point."""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import casadi as ca
import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import shortest_path

from ...models import Model

_POINTS = 200
_SETTLED = 5  # time constants
# A mode this much slower than an experiment is an integrator.
_STILL = 1e-6
Kind = Literal["settles", "integrates", "accelerates", "unstable"]


@dataclass(frozen=True)
class Response:
    """To a unit step at time zero. Times are in the model's unit."""

    input: str
    output: str
    kind: Kind
    gain: float  # the final value, slope or acceleration, by `kind`; NaN if unstable
    dead_time: float
    time: np.ndarray
    values: np.ndarray


def typical_row(points: np.ndarray) -> int:
    """The row nearest to the medians. Those themselves may be a point where the plant never was."""
    spread = points.std(axis=0)
    return int((np.abs(points - np.median(points, axis=0)) / np.where(spread > 0, spread, 1)).sum(axis=1).argmin())


def step_responses(model: Model, state: np.ndarray, channels: np.ndarray, duration: float) -> list[Response]:
    """Of each pair that is connected there, for at most `duration` seconds. None if the model has no slope there."""
    spec, timing = model.spec, model.timing
    a, b, c, d = _linearised(model, state, channels)
    if not all(np.isfinite(matrix).all() for matrix in (a, b, c, d)):
        return []
    reaches = np.isfinite(shortest_path(a != 0, unweighted=True)) if len(a) else np.zeros((0, 0), bool)
    driven, seen, still = reaches @ (b != 0), (c != 0) @ reaches, _STILL / duration

    @cache
    def through(states: tuple[int, ...]) -> tuple[bool, np.ndarray, np.ndarray, list[np.ndarray]]:
        """Whether these states are unstable, times, their steps by channel, and their gains at two low frequencies."""
        part, drive, count = a[np.ix_(states, states)], b[list(states)], len(states)
        rates = np.linalg.eigvals(part).real
        unstable, moving = bool((rates > still).any()), np.abs(rates[np.abs(rates) > still])
        # Lags in series add up, and nothing is gained by following an unstable mode far.
        span = (
            2 / rates.max()
            if unstable
            else (_SETTLED - 2) / moving.min() + 2 * np.sum(1 / moving)
            if len(moving)
            else duration
        )
        seconds = np.linspace(0, min(span, duration), _POINTS)
        step = expm(np.block([[part, drive], [np.zeros((b.shape[1], count + b.shape[1]))]]) * seconds[1])
        run = np.zeros((_POINTS, *drive.shape))
        for row in range(1, _POINTS):
            run[row] = step[:count, :count] @ run[row - 1] + step[:count, count:]
        return unstable, seconds, run, [np.linalg.solve(s * np.eye(count) - part, drive) for s in (still, still / 10)]

    found = []
    for row, output in enumerate(spec.outputs):
        for index, name in enumerate(spec.inputs):
            own = np.flatnonzero(timing.sources == index)
            own = own[(seen[row] @ driven[:, own]) | (d[row, own] != 0)]
            if not len(own):
                continue
            states = np.flatnonzero(seen[row] & driven[:, own].any(axis=1))
            unstable, seconds, run, gains = through(tuple(states.tolist()))
            delays = timing.delays[own] + timing.output_delays[row]
            time = np.unique(np.concatenate([[0], np.nextafter(delays, 0), *(seconds + delay for delay in delays)]))
            curves = run[:, :, own].transpose(2, 0, 1) @ c[row, states] + d[row, own, None]
            values = np.sum([np.interp(time, seconds + at, curve, left=0) for at, curve in zip(delays, curves)], axis=0)
            slow, slower = (float(np.sum(c[row, states] @ gain[:, own] + d[row, own])) for gain in gains)
            # Each integrator makes the gain ten times larger at a tenth of the frequency.
            integrators = round(np.log10(abs(slower / slow))) if slow and slower else 0
            kinds: dict[int, Kind] = {1: "integrates", 2: "accelerates"}
            kind = "unstable" if unstable or integrators > 2 else kinds.get(integrators, "settles")
            gain = slower * (still / 10 * spec.seconds) ** integrators if integrators >= 0 else 0.0
            gain, dead_time = np.nan if kind == "unstable" else gain, float(delays.min()) / spec.seconds
            found.append(Response(name, output, kind, gain, dead_time, time / spec.seconds, values))
    return found


def _linearised(model: Model, state: np.ndarray, channels: np.ndarray) -> list[np.ndarray]:
    """A, B, C and D, with time in seconds."""
    symbols = [ca.SX.sym("x", len(state)), ca.SX.sym("u", len(channels))]
    equations = model.equations(symbols[0], symbols[1])
    slopes = [ca.jacobian(values, by) for values in (equations.rates, equations.outputs) for by in symbols]
    return [matrix.full() for matrix in ca.Function("slopes", symbols, slopes)(state, channels)]
