"""What the planner asks of the NMPC in one cycle."""

from typing import NamedTuple

import numpy as np


class Pricing(NamedTuple):
    """The economic cost is `weight` times its mean, or its last value, plus `worth` for each state at the end."""

    prices: np.ndarray
    weight: float
    at_end: bool
    present: float  # the cost now
    worth: np.ndarray  # in cost times seconds
    pull: float  # on the zones, where a far setpoint's is one
    settles: bool  # whether the plant is to come to rest


class Aims(NamedTuple):
    setpoints: np.ndarray
    low: np.ndarray  # of each watched variable
    high: np.ndarray
    inputs: np.ndarray  # NaN where an input has no place to be
    behind: np.ndarray | float = 0.0  # each reference less its present setpoint, a row a node
    led: bool = False  # whether the way to those inputs first leads away from the setpoints
    coming: np.ndarray | float = 0.0  # the known change of each channel, a row a node
    remaining: float = np.inf  # seconds until the batch ends
    pricing: Pricing | None = None
