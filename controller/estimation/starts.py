"""How a filter begins: from a plant at rest, or from what another filter knew."""

from dataclasses import dataclass, field

import numpy as np

from ...models.model import state_scales
from .disturbances import DisturbedModel
from .kalman import TINY, Belief


@dataclass(frozen=True)
class Memory:
    """What carries an estimate over to a restarted process or to another model."""

    fingerprint: str
    states: list[str]
    disturbances: list[str]
    mean: list[float]
    covariance: list[list[float]]
    inputs: list[float]
    balance: list[float]  # the rates and outputs at that estimate
    beside: list[float | None] = field(default_factory=list)  # the free run, the lagged signals and the biases
    inferred: dict[str, float] = field(default_factory=dict)
    cautious: "Memory | None" = None  # of the filter that ran beside this one


def at_rest(model: DisturbedModel, belief: Belief, inputs: np.ndarray, response_time: float) -> Belief:
    """A controller's first guess is that the plant stands still, so a model error causes no first move.

    The covariance gains the way back, so a plant that is in fact moving is followed within a few samples.
    """
    mean, count = belief.mean, model.count
    if not count:
        return belief
    scales, own = (
        state_scales(model.model.spec, mean[:count], model.model.sizes),
        slice(count, count + len(model.integrating)),
    )
    pushes = np.abs(model.rates(mean, inputs)[1][:count, own] / scales[:, None]).max(axis=0) * response_time
    freedom = belief.covariance.copy()
    freedom[own, own] += np.diag((0.03 / np.where(pushes > 0, pushes, np.inf)) ** 2)
    for _ in range(5):
        rates, slopes = (part[:count] for part in model.rates(mean, inputs))
        spread = slopes @ freedom @ slopes.T
        # What nothing uncertain can explain is really moving.
        slack = np.diag(1e-9 * spread.diagonal() + (1e-4 * scales / response_time) ** 2)
        mean = belief.mean - freedom @ slopes.T @ np.linalg.solve(spread + slack, rates + slopes @ (belief.mean - mean))
        mean = np.clip(mean, model.low, model.high)
    shift = mean - belief.mean
    return Belief(mean, belief.covariance + np.outer(shift, shift)) if np.isfinite(shift).all() else belief


def with_settled_parameters(model: DisturbedModel, belief: Belief) -> Belief:
    """Once the first sample has set them, an experiment's own parameters must not soak up the model's errors."""
    if not model.imperfect:
        return belief
    spec, names = model.model.spec, model.names
    free = np.array([True] * model.count + [name not in spec.varying or name in model.integrating for name in names])
    return belief._replace(covariance=belief.covariance * np.where(np.outer(free, free), 1, 1e-6 * np.eye(len(free))))


def rebased(model: DisturbedModel, memory: Memory, fresh: Belief) -> Belief:
    """The same states, with disturbances that give the rates and outputs that the old model had with its own."""
    count = model.count
    old_mean, inputs = np.array(memory.mean), np.array(memory.inputs)
    old = np.array(memory.covariance).reshape(len(old_mean), len(old_mean))
    if (memory.fingerprint, memory.disturbances) == (model.model.fingerprint, model.names):
        return Belief(old_mean, old)
    shared = [name for name in model.names if name in memory.disturbances]
    here, there = (
        [*range(count), *(count + names.index(n) for n in shared)] for names in (model.names, memory.disturbances)
    )
    mean, covariance = fresh.mean.copy(), fresh.covariance.copy()
    mean[:count], covariance[np.ix_(here, here)] = old_mean[:count], old[np.ix_(there, there)]
    free = [count + index for index, name in enumerate(model.names) if name in (*model.integrating, *model.on_sensors)]
    for _ in range(4 if free else 0):
        (rates, by_rate), (outputs, by_output) = model.rates(mean, inputs), model.outputs(mean, inputs)
        slopes = np.vstack([by_rate[:count], by_output])[:, free]
        rows = np.abs(slopes * (1 / (np.abs(slopes).max(axis=0) + TINY))).max(axis=1)[:, None] + TINY
        columns = np.linalg.norm(slopes / rows, axis=0) + TINY
        gap = np.where(rows[:, 0] > 1e-200, memory.balance - np.append(rates[:count], outputs), 0)
        mean[free] += np.linalg.lstsq(slopes / rows / columns, gap / rows[:, 0], rcond=1e-9)[0] / columns
    return Belief(mean, covariance)
