"""What the rig needs of a simulated process, whatever computes it."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from types import MappingProxyType

import numpy as np

from .scenario import Scenario, Signature

_MOST_PIECES = 4  # of a scan, over each of which a lagging loop delivers its mean


class Plant(ABC):
    """A process behind lagging flow loops. `whole` names the inputs and outputs that take only whole numbers."""

    noise: Mapping[str, float] = MappingProxyType({})

    def __init__(self, spec: Signature, scenario: Scenario, whole: Collection[str] = ()) -> None:
        self.spec, self.whole, self.loops = spec, whole, scenario.loops_for(spec, whole)
        self.delivered = np.array([loop.initial for loop in self.loops.values()], float)
        self._lags = np.array([loop.lag for loop in self.loops.values()])

    def advance(self, setpoints: np.ndarray, seconds: float) -> None:
        lagging = self._lags > 0
        pieces = int(min(np.ceil(seconds / self._lags[lagging].min(initial=np.inf)), _MOST_PIECES)) or 1
        step = seconds / pieces
        left = np.where(lagging, np.exp(-step / np.where(lagging, self._lags, 1)), 0)
        for _ in range(pieces):
            gap = self.delivered - setpoints
            self.delivered = setpoints + gap * left
            self._run(setpoints + gap * (1 - left) * self._lags / step, step)

    @abstractmethod
    def _run(self, inputs: np.ndarray, seconds: float) -> None:
        """Let time pass with these inputs held."""

    @abstractmethod
    def truth(self) -> dict[str, float]:
        """Every reported value, free of noise."""

    def measure(self) -> dict[str, float]:
        """The outputs as the plant's own sensors read them."""
        return self.truth()

    @abstractmethod
    def adjust(self, name: str, value: float) -> None:
        """Change a constant or parameter that an event of the scenario sets."""

    @abstractmethod
    def recharge(self) -> None:
        """A new batch: the states and the plant's time start again."""

    def close(self) -> None:  # noqa: B027
        """Give back what the plant holds outside Python."""
