"""The extended and the unscented Kalman filter. A filter holds no state: it maps a belief to the next.

    x[k] = f(x[k-1], held) + w,  cov w = Q = diag(wander)        y[k] = h(x[k], inputs) + v,  cov v = diag(noise²)

x is the states, then the disturbances; a belief is its mean m and covariance P. Each output is divided by its noise,
so the measurements' covariance is I whatever their units. A missing output drops its row; m is clipped to x's limits.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from .disturbances import DisturbedModel

_FIRST_PASSES = 10  # The first sample can be far from the prior, so its update is relinearised this often.
_SPREAD = np.sqrt(3)  # In standard deviations. Its square is a Gaussian's kurtosis, so fourth moments match.
_LEAST_SPREAD = 0.02  # At a limit there is no room, but a difference still needs a step well above rounding.
TINY = 1e-300  # Stands in for zero in a divisor, a little above the smallest normal float.
_LARGEST_RATIO = 1e9  # Far beyond _SPREAD. It only keeps room / step from overflowing.
_LEAST_EIGENVALUE = 1e-10  # Of a correlation matrix. A direction known exactly gets a large, finite weight.


class Belief(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    window: tuple[Any, ...] = ()  # the moving-horizon estimator's memory


@dataclass(slots=True)
class Sample:
    """One step: `held` acted for `seconds`, and then `outputs` (NaN if missing) were measured at `inputs`."""

    seconds: float
    held: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    noise: np.ndarray  # standard deviations
    wander: np.ndarray  # variance that the step adds to each state and disturbance


class ExtendedFilter:
    """The extended Kalman filter, with Joseph's form of the update, which keeps P positive under rounding.

    predict:  m ← f(m),  P ← F P Fᵀ + Q
    update:   K = P Hᵀ (H P Hᵀ + I)⁻¹,  m ← m + K (y - h(m)),  P ← (I - K H) P (I - K H)ᵀ + K Kᵀ

    F is `transition`, linearised halfway along the step; H = ∂h/∂x is `slopes`; K is `gain`.
    """

    def __init__(self, model: DisturbedModel) -> None:
        self.model = model
        self._identity, self._of_outputs = np.eye(model.size), np.eye(len(model.model.spec.outputs))

    def predict(self, belief: Belief, sample: Sample) -> Belief:
        if not sample.seconds:
            return belief
        mean = self.model.advance(belief.mean, sample.held, sample.seconds)
        transition = self.model.transition((belief.mean + mean) / 2, sample.held, sample.seconds)
        covariance = transition @ belief.covariance @ transition.T + self._identity * sample.wander
        return Belief(mean, covariance, belief.window)

    def update(self, belief: Belief, sample: Sample) -> Belief:
        seen = ~np.isnan(sample.outputs)
        covariance, mean = belief.covariance, belief.mean
        if not seen.any() or not mean.size:
            return belief
        for _ in range(1 if sample.seconds else _FIRST_PASSES):
            outputs, slopes = self.model.outputs(mean, sample.inputs)
            slopes = (slopes / sample.noise[:, None])[seen]
            error = ((sample.outputs - outputs) / sample.noise)[seen] + slopes @ (mean - belief.mean)
            shared = slopes @ covariance
            # LAPACK directly: the usual wrappers cost more than this small solve.
            gain = dgesv(shared @ slopes.T + self._of_outputs[: len(error), : len(error)], shared)[2].T
            mean = self._within_limits(belief.mean + gain @ error)
        kept = self._identity - gain @ slopes
        return Belief(mean, kept @ covariance @ kept.T + gain @ gain.T, belief.window)

    def _within_limits(self, vector: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(vector, self.model.low), self.model.high)


class UnscentedFilter(ExtendedFilter):
    """Sigma points lie √3 standard deviations out (Nørgaard's divided differences), so the covariance stays positive.

    With g for f or h, r a row of the root R (RᵀR = P), s = √3 and g± = g(m ± s r):

        first = (g₊ - g₋) / 2s        bend = (g₊ + g₋ - 2 g(m)) / 2s²        second = √(s² - 1) bend
        mean of g = g(m) + Σ bend     cov g = firstᵀ first + secondᵀ second  cov(x, g) = Rᵀ first

    The gain is K = cov(x, h) (cov h + I)⁻¹.
    A pair that would cross a limit is pulled in on both sides, which keeps it symmetric.
    """

    def predict(self, belief: Belief, sample: Sample) -> Belief:
        if not sample.seconds:
            return belief
        mean, first, second, _ = self._transform(
            belief, lambda point: self.model.advance(point, sample.held, sample.seconds)
        )
        covariance = first.T @ first + second.T @ second + self._identity * sample.wander
        return Belief(self._within_limits(mean), covariance)

    def update(self, belief: Belief, sample: Sample) -> Belief:
        seen = ~np.isnan(sample.outputs)
        if not sample.seconds or not seen.any():
            return super().update(belief, sample)
        noise = sample.noise[seen]
        mean, first, second, root = self._transform(
            belief, lambda point: self.model.outputs(point, sample.inputs)[0][seen] / noise
        )
        unexplained = second.T @ second + np.eye(len(mean))
        gain = np.linalg.solve(first.T @ first + unexplained, first.T @ root).T
        left = root - first @ gain.T
        moved = belief.mean + gain @ (sample.outputs[seen] / noise - mean)
        return Belief(self._within_limits(moved), left.T @ left + gain @ unexplained @ gain.T)

    def _transform(self, belief: Belief, function: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the first and second differences (a row a direction), and the directions themselves."""
        root, centre = square_root(belief.covariance), function(belief.mean)
        room = np.minimum(belief.mean - self.model.low, self.model.high - belief.mean)
        least_step = np.maximum(room.clip(0, _LARGEST_RATIO) * (1 / _LARGEST_RATIO), TINY)
        reach = np.min(np.maximum(room, TINY) / np.maximum(np.abs(root), least_step), axis=1)
        reach = reach.clip(_LEAST_SPREAD, _SPREAD)[:, None]
        ahead, behind = (np.array([function(belief.mean + step) for step in side * reach * root]) for side in (1, -1))
        bend = (ahead + behind - 2 * centre) / 6  # 2s², also for a pair pulled in, whose bend then fades
        return centre + bend.sum(axis=0), (ahead - behind) / (2 * reach), np.sqrt(2) * bend, root


def square_root(covariance: np.ndarray, inverse: bool = False) -> np.ndarray:
    """R with RᵀR the covariance, or its inverse. It copes with a singular one, and with any mix of units."""
    scales = np.sqrt(np.maximum(np.diag(covariance), TINY))
    values, vectors = np.linalg.eigh(covariance / scales / scales[:, None])
    if inverse:
        return vectors.T / np.sqrt(values.clip(_LEAST_EIGENVALUE))[:, None] / scales
    return vectors.T * np.sqrt(values.clip(0))[:, None] * scales
