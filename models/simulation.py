"""Free runs of a model."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ..common.errors import InputError
from .equations import entries
from .functions import Evaluator
from .integration import IntegrationError, Integrator
from .model import Model
from .model_file import limits_of
from .run_warnings import run_warnings, time_base_warnings
from .series import Experiment, Series
from .timeline import Timeline, timeline_of

DEFAULT_WARMUP = 10


class Simulation:
    """A model ready to run. `held` is its channels, followed by the offsets of the names in `adjustable`."""

    def __init__(self, model: Model, adjustable: Sequence[str] = ()) -> None:
        self.model, spec = model, model.spec
        state, inputs = ca.SX.sym("x", len(spec.states)), ca.SX.sym("u", len(spec.channels))
        offsets = ca.SX.sym("offsets", len(adjustable))
        equations = model.equations(state, inputs, dict(zip(adjustable, entries(offsets))))
        held = ca.vertcat(inputs, offsets)
        self.advance = Integrator(spec, state, held, equations.rates).advance
        self.outputs = Evaluator([state, held], [equations.outputs])
        self.reported = Evaluator([state, held], [equations.pick(spec.reported)])

    def run(
        self, start: np.ndarray, seconds: np.ndarray, held: np.ndarray, logged: np.ndarray | None = None
    ) -> np.ndarray:
        """`logged` are the rows that the log has, if it has fewer."""
        states = np.empty((len(seconds), len(start)))
        states[0] = start
        for row, duration in enumerate(np.diff(seconds)):
            try:
                states[row + 1] = self.advance(states[row], held[row], duration)
            except IntegrationError as error:
                number = row + 1 if logged is None else np.searchsorted(logged, row, "right")
                raise IntegrationError(f"After row {number} of the log, {error}") from None
        return states


class Predictor:
    """Free runs that start where a log's first rows say. Those rows also set parameters that vary by experiment."""

    def __init__(self, model: Model, warns: bool = False) -> None:
        self._model, self._warns = model, warns
        self._simulation = Simulation(model, model.spec.varying)

    def __call__(self, experiment: Experiment, warmup: int = DEFAULT_WARMUP, rows: slice = slice(None)) -> Series:
        """Over some `rows`, if not all. Inputs from before them still act in them if they have a dead time."""
        if warmup < 0:
            raise InputError(f"--warmup is {warmup}; it counts rows, so give 0 or more.")
        model, spec = self._model, self._model.spec
        timeline = timeline_of(experiment, model.timing, rows)
        at_start = experiment.begun + timeline.seconds[0] == 0
        start = self._fit_start(timeline, timeline.placed(experiment.outputs[rows][:warmup]), at_start)
        states, held = self._run(start, timeline, len(timeline.seconds))
        (values,) = self._simulation.reported.rows(states, held)
        columns = dict(zip(spec.reported, values[timeline.rows].T))
        columns |= zip(spec.outputs, timeline.readings(values[:, list(map(spec.reported.index, spec.outputs))]).T)
        offsets = dict(zip(spec.varying, held[timeline.rows, len(spec.channels) :].T))
        notes = []
        if self._warns:
            notes += time_base_warnings(model, experiment)
            notes += run_warnings(model, states[timeline.rows], timeline.channels[timeline.rows], offsets)
        return Series(experiment.time[rows], columns, experiment.utc, notes)

    def _run(self, start: np.ndarray, timeline: Timeline, rows: int) -> tuple[np.ndarray, np.ndarray]:
        size = len(self._model.spec.states)
        held = np.hstack([timeline.channels[:rows], np.tile(start[size:], (rows, 1))])
        return self._simulation.run(start[:size], timeline.seconds[:rows], held, timeline.rows), held

    def _fit_start(self, timeline: Timeline, measured: np.ndarray, at_start: bool) -> np.ndarray:
        from scipy.optimize import least_squares  # Slow to import, and the running service never needs it.

        model, spec = self._model, self._model.spec
        sizes = np.fmax.reduce(np.abs(measured), axis=0, initial=0)
        centre, covariance = model.joint_prior(at_start, model.sizes_at(timeline.channels[0], sizes))
        scales, size = np.sqrt(np.diag(covariance)), len(spec.states)
        free = np.flatnonzero(scales)
        if not np.isfinite(measured).any() or not free.size:
            return centre
        measured = measured[: np.flatnonzero(np.isfinite(measured).any(axis=1))[-1] + 1]
        seen, scales = np.isfinite(measured), scales[free]
        correlation = covariance[np.ix_(free, free)] / np.outer(scales, scales)
        whiten = np.linalg.inv(np.linalg.cholesky(correlation + 1e-10 * np.eye(len(free))))
        declared = np.isin(
            free, [i for i, s in enumerate(spec.states.values()) if at_start and s.initial_sd is not None]
        )
        if not sizes.all():
            # Readings of zero have no size, so they take that of what the uncertain start could make of them.
            held = np.append(timeline.channels[0], centre[size:])
            starts = centre[:size] + np.sqrt(covariance * np.eye(len(centre)))[:, :size]
            sizes = np.where(sizes > 0, sizes, np.fmax.reduce(np.abs(self._simulation.outputs.rows(starts, held)[0])))
        floor = np.array([model.noise.get(name, 1e-3 * top or np.inf) for name, top in zip(spec.outputs, sizes)])
        noise = np.hypot(floor, measured * [output.relative_noise for output in spec.outputs.values()])
        # After the first sample the model's own error counts too, or a hidden state would be bent to hide it.
        held_out = np.array([model.scores.get("validation_rmse", {}).get(name, 0.0) for name in spec.outputs])
        first = int(seen.any(axis=1).argmax()) + 1
        noise[first:] = np.maximum(noise[first:], held_out)
        sensor_range = limits_of(spec.outputs)
        limits = np.full((2, len(centre)), [[-np.inf], [np.inf]])
        limits[:, :size] = limits_of(spec.states)

        def start_of(shift: np.ndarray) -> np.ndarray:
            start = centre.copy()
            start[free] += scales * shift
            return start

        def residuals(shift: np.ndarray, rows: int, slack: float) -> np.ndarray:
            try:
                (outputs,) = self._simulation.outputs.rows(*self._run(start_of(shift), timeline, rows))
            except IntegrationError:
                outputs = np.full_like(measured[:rows], np.nan)
            misfit = (np.clip(outputs, *sensor_range) - measured[:rows]) / noise[:rows]
            misfit = np.nan_to_num(misfit[seen[:rows]], nan=1e8, posinf=1e8, neginf=-1e8)
            return np.concatenate([misfit, whiten @ shift / np.where(declared, 1, slack)])

        shift, bounds = np.zeros(len(free)), tuple((limits - centre)[:, free] / scales)
        # The first measured row alone brings the start close enough for the run over all rows to be sane.
        for slack, rows in ((100.0, first), (0.0, len(measured))):
            # A start far from the training runs' is believed: the prior is widened until it is plausible.
            slack = slack or max(float(np.abs(whiten @ shift).max()) / 1.5, 1.0)
            shift = least_squares(residuals, shift, bounds=bounds, method="dogbox", args=(rows, slack), max_nfev=60).x
        return start_of(shift)


def predict(model: Model, experiment: Experiment, warmup: int = DEFAULT_WARMUP) -> Series:
    """A free run. Only the outputs of the first `warmup` rows are used, to set the initial state.

    The result's notes warn of values that are not finite, and of closures outside their training range.
    """
    return Predictor(model, warns=True)(experiment, warmup)
