"""Sizes for the states that a model file gives none: no range, and a start of zero."""

from collections.abc import Callable

import numpy as np

# Wider than any change of units, and narrow enough that a cube does not overflow.
_DECADES = np.arange(-40.0, 41.0)
_HALVINGS = 30

Response = Callable[[np.ndarray], np.ndarray]


def implied_sizes(
    response: Response, start: np.ndarray, sizes: np.ndarray, driven: np.ndarray, readings: np.ndarray
) -> np.ndarray:
    """Fills the zeros of `sizes`, as far as the equations relate them to something that has a size.

    `response` maps rows of states to rows of rates, then outputs. A state's size is the least step that changes a rate
    as much as the inputs do (`driven`), or the sized states; failing that, an output by the size of its `readings`.
    """
    sizes, count = sizes.copy(), len(sizes)
    at_start = response(start[None])[0]

    def change(steps: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.abs(response(start + steps) - at_start), posinf=0)

    def least_step(index: int, enough: np.ndarray) -> float:
        def suffices(decades: np.ndarray) -> np.ndarray:
            reached = change(np.outer(10**decades, np.eye(count)[index])) >= enough
            return np.asarray((reached & (enough > 0)).any(axis=1))

        if not (first := int(suffices(_DECADES).argmax())):
            return 0.0
        low, high = _DECADES[first - 1 : first + 1]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (low, middle) if suffices(np.array([middle]))[0] else (middle, high)
        return float(10**high)

    while (missing := np.flatnonzero(sizes == 0)).size:
        rates = np.maximum(driven, change(np.diag(sizes))[:, :count].max(axis=0))
        for enough in (np.append(rates, np.zeros_like(readings)), np.append(np.zeros(count), readings)):
            sizes[missing] = [least_step(index, enough) for index in missing.tolist()]
            if sizes[missing].any():
                break
        else:
            break
    return sizes
