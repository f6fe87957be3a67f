"""The table that every family learns a closure from."""

from dataclasses import dataclass

import numpy as np

from ..numerics.grid import FOLDS
from .network import Link, Network


@dataclass(frozen=True)
class Table:
    """One closure's training data."""

    inputs: tuple[str, ...]
    features: np.ndarray
    targets: np.ndarray
    importance: np.ndarray
    folds: np.ndarray
    link: Link

    def network(self, hidden: int, seed: int, held_out: int | None = None) -> Network:
        used = self.folds != held_out
        level = float(np.average(self.targets[used], weights=self.importance[used]))
        fresh = Network.fresh(self.inputs, self.features, self.link, hidden, level, seed)
        return fresh.trained(self.features[used], self.targets[used], self.importance[used])

    def held_out_error(self, hidden: int, seed: int) -> float:
        squares = 0.0
        for fold in range(FOLDS):
            held = self.folds == fold
            errors = self.network(hidden, seed, fold).predict(self.features[held]) - self.targets[held]
            squares += self.importance[held] @ errors**2
        return float(np.sqrt(squares / self.importance.sum()))
