"""Fitting parameters and closure weights through the simulation, by multiple shooting."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtbtrs

from ..models import ModelFile
from ..models.integration import SINGLE_STEP, Scheme
from .dynamics import Dynamics
from .grid import Grid
from .optimiser import Descent, Prior, correlation_rows
from .smoother import state_magnitudes, state_ranges

_HUBER = 3.0


@dataclass(frozen=True)
class Fit:
    """A complete model and its run over a grid. `forms` lacks the closures that stay at their guesses."""

    forms: Mapping[str, Any]
    codes: np.ndarray
    states: np.ndarray
    scheme: Scheme = SINGLE_STEP
    predicted: np.ndarray | None = None
    code_sd: np.ndarray | None = None

    @property
    def static(self) -> np.ndarray:
        return np.concatenate([self.codes, *(form.weights for form in self.forms.values())])


def segments(grid: Grid, samples: int, most: int) -> np.ndarray:
    """Marks where runs begin: after every `samples` measured rows, or wider apart if that makes over `most`."""
    measured = grid.seen.sum(axis=1) > 0
    samples = max(samples, int(measured.sum()) // most)
    begins = grid.first.copy()
    for rows in grid.rows_of_experiments():
        candidates = rows[measured[rows]]
        begins[candidates[samples : max(len(candidates) - samples // 2, 0) : samples]] = True
    return begins


class Shooting:
    def __init__(self, spec: ModelFile, grid: Grid, start: Fit) -> None:
        self.grid, self.fit = grid, start
        self.dynamics = Dynamics(spec, start.forms, scheme=start.scheme)
        self._none = np.zeros((len(grid), 0))
        self._adapt_scheme()
        self._ranges = state_ranges(self.dynamics, start.states)
        self._precision: np.ndarray | None = None

    def _adapt_scheme(self) -> None:
        self.dynamics.adapt_scheme(self.grid, self.fit.states, self._none, self.fit.static)

    def stable_segments(self) -> np.ndarray:
        """Whole experiments, cut only where an error in the state would grow a thousandfold."""
        states, begins = self.fit.states, self.grid.first.copy()
        after = np.vstack([states[1:], states[-1:]])
        by_state, _ = self.dynamics.sensitivities(self.grid, states, after, self._none, self.fit.static)
        by_state *= self._ranges / self._ranges[:, None]
        growth, since = np.ones(len(self._ranges)), 0
        for row in range(len(self.grid) - 1 if self.dynamics.spec.states else 0):
            growth, since = by_state[row] @ growth, since + 1
            size = np.abs(growth).max()
            if begins[row + 1] or (size > 1e3 and since > len(self.grid) / 100):
                begins[row + 1], growth, since = True, np.ones(len(growth)), 0
            elif size < 1:
                growth = growth / size if size > 1e-12 else np.ones(len(growth))
        return begins

    def tune(self, begins: np.ndarray, used: np.ndarray, rounds: int, starts_only: bool = False) -> Fit:
        """Fit to the measurements on the rows marked in `used`, each output weighted by how well it can be fitted."""
        grid, fit = self.grid, self.fit
        self._begins, self._used, self._starts_only = begins, grid.seen & used[:, None], starts_only
        self._anchors = fit.states[begins]
        prior = self._prior()
        unknowns = np.concatenate([fit.static[: self._free], np.zeros(self._anchors.size)])
        descent = Descent(self._misfit, self._linearise, unknowns, prior)
        self._weight = self._used / grid.sensors.spread
        with np.errstate(all="ignore"):
            self._misfit(unknowns)
        for index in range(rounds):
            self._reweigh()
            gain = descent.run(6, tolerance=0.05)
            if index:
                prior.adapt(descent.unknowns, descent.curvature)
                if gain < 0.3:
                    break
        with np.errstate(all="ignore"):
            self._misfit(descent.unknowns)
        if not starts_only:
            self._precision = prior.precision[: self._free]
        weights = np.split(self._static, np.cumsum([len(fit.codes), *(len(f.weights) for f in fit.forms.values())]))
        forms = {name: replace(form, weights=own) for (name, form), own in zip(fit.forms.items(), weights[1:])}
        code_sd = fit.code_sd if starts_only else np.sqrt(prior.variances(descent.curvature)[: len(fit.codes)].clip(0))
        sane = (
            np.isfinite(self._states).all()
            and (np.abs(self._states) < 100 * state_magnitudes(self.dynamics, fit.states)).all()
        )
        self.fit = Fit(
            forms, weights[0], self._states if sane else fit.states, self.dynamics.scheme, self._predicted, code_sd
        )
        self._adapt_scheme()
        return self.fit

    @property
    def _free(self) -> int:
        return 0 if self._starts_only else len(self.fit.static)

    def _prior(self) -> Prior:
        unknowns, fit, free = self.dynamics.unknowns, self.fit, self._free
        groups = [np.full(len(fit.codes), -1)]
        for index, form in enumerate(fit.forms.values()):
            groups.append(np.where(form.groups < 0, -1, form.groups + 1000 * index))
        group = np.concatenate(groups)
        weights = len(group) - len(fit.codes)
        precision = np.where(group >= 0, 0.5, 0.02)
        precision[: len(fit.codes)] = unknowns.PRIOR_SD**-2
        of_static = (
            np.append(unknowns.guess, np.zeros(weights)),
            precision if self._precision is None else self._precision,
            group,
            np.append(unknowns.low, np.full(weights, -np.inf)),
            np.append(unknowns.high, np.full(weights, np.inf)),
        )
        # Starting states are shifts from the anchors, in ranges; a parameter among them is left nearly free.
        is_state = np.arange(len(self._ranges)) < len(self.dynamics.spec.states)
        room = [(limit - self._anchors) / self._ranges for limit in (unknowns.state_low, unknowns.state_high)]
        of_starts: tuple = (0.0, np.where(is_state, 4.0, self._ranges**2), -1, *room)
        starts = [np.broadcast_to(part, self._anchors.shape).ravel() for part in of_starts]
        return Prior(*(np.concatenate([static[:free], start]) for static, start in zip(of_static, starts)))

    def _misfit(self, unknowns: np.ndarray) -> float:
        free, grid = self._free, self.grid
        self._static = np.concatenate([unknowns[:free], self.fit.static[free:]])
        starts = self._anchors + unknowns[free:].reshape(self._anchors.shape) * self._ranges
        self._states = self.dynamics.run(grid, self._begins, starts, self._static)
        (self._predicted,) = self.dynamics.outputs.rows(self._states, grid.sampled_inputs, self._none, self._static)
        self._errors = np.where(self._used, grid.misfit(self._predicted), 0)
        size = np.abs(self._errors * self._weight)
        capped = np.minimum(size, getattr(self, "_cap", np.inf))
        return float(np.sum(capped * (2 * size - capped)))

    def _reweigh(self) -> None:
        """Errors that last for many rows say less than white noise of the same size, and count for less."""
        grid = self.grid
        self._weight, self._cap = np.zeros(grid.outputs.shape), np.ones(grid.outputs.shape[1])
        for output, used in enumerate(self._used.T):
            if used.any():
                noise, spread = grid.noise[used, output], grid.sensors.spread[output]
                errors = np.nan_to_num(self._errors[used, output], nan=spread).clip(-3 * spread, 3 * spread)
                errors = errors.clip(*np.array([-3, 3]) * np.quantile(np.abs(errors), 0.9))
                sd = np.sqrt(noise**2 + max(np.mean(errors**2 - noise**2), 0))
                sd *= max(np.sqrt(np.mean((errors / sd) ** 2)), 0.01 if len(errors) > 3 * self._free else 0.5)
                lasting = correlation_rows(errors / sd) ** 0.5 if self.dynamics.spec.states else 1.0
                self._weight[used, output], self._cap[output] = 1 / (sd * np.sqrt(lasting)), _HUBER / np.sqrt(lasting)

    def _linearise(self) -> tuple[np.ndarray, np.ndarray]:
        grid, free, count = self.grid, self._free, len(self._ranges)
        _, slopes = self.dynamics.output_slopes.rows(self._states, grid.sampled_inputs, self._none, self._static)
        jacobian = slopes[:, :, :count] @ self._state_sensitivities()
        jacobian[:, :, :free] += slopes[:, :, count : count + free]
        size = np.abs(self._errors * self._weight)
        weight = self._weight * np.sqrt(self._cap / np.maximum(size, self._cap))
        saturated = (grid.outputs >= grid.sensors.high) | (grid.outputs <= grid.sensors.low)
        jacobian *= np.where(saturated & (self._errors == 0), 0, weight)[..., None]
        if not np.isfinite(jacobian.sum()):
            jacobian = np.nan_to_num(jacobian).clip(-1e100, 1e100)
        residuals = self._errors * weight
        total = free + self._anchors.size
        curvature, gradient = np.zeros((total, total)), np.zeros(total)
        edges = np.append(np.flatnonzero(self._begins), len(grid))
        for index, (begin, end) in enumerate(pairwise(edges)):
            block = jacobian[begin:end].reshape(-1, free + count)
            columns = np.append(np.arange(free), free + index * count + np.arange(count))
            curvature[np.ix_(columns, columns)] += block.T @ block
            gradient[columns] += residuals[begin:end].ravel() @ block
        return curvature, gradient

    def _state_sensitivities(self) -> np.ndarray:
        """Of each row's state, by the static unknowns and then by its own segment's start."""
        states, free, (rows, count) = self._states, self._free, self._states.shape
        right = np.zeros((rows, count, free + count))
        if not count:
            return right
        after = np.where(np.append(self._begins[1:], True)[:, None], states, np.roll(states, -1, axis=0))
        by_state, by_static = self.dynamics.sensitivities(self.grid, states, after, self._none, self._static)
        right[1:, :, :free] = by_static[:-1, :, :free]
        right[self._begins] = np.hstack([np.zeros((count, free)), np.diag(self._ranges)])
        by_state[np.append(self._begins[1:], True)] = 0
        # The recursion S[k + 1] = A[k] S[k] + B[k] is one banded triangular solve.
        band = np.zeros((rows, count, 2 * count))
        for column in range(count):
            band[:, column, count - column : 2 * count - column] = -by_state[:, :, column]
        solution, _ = dtbtrs(band.reshape(rows * count, -1).T, right.reshape(rows * count, -1), uplo="L", diag="U")
        return np.ascontiguousarray(solution).reshape(right.shape)
