"""Experiments that repeat one another's inputs.

They are held out together. With its twin among the fitting data, a held-out run would test a model's memory of that
run's own upsets, and not whether it can predict what new inputs will do.
"""

from collections.abc import Sequence

import numpy as np

# The RMS difference in an input, as a share of its standard deviation over all logs. Unrelated runs give about 1.4.
_SAME = 0.2


def with_their_repeats(experiments: Sequence[np.ndarray], seconds: np.ndarray, inputs: np.ndarray) -> list[np.ndarray]:
    """Each experiment is given as its rows. Returns the rows of each group of repeats."""
    allowed = _SAME * inputs.std(axis=0) + 1e-9 * np.abs(inputs).max(axis=0)

    def follows(own: np.ndarray, other: np.ndarray) -> bool:
        elapsed, others = seconds[own] - seconds[own[0]], seconds[other] - seconds[other[0]]
        return all(
            np.sqrt(np.mean((values[own] - np.interp(elapsed, others, values[other])) ** 2)) <= limit
            for values, limit in zip(inputs.T, allowed)
        )

    groups: list[list[np.ndarray]] = []
    for rows in experiments:
        if group := next((group for group in groups if follows(rows, group[0]) and follows(group[0], rows)), None):
            group.append(rows)
        else:
            groups.append([rows])
    return [np.concatenate(group) for group in groups]
