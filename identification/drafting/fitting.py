"""Fits one structure to one output's free run, and finds its error on contiguous parts that are held out.

Gains, the offset and each run's start are solved exactly for given lags and dead times, which Gauss-Newton steps
improve. A fold is held out by one such step from the whole fit, in all of these at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import fft

from ...models.simulation import DEFAULT_WARMUP
from .records import FOLDS, Samples
from .structure import EARLY, LEAST_DAMPING, SHORTEST_LAG, Dynamics, Path, Structure, Term, bends, with_path

# Signals are in standard deviations, so gains, starts and the logarithms of lags are all expected to be about one.
# What the data cannot say stays near that. An offset, a drift and an integrator's start may be anything.
_USUAL, _ANY = 1.0, 1e-4
FLOOR = 0.003**2  # of the output's variance: nothing is gained by fitting closer than this
_SETTLED = 1e-3  # a relative fall of the cost
_NUDGE = 1e-4
_MOST_DAMPING = 0.9  # It then overshoots by 0.15 %; anything calmer is two lags.
_CACHED = 1000  # responses; 48 MB at most


@dataclass(frozen=True)
class Fit:
    structure: Structure
    gains: list[np.ndarray]  # by path: a row a term, of its gain and its kick
    offset: float
    drift: float  # of an integrator, a row
    design: np.ndarray
    precision: np.ndarray
    weights: np.ndarray
    residuals: np.ndarray

    @property
    def variance(self) -> float:
        return float(np.mean(self.residuals**2)) + FLOOR

    @property
    def persistence(self) -> float:
        """The share of an error that the next sample repeats."""
        return max(float(self.residuals[1:] @ self.residuals[:-1]) / len(self.residuals) / self.variance, 0)

    @property
    def independent(self) -> float:
        """How many independent errors its samples are worth."""
        return max(len(self.residuals) * (1 - self.persistence) / (1 + self.persistence), 2 * FOLDS)

    @property
    def noise(self) -> float:
        """The variance that white errors would need to leave the fit as uncertain as these do."""
        return self.variance * len(self.residuals) / self.independent


@dataclass(frozen=True)
class _Knob:
    """A number that is not solved exactly."""

    path: int
    term: int | None
    field: str
    index: int
    value: float
    low: float
    high: float


class Fitter:
    def __init__(self, samples: Samples) -> None:
        self.samples, self.rows = samples, samples.rows
        self.whole_delays = False  # Once set, dead times are no longer fitted.
        self._sizes = [fft.next_fast_len(2 * length, real=True) for length in self.rows.lengths]
        self._time = np.arange(float(max(self.rows.lengths)))
        self._in_run = samples.run == np.unique(samples.run)[:, None]
        # An integrator's gain is counted over the time in which an input typically moves it by one deviation.
        self.ramp = float(np.sqrt(len(self._time)))
        self.response = lru_cache(_CACHED)(self._response)
        self._spectra = lru_cache(_CACHED // 10)(self._spectra_of)

    def _spectra_of(self, source: int, curve: tuple[float, ...]) -> list[tuple[float, np.ndarray]]:
        values = np.concatenate([run[source] for run in self.rows.runs])
        if curve:
            values = values + np.array(curve) @ bends(values)
        runs = np.split(values, np.cumsum(self.rows.lengths)[:-1])
        return [(run[0], fft.rfft(np.diff(run, prepend=run[0]), size)) for run, size in zip(runs, self._sizes)]

    def on_rows(self, dynamics: Dynamics, term: Term, kick: bool = False) -> list[np.ndarray]:
        """By run. Exact for held inputs and any dead time; before a run, its first input has long stood."""
        step, runs = dynamics.step(self._time - term.delay, kick), []
        for (first, spectrum), length, size in zip(
            self._spectra(term.input, term.curve), self.rows.lengths, self._sizes
        ):
            moved = fft.irfft(spectrum * fft.rfft(step[:length], size), size)[:length]
            if dynamics.integrates:
                runs.append((moved + first * (dynamics.lags[0] if kick else self._time[:length])) / self.ramp)
            else:
                runs.append(moved if kick else moved + first)
        return runs

    def _response(self, dynamics: Dynamics, term: Term, kick: bool) -> np.ndarray:
        return self.samples.read(np.concatenate(self.on_rows(dynamics, term, kick)))

    def _columns(self, path: Path) -> Iterator[np.ndarray]:
        for term in path.terms:
            yield from (self.response(path.dynamics, term, kick) for kick in (False, True)[: 1 + term.kick])

    def solved(self, structure: Structure, noise: float) -> Fit:
        at = self.samples.at
        columns = [column for path in structure for column in self._columns(path)]
        count, integrates = len(columns), any(path.dynamics.integrates for path in structure)
        precision = [_USUAL * (path.ridge or 1) for path in structure for _ in self._columns(path)] + [_ANY]
        columns.append(at / len(self._time) if integrates else np.ones_like(at))
        for dynamics in (path.dynamics for path in structure):
            starts = [(dynamics.free(at), _ANY if dynamics.integrates else _USUAL)]
            if dynamics.order > 1:
                starts.append((dynamics.step(at, True) / (self.ramp if dynamics.integrates else 1), _USUAL))
            for start, prior in starts:
                columns += list(self._in_run * start)
                precision += [prior] * len(self._in_run)
        design, priors = np.array(columns), np.array(precision)
        weights = np.linalg.solve(design @ design.T + np.diag(noise * priors), design @ self.samples.values)
        taken = iter(weights.tolist())
        gains = [np.array([(next(taken), next(taken) if t.kick else 0.0) for t in path.terms]) for path in structure]
        offset, drift = (0.0, weights[count] / len(self._time)) if integrates else (weights[count], 0.0)
        return Fit(structure, gains, offset, drift, design, priors, weights, self.samples.values - weights @ design)

    def effect(self, path: Path, gains: np.ndarray) -> np.ndarray:
        weights = [weight for term, row in zip(path.terms, gains) for weight in row[: 1 + term.kick]]
        return np.asarray(np.array(weights) @ np.array(list(self._columns(path))))

    def _knobs(self, structure: Structure) -> Iterator[_Knob]:
        lag_limits = np.log([SHORTEST_LAG, self.rows.longest_lag])
        for p, path in enumerate(structure):
            for index, lag in enumerate(path.dynamics.lags):
                yield _Knob(p, None, "lags", index, np.log(lag), *lag_limits)
            if path.dynamics.kind == "oscillation":
                yield _Knob(p, None, "damping", 0, *np.log([path.dynamics.damping, LEAST_DAMPING, _MOST_DAMPING]))
            for t, term in enumerate(path.terms):
                if term.delay != EARLY and not self.whole_delays:
                    yield _Knob(p, t, "delay", 0, np.log1p(term.delay), 0, np.log1p(self.rows.longest_delay))
                yield from (_Knob(p, t, "curve", i, value, -np.inf, np.inf) for i, value in enumerate(term.curve))

    def slopes(self, fit: Fit) -> np.ndarray:
        """Of the prediction, a row a knob."""
        rows = []
        for knob in self._knobs(fit.structure):
            path, gains = fit.structure[knob.path], fit.gains[knob.path]
            moved = _turned(path, knob, knob.value + _NUDGE)
            rows.append((self.effect(moved, gains) - self.effect(path, gains)) / _NUDGE)
        return np.array(rows).reshape(-1, len(self.samples))

    def fitted(self, structure: Structure, noise: float, steps: int) -> Fit:
        """`noise` is a first guess of the fit's own."""
        fit = self.solved(structure, noise)
        for _ in range(steps if any(self._knobs(structure)) else 0):
            noise = min(noise, fit.noise)
            before, fit = fit, self._improved(fit, noise)
            if _cost(fit, noise) > (1 - _SETTLED) * _cost(before, noise):
                break
        return self.solved(fit.structure, min(noise, fit.noise))

    def _improved(self, fit: Fit, noise: float) -> Fit:
        knobs, slopes = list(self._knobs(fit.structure)), self.slopes(fit)
        pull = slopes @ fit.residuals
        free = [not (k.value <= k.low if up < 0 else k.value >= k.high) for k, up in zip(knobs, pull)]
        knobs, design = [k for k, one in zip(knobs, free) if one], np.vstack([fit.design, slopes[free]])
        count, curvature, gradient = len(fit.design), design @ design.T, design @ fit.residuals
        gradient[:count] -= noise * fit.precision * fit.weights
        for caution in (0.0, 0.03, 1.0):
            damping = noise * _USUAL + caution * curvature.diagonal()[count:]
            step = np.linalg.solve(curvature + np.diag(np.append(noise * fit.precision, damping)), gradient)[count:]
            structure = fit.structure
            for knob, change in zip(knobs, step / np.abs(step).max(initial=1)):
                value = min(max(knob.value + change, knob.low), knob.high)
                structure = with_path(structure, knob.path, _turned(structure[knob.path], knob, value))
            trial = self.solved(structure, noise)
            if _cost(trial, noise) < _cost(fit, noise):
                return trial
        return fit

    def held_out(self, fit: Fit, extra: np.ndarray | None = None) -> np.ndarray:
        """Each sample's error when its fold is held out; NaN if it sets a start. `extra` are further regressors, a row each."""
        samples, noise = self.samples, fit.noise
        design = np.vstack([fit.design, self.slopes(fit), *([] if extra is None else [extra])])
        added = len(design) - len(fit.design)
        priors = noise * np.append(fit.precision, np.full(added, _USUAL))
        curvature = design @ design.T + np.diag(priors)
        gradient = design @ fit.residuals - priors * np.append(fit.weights, np.zeros(added))
        errors, firsts = fit.residuals.copy(), np.searchsorted(samples.run, samples.run)
        sets_start = samples.at < samples.at[firsts] + DEFAULT_WARMUP
        for fold in range(samples.folds[-1] + 1):
            held = (samples.folds == fold) & ~sets_start
            part, residuals = design[:, held], fit.residuals[held]
            errors[held] = residuals - np.linalg.solve(curvature - part @ part.T, gradient - part @ residuals) @ part
        # The inputs set a lag's state in time, but an integrator never forgets, so each stretch gets its own level.
        integrates = any(path.dynamics.integrates for path in fit.structure)
        for stretch, warm_up in samples.stretches:
            if integrates:
                errors[stretch] -= errors[stretch[:warm_up]].mean()
            errors[stretch[:warm_up]] = np.nan
        return errors

    def news(self, fit: Fit, persistence: float) -> float:
        """The least mean square of what each error adds to this share of the one before it."""
        signals = np.vstack([fit.residuals, fit.design, self.slopes(fit)])
        changes = (signals[:, 1:] - persistence * signals[:, :-1])[:, np.diff(self.samples.run) == 0]
        errors, design = changes[0], changes[1:]
        prior = np.mean(errors**2) * _USUAL + FLOOR
        step = np.linalg.solve(design @ design.T + prior * np.eye(len(design)), design @ errors)
        return float(np.mean((errors - step @ design) ** 2)) + FLOOR

    def gain_sds(self, fit: Fit) -> list[np.ndarray]:
        """Laid out like the gains."""
        design = np.vstack([fit.design, self.slopes(fit)])
        priors = np.append(fit.precision, np.full(len(design) - len(fit.design), _USUAL))
        sds = iter(np.sqrt(np.linalg.inv(design @ design.T / fit.noise + np.diag(priors)).diagonal().clip(0)).tolist())
        return [np.array([(next(sds), next(sds) if t.kick else 0.0) for t in path.terms]) for path in fit.structure]


def _cost(fit: Fit, noise: float) -> float:
    return float(fit.residuals @ fit.residuals + noise * fit.precision @ fit.weights**2)


def _turned(path: Path, knob: _Knob, value: float) -> Path:
    def put(values: tuple[float, ...], new: float) -> tuple[float, ...]:
        return (*values[: knob.index], float(new), *values[knob.index + 1 :])

    if knob.term is not None:
        term = path.terms[knob.term]
        if knob.field == "curve":
            return path.with_term(knob.term, replace(term, curve=put(term.curve, value)))
        return path.with_term(knob.term, replace(term, delay=float(np.expm1(value))))
    if knob.field == "lags":
        return replace(path, dynamics=replace(path.dynamics, lags=put(path.dynamics.lags, np.exp(value))))
    return replace(path, dynamics=replace(path.dynamics, damping=float(np.exp(value))))
