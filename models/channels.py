"""What drives the equations: each input, each `delay` of one, and the time.

Equations see one vector with an entry a channel. It begins with the inputs, each after its own dead time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

TIME = "time"
# Two moments this close, as a share of a step, are one: only rounding tells them apart.
SAME_MOMENT = 1e-6


@dataclass(frozen=True)
class Channel:
    key: str  # its text in an expression
    source: int | None  # the input's index; None for the time
    delays: tuple[float | str, ...] = ()  # they add up; a name is a constant or a parameter


@dataclass(frozen=True)
class Timing:
    """A model's dead times in seconds, for given values of its parameters."""

    sources: np.ndarray  # for each channel but the time, its input
    delays: np.ndarray  # likewise
    output_delays: np.ndarray
    clock_rate: float  # the time channel's units a second; 0 if there is no such channel

    @classmethod
    def of(
        cls, channels: Sequence[Channel], of_outputs: Sequence[float | str], values: Mapping[str, float], seconds: float
    ) -> "Timing":
        def total(*delays: float | str) -> float:
            return seconds * sum(values[delay] if isinstance(delay, str) else delay for delay in delays)

        driven = [channel for channel in channels if channel.source is not None]
        return cls(
            np.array([channel.source for channel in driven], int),
            np.array([total(*channel.delays) for channel in driven], float),
            np.array([total(delay) for delay in of_outputs], float),
            1 / seconds if len(driven) < len(channels) else 0.0,
        )

    @property
    def longest(self) -> float:
        """From an input to a reading."""
        return float(self.delays.max(initial=0) + self.output_delays.max(initial=0))

    def steady(self, inputs: np.ndarray, seconds: np.ndarray | float = 0.0) -> np.ndarray:
        """The channels at a time, for inputs that have long stood still."""
        return self.with_clock(np.asarray(inputs, float)[..., self.sources], seconds)

    def with_clock(self, driven: np.ndarray, seconds: np.ndarray | float) -> np.ndarray:
        if not self.clock_rate:
            return driven
        clock = np.broadcast_to(np.asarray(seconds) * self.clock_rate, driven.shape[:-1])
        return np.concatenate([driven, clock[..., None]], axis=-1)

    def felt(self, edges: np.ndarray, inputs: np.ndarray, moments: np.ndarray, slack: float) -> np.ndarray:
        """The channels but the time at these moments, for inputs that hold from each edge on.

        Before the first edge they have their first values. An edge up to `slack` seconds after a moment has passed.
        """
        rows = np.searchsorted(edges, moments[:, None] - self.delays + slack, "right") - 1
        return inputs[rows.clip(0), self.sources]

    def cuts(self, step: float) -> np.ndarray:
        """The shares of a regular step at which a channel switches or a reading is taken, and then 1."""
        shares = np.concatenate([self.delays / step, -self.output_delays / step]) % 1
        inside = np.sort(shares[(shares > SAME_MOMENT) & (shares < 1 - SAME_MOMENT)])
        return np.append(inside[np.diff(inside, prepend=0) > SAME_MOMENT], 1.0)
