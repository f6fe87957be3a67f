"""What `identify` learned about a model's errors, as a bundle stores it for the soft sensor."""

from dataclasses import dataclass, field
from typing import Literal

from ..common.settings import NonNegative, Positive

SignalKind = Literal["input", "reading", "residual"]


@dataclass(frozen=True)
class ModelError:
    """How far a closure, a sensor or a state's rate a second is off: its standard deviation, and how long it lasts."""

    sd: NonNegative
    seconds: Positive
    stray: NonNegative = 0.0  # of a state: how far all the errors together take it in a free run


@dataclass(frozen=True)
class Signal:
    """An input, a sensor's reading, or its residual: the reading less the free run. It is clipped to its range."""

    kind: SignalKind
    name: str
    low: float
    high: float
    margin: NonNegative = 0.0  # by which each end of that range lies beyond the values in training


@dataclass(frozen=True)
class Fallback:
    """The equations alone, with their error, as in `Inference`."""

    free: float
    filtered: float
    floor: Positive
    proportional: NonNegative


@dataclass(frozen=True)
class Inference:
    """value = free * the free run + filtered * the filter's estimate + offset + Σ weights * lagged signals.

    Its error has the standard deviation hypot(floor, proportional * value). The share `lasting` of that variance
    fades over `seconds`, and is what a laboratory value can correct.
    """

    reads: list[str]  # the sensors that it was tested with
    free: float
    filtered: float
    offset: float
    weights: list[list[float]]  # by signal, then by lag
    floor: Positive
    proportional: NonNegative
    lasting: NonNegative
    seconds: Positive
    fallback: Fallback | None = None  # takes over as a signal that is read crosses its margin


@dataclass(frozen=True)
class TrainedEstimator:
    sensor_errors: dict[str, ModelError]
    noise: dict[str, Positive]
    signals: list[Signal] = field(default_factory=list)
    lags: list[Positive] = field(default_factory=list)  # seconds; each stage smooths the one before it
    patience: NonNegative = 0.0  # seconds for which a sensor's last reading still serves
    inferred: dict[str, list[Inference]] = field(default_factory=dict)  # the first whose sensors work is used
    warm_up: NonNegative = 0.0  # seconds after a start that training did not score, and where the fallback serves

    def fits(self, inputs: set[str], outputs: set[str]) -> bool:
        """Whether it is whole, and of a model with these names."""
        inferences = [one for own in self.inferred.values() for one in own]
        named = {*self.sensor_errors, *self.noise, *self.inferred, *(name for one in inferences for name in one.reads)}
        shape = [len(self.lags) + 1] * len(self.signals)
        return (
            named <= outputs
            and all(signal.name in (inputs if signal.kind == "input" else outputs) for signal in self.signals)
            and all(list(map(len, one.weights)) == shape and one.lasting <= 1 for one in inferences)
            and all(own and not own[-1].reads for own in self.inferred.values())
        )
