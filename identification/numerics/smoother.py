"""Step 1's solver: the most probable states and closure profiles, by Gauss-Newton on a banded system."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...models import HybridloopError
from ...models.model import state_scales
from .banded import Chain, transposed
from .dynamics import Dynamics
from .grid import Grid

Regulariser = Literal["differential-l2", "differential-l1", "absolute-l2", "absolute-l1"]
Shape = Literal["linear", "constant"]

# The balances may be off by this share of a state's range over a whole experiment.
_TIGHT = 1e-3
_OUTLIER = 3.0


@dataclass(frozen=True)
class Path:
    """One row a grid row: the states, then the profiles. `static` is shared by all rows."""

    rows: np.ndarray
    static: np.ndarray


class Smoother:
    """`spread` is each profile's prior standard deviation: of its change over one second for the differential
    regularisers, of its value for the absolute ones. The papers' weight is 1 / spread².
    """

    def __init__(
        self,
        dynamics: Dynamics,
        grid: Grid,
        static: np.ndarray,
        regulariser: Regulariser = "differential-l2",
        shape: Shape = "linear",
        states: np.ndarray | None = None,
        fit_parameters: bool = False,
        levels: np.ndarray | None = None,
    ) -> None:
        self.dynamics, self.grid = dynamics, grid
        spec, unknowns = dynamics.spec, dynamics.unknowns
        self._count = len(unknowns.state_guess)
        self._differential = regulariser.startswith("differential") and bool(spec.states)
        self._wants_l1, self._l1 = regulariser.endswith("l1"), False
        self._lead = 0.5 if shape == "linear" else 0.0
        self._centre = np.array([table.start for table in spec.closures.values()])
        bounds = np.array([table.bounds for table in spec.closures.values()])
        self._low, self._high = (
            np.append(unknowns.state_low, bounds[:, 0]),
            np.append(unknowns.state_high, bounds[:, 1]),
        )
        self.fit_parameters = fit_parameters
        self._start = unknowns.state_guess
        profile = np.tile(self._centre if levels is None else levels, (len(grid), 1))
        states = invert_outputs(dynamics, grid, profile, static) if states is None else states
        self.path = Path(np.hstack([states, profile]), static)
        self.noise_factor = np.ones(len(spec.outputs))
        self.trust = np.ones(grid.outputs.shape)
        self.resolved = np.full(
            len(dynamics.profiles), np.inf
        )  # how many of each profile's features the data determine
        self._looseness = 1.0
        self._evaluated: tuple = (None, [])
        self.fading_time = np.inf  # if finite, the profiles fall back toward their guesses, as corrections do
        self._rescale()
        self.size = self._profile_sizes()
        self.spread = self.size / np.sqrt(grid.duration / 5) if self._differential else self.size.copy()
        self._first_spread = self.spread.copy()

    @property
    def _fitted(self) -> int:
        return len(self.dynamics.unknowns.shared) * self.fit_parameters

    @property
    def states(self) -> np.ndarray:
        return self.path.rows[:, : self._count]

    @property
    def profile(self) -> np.ndarray:
        return self.path.rows[:, self._count :]

    def predicted(self) -> np.ndarray:
        return self.dynamics.outputs.rows(self.states, self.grid.sampled_inputs, self.profile, self.path.static)[0]

    def solve(self, chosen: np.ndarray, estimate_noise: bool = True, stages: tuple[float, ...] = (0.3, 0.02)) -> None:
        """Fit, and choose the spreads marked in `chosen` by maximising the marginal likelihood."""
        # Loose balances first: the states go to the measurements, and the profiles then take up the slack.
        for self._looseness in stages if chosen.any() else (10 * _TIGHT,):
            self.iterate(self._affordable(5) if chosen.any() else 1, tolerance=0.02)
            self._rescale()
            self.dynamics.adapt_scheme(self.grid, self.states, self.profile, self.path.static)
        self.refine(chosen, estimate_noise)

    def solve_fading(self) -> None:
        """For profiles that are corrections: they fade, over a time that the evidence chooses too."""
        grid, chosen, best = self.grid, np.ones(len(self.spread), bool), (-np.inf, vars(self))
        step = float(np.median(grid.steps[grid.steps > 0]))
        for index, lasting in enumerate(np.geomspace(3 * step, max(grid.duration, 9 * step), 4)):
            self.fading_time = float(lasting)
            (self.refine if index else self.solve)(chosen)
            # A slower fading must earn its place clearly, since it lets confounded profiles wander far.
            if not (evidence := self.log_evidence()) > best[0] + 2 + 0.02 * grid.seen.sum():
                break
            best = evidence, dict(vars(self))
        vars(self).update(best[1])

    def _affordable(self, least: int) -> int:
        """Iterations in a row: a small problem gets many, since it is cheap and often the more nonlinear."""
        return int(np.clip(4e6 / self.dynamics.work(len(self.grid)), least, 25))

    def evidence_curve(self) -> dict[float, float]:
        """The log evidence, less its value here, with all weights multiplied by each factor."""
        kept, here, curve = dict(vars(self)), self.log_evidence(), {1.0: 0.0}
        for factors in ((10**0.5, 10, 100), (10**-0.5, 0.1, 0.01)):
            for factor in factors:
                self.spread = kept["spread"] / np.sqrt(factor)
                self.iterate(2, tolerance=1e-3)
                curve[factor] = self.log_evidence() - here
            vars(self).update(kept)
        return dict(sorted(curve.items()))

    def balances_hold(self) -> bool:
        raw = self._residuals_now()
        return bool(np.mean((raw[1] * self._weights(raw)[1])[:, : self._count] ** 2) < 3) if self._count else True

    def refine(self, chosen: np.ndarray, estimate_noise: bool = True) -> None:
        """As `solve`, from a path that is already close."""
        self._looseness = _TIGHT
        patience = self._affordable(2)
        weighing = chosen.any() or estimate_noise
        for index in range(25 if weighing else 0):
            self.iterate(patience, tolerance=1e-3)
            # Noise levels wait for the profiles, or a poor start would pass for noise and stay.
            settled = index >= 4 or not chosen.any()
            if self._reweigh(chosen, estimate_noise and settled) < 0.03 and settled:
                break
        self._l1 = self._wants_l1
        self.iterate(60 if self._l1 else 15, tolerance=1e-5 if self._l1 else 1e-4, hasty=not (weighing or self._l1))

    def log_evidence(self) -> float:
        """Up to a constant, in Laplace's approximation."""
        raw = self._residuals_now()
        weights = self._weights(raw)
        normalisers = sum(np.log(weight[weight > 0]).sum() for weight in (*weights[:2], weights[2][self.grid.first]))
        return float(normalisers - self._cost(raw, weights) / 2 - self._chain.log_determinant() / 2)

    def variances(self) -> np.ndarray:
        return np.einsum("kii->ki", self._chain.covariances()[0]).clip(0)

    def iterate(self, limit: int, tolerance: float, hasty: bool = False) -> None:
        """A `hasty` run also ends on a step that lands where the linearisation promised.

        That leaves the factors a step behind the path, which is too stale for comparing evidence.
        """
        for _ in range(limit):
            before, after, promised = self._gauss_newton()
            if before - after <= tolerance * before or (hasty and abs(after - promised) <= tolerance * after):
                break

    def _gauss_newton(self) -> tuple[float, float, float]:
        """The cost before and after one step, and the least cost of the linearised problem."""
        path, unknowns, fitted = self.path, self.dynamics.unknowns, self._fitted
        raw = self._residuals_now()
        weights = self._weights(raw)
        before = self._cost(raw, weights)
        if not np.isfinite(before):
            raise HybridloopError(_undefined(self.dynamics, self.grid, self.states, self.profile, path.static))
        self._chain = chain = self._linearise(raw, weights)
        codes = path.static[:fitted]
        room = np.maximum(unknowns.low[:fitted] - codes, -1), np.minimum(unknowns.high[:fitted] - codes, 1)
        step, shift = self._step_within_limits(self._whitened(raw, weights), room)
        promised = before - chain.gain

        def moved(rows: np.ndarray, codes: np.ndarray) -> tuple[Path, list[np.ndarray], float]:
            static = path.static.copy()
            static[:fitted] = np.clip(static[:fitted] + codes, unknowns.low[:fitted], unknowns.high[:fitted])
            trial = replace(path, rows=np.clip(path.rows + rows, self._low, self._high), static=static)
            residuals = self._raw_residuals(trial)
            return trial, residuals, self._cost(residuals, weights)

        for share in (1, 0.5, 0.2, 0.05, 0.01):
            trial, residuals, after = moved(share * step, share * shift)
            if before <= after < np.inf:
                # Curvature breaks the tight balances; mending them with the same factors often saves the step.
                mend, mend_shift = chain.step(self._whitened(residuals, weights), room)
                trial, residuals, after = moved((2 * share - 1) * step + mend, (2 * share - 1) * shift + mend_shift)
            if after < before:
                self.path, self._evaluated = (
                    trial,
                    (trial, self.dynamics.scheme, self.fading_time, self._fitted, residuals),
                )
                return before, after, promised
        return before, before, promised

    @property
    def _kept(self) -> np.ndarray:
        return np.exp(-self.grid.steps / self.fading_time)[:, None]

    def _held_profile(self, profile: np.ndarray) -> np.ndarray:
        return profile + self._lead * np.diff(profile, axis=0, append=profile[-1:]) * (self.grid.steps > 0)[:, None]

    def _residuals_now(self) -> list[np.ndarray]:
        path, *settings, residuals = self._evaluated
        if path is self.path and settings == [self.dynamics.scheme, self.fading_time, self._fitted]:
            return residuals
        return self._raw_residuals(self.path)

    def _raw_residuals(self, path: Path) -> list[np.ndarray]:
        dynamics, grid = self.dynamics, self.grid
        states, profile = path.rows[:, : self._count], path.rows[:, self._count :]
        local = grid.misfit(dynamics.outputs.rows(states, grid.sampled_inputs, profile, path.static)[0])
        if dynamics.spec.constraints:
            violations, _ = dynamics.violation_slopes.rows(states, grid.sampled_inputs, profile, path.static)
            local = np.hstack([local, violations.clip(0)])
        (after,) = dynamics.step.rows(
            states, grid.inputs, self._held_profile(profile), path.static, grid.steps[:, None]
        )
        link = path.rows[1:] - np.hstack([after, self._centre + (profile - self._centre) * self._kept])[:-1]
        own = path.rows - np.append(self._start, self._centre)
        return [local, link, own, (path.static[: self._fitted] - dynamics.unknowns.guess[: self._fitted])]

    def _weights(self, raw: list[np.ndarray]) -> list[np.ndarray]:
        grid, count = self.grid, self._count
        local = grid.seen * np.sqrt(self.trust) / (grid.noise * self.noise_factor)
        local = np.hstack([local, np.tile(1e3 / self._violation_scale, (len(grid), 1))])
        steps = grid.steps[:-1, None]
        root_rate = np.where(steps > 0, 1 / np.sqrt(np.where(steps > 0, steps, 1)), 0)
        looseness = np.where(np.arange(count) < len(self.dynamics.spec.states), self._looseness, _TIGHT / 3)
        balance = np.sqrt(grid.duration) / (looseness * self._ranges)
        link = root_rate * np.append(balance, self._differential / self.spread)
        if self._lead and not self._differential:
            # A zigzag has no effect on a linear profile's means, so something must hold it down.
            link[:, count:] = (steps > 0) / (0.1 * self.spread)
        # Under a differential regulariser, one weak vote for its guess in each experiment settles what is confounded.
        shrink = np.sqrt(grid.first.mean()) / self.size if self._differential else 1 / self.spread
        own = np.hstack([(grid.first[:, None] + 1e-3) / (2 * self._magnitudes), np.tile(shrink, (len(grid), 1))])
        pull = self.dynamics.unknowns.pull_of_initial(self.states[grid.first], self._ranges)
        own[grid.first, :count] = np.maximum(own[grid.first, :count], pull)
        if np.isfinite(self.fading_time):
            link[:, count:] = (
                root_rate * np.sqrt(2 * steps / self.fading_time / (1 - self._kept[:-1] ** 2 + 1e-300)) / self.spread
            )
            own[:, count:] = grid.first[:, None] / (self.spread * np.sqrt(self.fading_time / 2))
        if self._l1:
            # Reweighting turns the square into the absolute value of a Laplace prior with the same variance.
            penalised, values = (link, raw[1]) if self._differential else (own, raw[2])
            penalised[:, count:] *= (2 / (np.square(penalised * values)[:, count:] + 1e-6)) ** 0.25
        return [local, link, own, np.full(self._fitted, 1 / self.dynamics.unknowns.PRIOR_SD)]

    @staticmethod
    def _whitened(raw: list[np.ndarray], weights: list[np.ndarray]) -> list[np.ndarray]:
        return [values * weight for values, weight in zip(raw, weights)]

    def _cost(self, raw: list[np.ndarray], weights: list[np.ndarray]) -> float:
        with np.errstate(all="ignore"):
            return float(
                np.nan_to_num(sum(np.vdot(r, r) for r in self._whitened(raw, weights)), nan=np.inf, posinf=np.inf)
            )

    def _linearise(self, raw: list[np.ndarray], weights: list[np.ndarray]) -> Chain:
        dynamics, grid, count = self.dynamics, self.grid, self._count
        size, fitted, static = self.path.rows.shape[1], self._fitted, self.path.static
        arguments = self.states, grid.sampled_inputs, self.profile, static
        local = dynamics.output_slopes.rows(*arguments)[1]
        if dynamics.spec.constraints:
            violations, slopes = dynamics.violation_slopes.rows(*arguments)
            local = np.concatenate([local, slopes * (violations > 0)[..., None]], axis=1)
        local = np.nan_to_num(local[:, :, : size + fitted]) * weights[0][..., None]
        after = np.vstack([self.states[1:] - raw[1][:, :count], self.states[-1:]])
        by_state, by_rest = dynamics.sensitivities(grid, self.states, after, self._held_profile(self.profile), static)
        by_profile = by_rest[:-1, :, : size - count]
        link = weights[1][..., None]
        ahead, behind = np.zeros((2, len(grid) - 1, size, size))
        np.einsum("kii->ki", ahead)[:] = weights[1]
        np.einsum("kii->ki", behind)[:, count:] = -weights[1][:, count:] * self._kept[:-1]
        behind[:, :count, :count] = -link[:, :count] * by_state[:-1]
        behind[:, :count, count:] = (self._lead - 1) * link[:, :count] * by_profile
        ahead[:, :count, count:] = -self._lead * link[:, :count] * by_profile
        shared = np.zeros((len(grid) - 1, size, fitted))
        shared[:, :count] = -by_rest[:-1, :, size - count : size - count + fitted]
        return Chain(local[..., :size], local[..., size:], behind, ahead, shared * link, *weights[2:])

    def _step_within_limits(
        self, residuals: list[np.ndarray], room: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """An unknown that is pushed against its limit, or would cross it, is held there while the rest are solved for."""
        below, above = self._low - self.path.rows, self._high - self.path.rows
        held, towards = (below >= 0) | (above <= 0), np.zeros(below.shape)
        if held.any():
            gradient = self._chain.gradient(residuals)
            held = ((below >= 0) & (gradient > 0)) | ((above <= 0) & (gradient < 0))
        for _ in range(4):
            self._factorise(1e3 * held)
            step, shift = self._chain.step(residuals, room, towards)
            crossing = ~held & ((step < below) | (step > above))
            if not crossing.any():
                break
            held, towards = held | crossing, np.where(crossing, np.clip(step, below, above), towards)
        return step, shift

    def _factorise(self, stiffness: np.ndarray) -> None:
        for damping in (0, 1e-11, 1e-8, 1e-5):
            with suppress(np.linalg.LinAlgError):
                return self._chain.factorise(stiffness + damping)
        raise HybridloopError("The profiles cannot be estimated: the problem is singular. Check units and guesses.")

    def _reweigh(self, chosen: np.ndarray, estimate_noise: bool) -> float:
        """MacKay's fixed-point update of the spreads and noise levels. Returns their largest relative change."""
        grid, count, chain = self.grid, self._count, self._chain
        raw = self._residuals_now()
        weights = self._weights(raw)
        local, link, own, _ = self._whitened(raw, weights)
        same, following = chain.covariances()
        variance = np.einsum("kii->ki", same)
        if self._differential:
            kept = self._kept[:-1]
            unresolved = (
                kept**2 * variance[:-1] + variance[1:] - 2 * kept * np.einsum("kii->ki", following)
            ) * weights[1] ** 2
            resolved, squares = ((grid.steps[:-1, None] > 0) - unresolved).sum(axis=0), (link**2).sum(axis=0)
        else:
            resolved, squares = (1 - variance * weights[2] ** 2).sum(axis=0), (own**2).sum(axis=0)
        self.resolved = resolved[count:]
        ratio = np.sqrt(squares[count:] / resolved[count:].clip(1e-3)).clip(0.2, 5)
        # Unordered rows cannot tell a profile from noise, so a static model keeps its first, wide, spread.
        spread = (self.spread * np.where(chosen & bool(count), ratio, 1)).clip(1e-4 * self._first_spread)
        spread = np.where(chosen, np.minimum(spread, 1e3 * self._first_spread), self.spread)
        change = np.abs(np.log(spread / self.spread))[resolved[count:] > 0.3].max(initial=0)
        self.spread, self.size = spread, np.maximum(self.size, np.abs(self.profile - self._centre).mean(axis=0))
        outputs = len(self.noise_factor)
        if estimate_noise and count:
            leverage = np.einsum("kij,kji->ki", chain.local @ same, transposed(chain.local))[:, :outputs]
            freedom = (grid.seen * self.trust - leverage).sum(axis=0).clip(0.5)
            factor = self.noise_factor * np.sqrt((local[:, :outputs] ** 2).sum(axis=0) / freedom).clip(0.3, 3)
            factor = np.maximum(factor, np.where(grid.sensors.declared | (grid.sensors.relative > 0), 1, 0.5))
            change = max(change, np.abs(np.log(factor / self.noise_factor)).max())
            self.noise_factor = factor
            surprise = np.abs(raw[0][:, :outputs]) / (grid.noise * factor)
            self.trust = 1 / np.maximum(surprise / _OUTLIER, 1) ** 2
        return float(change)

    def _rescale(self) -> None:
        self._magnitudes = state_magnitudes(self.dynamics, self.states)
        self._ranges = state_ranges(self.dynamics, self.states)
        arguments = self.states, self.grid.sampled_inputs, self.profile, self.path.static
        typical = np.abs(self.dynamics.violation_slopes.rows(*arguments)[0]).mean(axis=0)
        self._violation_scale = np.where(typical > 0, typical, 1)

    def _profile_sizes(self) -> np.ndarray:
        """A value of each profile that would move a state, or an output, over its range in a twentieth of a run."""
        grid, columns = self.grid, slice(self._count, self.path.rows.shape[1])
        rows = slice(None, None, len(grid) // 500 + 1)
        arguments = self.states[rows], grid.inputs[rows], self.profile[rows], self.path.static
        on_rates, on_outputs = (
            np.sqrt(np.mean(np.nan_to_num(slopes.rows(*arguments)[1][:, :, columns]) ** 2, axis=0))
            for slopes in (self.dynamics.rate_slopes, self.dynamics.output_slopes)
        )
        effects = np.vstack(
            [on_rates * grid.duration / 20 / self._ranges[:, None], on_outputs / 10 / grid.sensors.spread[:, None]]
        )
        strongest = effects.max(axis=0)
        return np.minimum(1 / np.where(strongest > 0, strongest, 1), (self._high - self._low)[columns])


def state_magnitudes(dynamics: Dynamics, states: np.ndarray) -> np.ndarray:
    count = len(dynamics.spec.states)
    largest = np.abs(states).max(axis=0)[:count]
    varying = np.full(states.shape[1] - count, dynamics.unknowns.PRIOR_SD / 2)
    return np.append(np.maximum(state_scales(dynamics.spec, largest), largest), varying)


def state_ranges(dynamics: Dynamics, states: np.ndarray) -> np.ndarray:
    """How far each state moves; for one that has not been seen to move, a share of its magnitude."""
    moved = np.ptp(states, axis=0)
    magnitudes = state_magnitudes(dynamics, states)
    return np.where(moved > 1e-6 * magnitudes, np.maximum(moved, 1e-3 * magnitudes), 0.1 * magnitudes)


def invert_outputs(dynamics: Dynamics, grid: Grid, profile: np.ndarray, static: np.ndarray) -> np.ndarray:
    """A first guess of the states: the smallest change to their initial values that explains each row's outputs."""
    unknowns, count = dynamics.unknowns, len(dynamics.spec.states)
    states = np.tile(unknowns.state_guess, (len(grid), 1))
    filled = np.full_like(grid.outputs, np.nan)
    for rows in grid.rows_of_experiments():
        for output, seen in enumerate(grid.seen[rows].T):
            if seen.any():
                filled[rows, output] = np.interp(
                    grid.seconds[rows], grid.seconds[rows][seen], grid.outputs[rows[seen], output]
                )
    weight = np.isfinite(filled) / grid.sensors.spread
    for _ in range(8 if count else 0):
        scales = state_magnitudes(dynamics, states)[:count]
        outputs, slopes = dynamics.output_slopes.rows(states, grid.sampled_inputs, profile, static)
        error = np.nan_to_num(filled - outputs) * weight
        if np.abs(error).max(initial=0) < 1e-4:
            break
        slopes = np.nan_to_num(slopes[:, :, :count]) * scales * weight[..., None]
        curvature = transposed(slopes) @ slopes
        curvature += np.eye(count) * (1e-8 * np.einsum("kii->ki", curvature)[:, None] + 1e-14)
        step = np.linalg.solve(curvature, transposed(slopes) @ error[..., None])[..., 0]
        states[:, :count] += step * scales
        states = np.clip(states, unknowns.state_low, unknowns.state_high)
        if np.abs(step).max() < 1e-4:
            break
    return states


def _undefined(dynamics: Dynamics, grid: Grid, states: np.ndarray, profile: np.ndarray, static: np.ndarray) -> str:
    rates, _ = dynamics.rate_slopes.rows(states, grid.inputs, profile, static)
    (outputs,) = dynamics.outputs.rows(states, grid.sampled_inputs, profile, static)
    names = [*dynamics.spec.states, *dynamics.unknowns.varying, *dynamics.spec.outputs]
    broken = [name for name, values in zip(names, np.hstack([rates, outputs]).T) if not np.isfinite(values).all()]
    return (
        f"{dynamics.spec.path}: the model is not finite along the data ({', '.join(broken) or 'it runs away'}). "
        "Look for a division by zero or a logarithm of zero, and give states a `min` and `initial`, and closures "
        "and parameters a `guess`, that avoid it."
    )
