"""Writes the chosen structures as an ordinary model file, in the logs' units."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ...models import ModelFile
from .naming import unused_name
from .records import Rows, Scale
from .search import Chosen
from .structure import EARLY, LEAST_DAMPING, SHORTEST_LAG, Dynamics, Path, Term
from .toml_text import commented, entry, key, number, quoted, sections, short

# How far `identify` and `retrain` may take a lag or a gain from the draft's, as a factor. A gain keeps its sign.
_LATITUDE = 3.0
_SECTIONS = ("constants", "parameters", "inputs", "algebraics", "states", "outputs", "closures")


@dataclass(frozen=True)
class Response:
    """One way from an input to an output. Times are in the model's unit; an integrator's gain is a rate."""

    output: str
    input: str
    form: str
    gain: float
    gain_sd: float
    lags: tuple[float, ...]
    damping: float | None
    dead_time: float
    lead: float  # the time constant of its zero: negative for an inverse response, and 0 if it has none
    curved: bool


class ModelWriter:
    def __init__(self, spec: ModelFile, rows: Rows, chosen: Mapping[str, Chosen], disturbances: Collection[str]):
        self._spec, self._rows, self._row = spec, rows, rows.seconds / spec.seconds
        self._inputs, self._taken = list(spec.inputs), {*spec.inputs, *spec.outputs}
        self._lines: dict[str, list[str]] = {section: [] for section in _SECTIONS}
        self._points: dict[int, str] = {}
        self.responses: list[Response] = []
        terms = [term for one in chosen.values() for path in one.linear.fit.structure for term in path.terms]
        self.shifted = sorted({term.input for term in terms if term.delay == EARLY})
        for index, name in enumerate(spec.inputs):
            self._input(index, name, name in disturbances, any(term.input == index for term in terms))
        for name, one in chosen.items():
            self._output(name, one)

    def text(self, warnings: list[str]) -> str:
        head = [
            "# Drafted from logs. Fit it with `hybridloop identify`; any part can be replaced with a balance.",
            "# States are deviations, in their output's unit. To refit a dead time, move it to [parameters].",
            *(f"# Warning: {warning}" for warning in warnings),
            f"name = {quoted(self._spec.name)}",
            f"time_unit = {quoted(self._spec.time_unit)}",
        ]
        return "\n".join([*head, *sections(self._lines)]) + "\n"

    def _add(self, section: str, wanted: str, comment: str = "", **fields: object) -> str:
        name = unused_name(wanted, self._taken)
        self._lines[section].append(entry(name, fields, comment))
        return name

    def _constant(self, wanted: str, value: float, comment: str) -> str:
        name = unused_name(wanted, self._taken)
        self._lines["constants"].append(commented(f"{key(name)} = {number(value)}", comment))
        return name

    def _parameter(self, wanted: str, guess: float, ends: tuple[float, float], comment: str, spread: float = 0) -> str:
        low, high = (short(end, spread) for end in sorted(ends))
        return self._add("parameters", wanted, comment, guess=short(guess, spread), min=low, max=high)

    def _input(self, index: int, name: str, disturbance: bool, used: bool) -> None:
        scale, table = self._rows.scales[index], self._spec.inputs[name]
        fields = table.model_dump(exclude_defaults=True)
        spread = scale.high - scale.low
        if used and not disturbance:
            fields = {"min": short(scale.low, spread), "max": short(scale.high, spread)} | fields
            comment = "" if {"min", "max"} <= table.model_fields_set else "the range in the logs"
        else:
            # Readings outside the limits are left out, and what nobody sets may well go further than it has.
            room = 2 * spread or abs(scale.mean) or 1.0
            fields = {"min": short(scale.mean - room, room), "max": short(scale.mean + room, room)} | fields
            comment = "a disturbance; readings outside are refused" if used else "no effect was found"
        if index in self.shifted:
            fields["log_shift"] = table.log_shift - self._row
            comment += "; logged a row late"
        self._lines["inputs"].append(entry(name, fields, comment))
        if used:
            self._points[index] = self._constant(f"{name}_0", short(scale.mean, scale.sd), "operating point")

    def _output(self, name: str, chosen: Chosen) -> None:
        fit, scale = chosen.linear.fit, chosen.fitter.samples.scale
        ends = []
        for index, (path, gains, sds) in enumerate(zip(fit.structure, fit.gains, chosen.fitter.gain_sds(fit))):
            stem = name if len(fit.structure) == 1 else f"{name}_{chr(ord('a') + index)}"
            ends.append(self._path(name, stem, chosen, path, gains, sds))
        level = scale.mean + fit.offset * scale.sd
        if any(path.dynamics.integrates for path in fit.structure):
            offset = self._constant(f"{name}_0", short(level, scale.sd), "operating point")
        else:
            room = (scale.high - scale.low + abs(level - scale.mean)) or abs(level) or 1.0
            limits = level - room, level + room
            offset = self._parameter(f"{name}_0", level, limits, f"{name} at the operating point", room)
        parts = [offset, *ends]
        if chosen.curved:
            comment = "the output seems not to be linear; `identify` leaves this flat unless its own folds agree"
            parts.append(self._curve(name, " + ".join(ends), scale, comment))
        fields = self._spec.outputs[name].model_dump(exclude_defaults=True) | {"equals": " + ".join(parts)}
        self._lines["outputs"].append(entry(name, fields))

    def _path(self, output: str, stem: str, chosen: Chosen, path: Path, gains: np.ndarray, sds: np.ndarray) -> str:
        """Returns the state at its end."""
        dynamics, sd = path.dynamics, chosen.fitter.samples.scale.sd
        per_time = chosen.fitter.ramp * self._row if dynamics.integrates else 1.0
        lags = [self._lag(stem, index, dynamics) for index in range(len(dynamics.lags))]
        drives, kicks, scale = [], [], None
        if path.ridge:
            meaning = "on all the shrunk gains, which are constants: fitted one by one, they would follow chance"
            scale = self._parameter(f"scale_{stem}", 1.0, (1 / _LATITUDE, _LATITUDE), meaning)
        for term, weights, doubts in zip(path.terms, gains, sds):
            source, factor = self._inputs[term.input], sd / self._rows.scales[term.input].sd / per_time
            (gain, kick), (gain_sd, kick_sd) = (weights * factor).tolist(), (doubts * factor).tolist()
            dead_time = (term.delay + (term.input in self.shifted)) * self._row
            signal = self._signal(stem, term, dead_time)
            meaning = f"{'rate' if dynamics.integrates else 'gain'} of {output} for one of {source}"
            name = self._gain(f"K_{stem}_{source}", gain, gain_sd, meaning, scale)
            if term.kick:
                meaning = f"a zero: {'an inverse response' if kick * gain < 0 else 'a quicker start'}"
                zero = self._gain(f"L_{stem}_{source}", kick, kick_sd, meaning, scale)
                name = name if dynamics.kind == "oscillation" else f"({name} - {zero})"
                kicks.append(f"{zero} * {signal}")
            drives.append(f"{name} * {signal}")
            times = tuple(lag * self._row for lag in dynamics.lags) * (dynamics.order if dynamics.kind == "lags" else 1)
            damping = dynamics.damping if dynamics.kind == "oscillation" else None
            lead = kick / gain * times[0] if term.kick else 0.0
            self.responses.append(
                Response(
                    output, source, _form(dynamics), gain, gain_sd, times, damping, dead_time, lead, bool(term.curve)
                )
            )
        states = [unused_name(f"_{stem}_x{index + 1}", self._taken) for index in range(dynamics.order)]
        feeds = [" + ".join(drives), *states[:-1]]
        feeds[1:2] = [" + ".join([feed, *kicks]) for feed in feeds[1:2]]
        if dynamics.kind == "oscillation":
            limits = max(dynamics.damping / _LATITUDE, LEAST_DAMPING / 2), dynamics.damping * _LATITUDE
            zeta = self._parameter(f"zeta_{stem}", dynamics.damping, limits, "damping")
            rates = [f"({feeds[0]} - {states[1]}) / {lags[0]}", f"({feeds[1]} - 2 * {zeta} * {states[1]}) / {lags[0]}"]
        else:
            chain = lags * dynamics.order if dynamics.kind == "lags" else lags
            rates = [f"({feed} - {state}) / {lag}" for feed, state, lag in zip(feeds, states, chain)]
        if dynamics.integrates:
            drift, room = chosen.linear.fit.drift * sd / self._row, float(np.abs(gains[:, 0]).sum()) * sd / per_time
            room = room * _LATITUDE + abs(drift)
            meaning = f"rate of {output} at the operating point"
            name = self._parameter(f"drift_{output}", drift, (drift - room, drift + room), meaning, room / 100)
            rates.append(f"{feeds[-1]} + {name}")
        for index, (state, rate) in enumerate(zip(states, rates)):
            comment = "" if index else _form(dynamics)
            self._lines["states"].append(entry(state, {"rate": rate, "initial": 0}, comment))
        return states[-1]

    def _lag(self, stem: str, index: int, dynamics: Dynamics) -> str:
        lag, wanted = dynamics.lags[index], f"tau{index + 1 if len(dynamics.lags) > 1 else ''}_{stem}"
        if lag < SHORTEST_LAG * 1.01:
            return self._constant(wanted, short(lag * self._row), "faster than the logs can show")
        limits = max(lag / _LATITUDE, SHORTEST_LAG) * self._row, lag * _LATITUDE * self._row
        return self._parameter(wanted, lag * self._row, limits, "time constant")

    def _gain(self, wanted: str, value: float, sd: float, meaning: str, scale: str | None) -> str:
        if scale:
            return f"{scale} * {self._constant(wanted, short(value), f'{meaning}; shrunk; sd {sd:.2g}')}"
        return self._parameter(wanted, value, (value / _LATITUDE, value * _LATITUDE), f"{meaning}; sd {sd:.2g}")

    def _curve(self, stem: str, argument: str, scale: Scale, comment: str) -> str:
        """Limited to the range of what it corrects, or it could trade any constant with the operating point."""
        room = short(scale.high - scale.low)
        return self._add("closures", f"{stem}_curve", comment, inputs=[argument], guess=0, min=-room, max=room)

    def _signal(self, stem: str, term: Term, dead_time: float) -> str:
        source = felt = self._inputs[term.input]
        if dead_time:
            felt = f"delay({source}, {self._constant(f'theta_{stem}_{source}', dead_time, 'dead time')})"
        deviation = f"{felt} - {self._points[term.input]}"
        if not term.curve:
            return f"({deviation})"
        name = self._add("algebraics", f"{stem}_{source}", equals=deviation)
        curve = self._curve(name, name, self._rows.scales[term.input], f"{source} does not act linearly")
        return f"({name} + {curve})"


def _form(dynamics: Dynamics) -> str:
    if dynamics.kind in ("lags", "pair"):
        return "a lag" if dynamics.order == 1 else f"{dynamics.order} lags"
    if dynamics.integrates:
        return "an integrator" if dynamics.order == 1 else "a lag and an integrator"
    return "an oscillation"
