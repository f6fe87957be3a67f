"""Keeping a size that may be exactly zero fit to divide by."""

import numpy as np

# Below any physical size, and its reciprocal is still finite.
TINY = 1e-300


def above_zero(size: np.ndarray) -> np.ndarray:
    return np.maximum(size, TINY)
