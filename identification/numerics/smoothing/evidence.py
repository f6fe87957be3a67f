"""Choosing the spreads and noise levels by the evidence: how probable they make the data, over all paths.

In Laplace's approximation, with the weights w and the Jacobian J of the whitened residuals at the best path,

    log evidence = Σ log w - cost / 2 - log det(JᵀJ) / 2 + a constant.

At its maximum, each group of whitened residuals has a sum of squares equal to its degrees of freedom.
`reweighed` scales each standard deviation toward that (MacKay's fixed point).
"""

from dataclasses import replace

import numpy as np

from ..banded import transposed
from .gauss_newton import iterate
from .problem import Estimate, Problem, cost, whitened

# Standard deviations beyond which a measurement loses trust.
_OUTLIER = 3.0
# The update holds near the present path only, so one round changes a level by no more than these factors.
_SPREAD_FACTORS, _NOISE_FACTORS = (0.2, 5), (0.3, 3)
# Of the first spread. A flat profile would otherwise drive it to zero, and the system would turn singular.
_LEAST_SPREAD, _MOST_SPREAD = 1e-4, 1e3
# Degrees of freedom are divided by, and may round to zero or below.
_LEAST_RESOLVED, _LEAST_FREEDOM = 1e-3, 0.5
# With fewer features resolved than this, a spread that still changes has no effect worth waiting for.
_FLAT = 0.3
# Scatter between samples can overstate the noise, so its level may fall this far. A declared level never falls.
_LEAST_NOISE_FACTOR = 0.5


def log_evidence(problem: Problem, estimate: Estimate) -> float:
    residuals = problem.residuals(estimate)
    weights = problem.weights(estimate, residuals)
    proper = weights.local, weights.link, weights.own[problem.grid.first]
    normalisers = sum(np.log(weight[weight > 0]).sum() for weight in proper)
    return float(normalisers - cost(residuals, weights) / 2 - estimate.factors.log_determinant() / 2)


def evidence_curve(problem: Problem, estimate: Estimate) -> dict[float, float]:
    """The log evidence, less its value here, with all weights multiplied by each factor."""
    here, curve = log_evidence(problem, estimate), {1.0: 0.0}
    for factors in ((10**0.5, 10, 100), (10**-0.5, 0.1, 0.01)):
        nearby = estimate
        for factor in factors:
            nearby = iterate(problem, replace(nearby, spread=estimate.spread / np.sqrt(factor)), 2, tolerance=1e-3)
            curve[factor] = log_evidence(problem, nearby) - here
    return dict(sorted(curve.items()))


def profile_sd(estimate: Estimate) -> np.ndarray:
    variances = np.einsum("kii->ki", estimate.factors.covariances()[0]).clip(0)
    return np.sqrt(variances[:, estimate.path.state_count :])


def reweighed(problem: Problem, estimate: Estimate, chosen: np.ndarray, estimate_noise: bool) -> tuple[Estimate, float]:
    """One update of the spreads marked in `chosen`, and of the noise levels. Also their largest relative change."""
    grid, count, chain = problem.grid, problem.state_count, estimate.factors
    residuals = problem.residuals(estimate)
    weights = problem.weights(estimate, residuals)
    local, link, own, _ = whitened(residuals, weights)
    same, following = chain.covariances()
    variance = np.einsum("kii->ki", same)
    if problem.differential:
        kept = problem.retained(estimate)[:-1]
        of_change = kept**2 * variance[:-1] + variance[1:] - 2 * kept * np.einsum("kii->ki", following)
        resolved = ((grid.steps[:-1, None] > 0) - of_change * weights.link**2).sum(axis=0)[count:]
        squares = (link**2).sum(axis=0)[count:]
    else:
        resolved, squares = (1 - variance * weights.own**2).sum(axis=0)[count:], (own**2).sum(axis=0)[count:]
    ratio = np.sqrt(squares / resolved.clip(_LEAST_RESOLVED)).clip(*_SPREAD_FACTORS)
    # Unordered rows cannot tell a profile from noise, so a static model keeps its first, wide, spread.
    spread = (estimate.spread * np.where(chosen & bool(count), ratio, 1)).clip(_LEAST_SPREAD * estimate.first_spread)
    spread = np.where(chosen, np.minimum(spread, _MOST_SPREAD * estimate.first_spread), estimate.spread)
    change = np.abs(np.log(spread / estimate.spread))[resolved > _FLAT].max(initial=0)
    size = np.maximum(estimate.size, np.abs(estimate.path.profile - problem.centre).mean(axis=0))
    estimate = replace(estimate, spread=spread, size=size, resolved=resolved)
    if not (estimate_noise and count):
        return estimate, float(change)
    outputs = len(estimate.noise_factor)
    leverage = np.einsum("kij,kji->ki", chain.local @ same, transposed(chain.local))[:, :outputs]
    freedom = (grid.seen * estimate.trust - leverage).sum(axis=0).clip(_LEAST_FREEDOM)
    factor = estimate.noise_factor * np.sqrt((local[:, :outputs] ** 2).sum(axis=0) / freedom).clip(*_NOISE_FACTORS)
    factor = np.maximum(factor, np.where(grid.sensors.declared | (grid.sensors.relative > 0), 1, _LEAST_NOISE_FACTOR))
    change = max(change, np.abs(np.log(factor / estimate.noise_factor)).max())
    surprise = np.abs(residuals.local[:, :outputs]) / (grid.noise * factor)
    return replace(estimate, noise_factor=factor, trust=1 / np.maximum(surprise / _OUTLIER, 1) ** 2), float(change)
