"""How wrong a finished model is, in the form that estimators need: a fading error on each closure and each rate."""

import numpy as np

from ...models import ModelFile
from ...models.model import ModelError
from ..numerics.dynamics import Dynamics
from ..numerics.optimiser import correlation_rows
from ..steps.step4_fine_tuning import Tuned

# Before the data speak, a rate is suspected this much less than a closure.
_TRUST_IN_BALANCES = 0.05


def error_levels(spec: ModelFile, tuned: Tuned) -> dict[str, ModelError]:
    """Sized so that the errors would make free runs stray just as far as the held-out runs did.

    Fitting them sample by sample instead would let ripple on a sensor pass for a large error in a closure, and a
    filter would then throw its hidden states about.
    """
    grid, fit = tuned.grid, tuned.fit
    if not spec.states:
        return {}
    measured, count = grid.seen.any(axis=0), grid.seen.sum(axis=0).clip(1)
    errors = np.nan_to_num(grid.misfit(tuned.held_out[tuned.chosen]) / grid.sensors.spread, nan=1).clip(-2, 2)
    noise = (grid.seen * (grid.noise / grid.sensors.spread) ** 2).sum(axis=0) / count
    # Even a perfect structure is uncertain by what the noise leaves open of its fitted values.
    strayed = np.maximum((errors**2).sum(axis=0) / count - noise, noise * (len(fit.static) + 4) / count.sum())[measured]
    lasting = [
        correlation_rows(e[seen]) * grid.steps.sum() / seen.sum()
        for e, seen in zip(errors.T, grid.seen.T)
        if seen.any()
    ]
    seconds = float(np.clip(np.median(lasting) / 2, grid.duration / 50, grid.duration / 4))
    names = [*spec.closures, *spec.states]
    effects, on_states = np.split(_variances(Dynamics(spec, fit.forms, names), tuned, seconds), [len(spec.outputs)])
    effects = effects[measured]
    strongest = (effects / strayed[:, None]).max(axis=0)
    suspicion = np.array([1.0 if name in spec.closures else _TRUST_IN_BALANCES for name in names])
    variances = suspicion / np.where(strongest > 1e-200, strongest, np.inf)
    # Richardson-Lucy steps match the outputs' variances, and keep the proportions that those leave open.
    for _ in range(20):
        shares = effects * variances / (effects @ variances + 1e-300)[:, None]
        variances *= (strayed / (effects @ variances + 1e-300)) @ shares / (shares.sum(axis=0) + 1e-300)
    variances = np.nan_to_num(variances, posinf=0)
    strays = dict.fromkeys(spec.closures, 0.0) | dict(zip(spec.states, np.sqrt(on_states @ variances).tolist()))
    return {name: ModelError(float(np.sqrt(v)), seconds, strays[name]) for name, v in zip(names, variances)}


def _variances(dynamics: Dynamics, tuned: Tuned, seconds: float) -> np.ndarray:
    """Mean variance of each output, in units of its spread, and then of each state, from a unit error on each source."""
    grid, fit, sources = tuned.grid, tuned.fit, len(dynamics.profiles)
    states, size, none = fit.states, fit.states.shape[1], np.zeros((len(grid), sources))
    by_state, by_rest = dynamics.sensitivities(grid, states, np.vstack([states[1:], states[-1:]]), none, fit.static)
    slopes = (
        np.nan_to_num(dynamics.output_slopes.rows(states, grid.sampled_inputs, none, fit.static)[1])
        / grid.sensors.spread[:, None]
    )
    slopes = np.concatenate([slopes, np.tile(np.eye(size, slopes.shape[2]), (len(grid), 1, 1))], axis=1)
    variances = np.zeros((len(grid), sources, slopes.shape[1]))
    covariance, cross = np.zeros((sources, size, size)), np.zeros((sources, size, 1))
    for row, (step, push) in enumerate(zip(by_state, by_rest[:, :, :sources])):
        if grid.first[row]:
            covariance[:], cross[:] = 0, 0
        sensor, direct = slopes[row, :, :size], slopes[row, :, size : size + sources].T
        variances[row] = np.einsum("sij,ij->si", sensor @ covariance, sensor) + direct * (
            2 * (sensor @ cross)[..., 0] + direct
        )
        carried, push = step @ cross, push.T[..., None]
        covariance = (
            step @ covariance @ step.T
            + (carried + push) @ (carried + push).swapaxes(1, 2)
            - carried @ carried.swapaxes(1, 2)
        )
        cross = (carried + push) * np.exp(-grid.steps[row] / seconds)
    # A stretch where the plant is unstable would swamp the mean.
    variances = np.nan_to_num(variances, posinf=0)
    return np.minimum(variances, np.quantile(variances, 0.8, axis=0) * 3).mean(axis=0).T
