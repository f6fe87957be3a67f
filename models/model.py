"""A model with nothing left to fit: what predictions, estimators and controllers run on."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ..common.errors import InputError
from .channels import Timing
from .equations import Equations, Law, column
from .model_file import ModelFile, limits_of

if TYPE_CHECKING:
    from .onnx_import import OnnxFunction


@dataclass(frozen=True)
class Closure:
    """A learned term: an ONNX graph of `inputs`, which are expressions, trained between `low` and `high`."""

    name: str
    inputs: tuple[str, ...]
    onnx: bytes = field(repr=False)
    low: tuple[float, ...]
    high: tuple[float, ...]
    family: str = "imported"
    description: str = ""

    @cached_property
    def function(self) -> "OnnxFunction":
        from .onnx_import import OnnxFunction  # Slow to import, and many models have no closure.

        function = OnnxFunction(self.onnx, f"closure {self.name}")
        if function.input_count != len(self.inputs):
            raise InputError(
                f"closure {self.name}: the ONNX file has the wrong shape: it takes {function.input_count} inputs"
                f" (in {', '.join(function.input_names)}), and "
                f"the closure has {len(self.inputs)} ({', '.join(self.inputs)}). Export it with those, in that order."
            )
        function.verify(np.array(self.low), np.array(self.high))
        return function

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "function"}


@dataclass(frozen=True)
class ModelError:
    """How far a closure, or a state's rate a second, is off: its standard deviation and how long it stays so."""

    sd: float
    seconds: float
    stray: float = 0.0  # of a state: how far all the errors together take it in a free run


@dataclass(frozen=True)
class Model:
    """A model file with its fitted parameters, closures and noise levels. `load_model` makes one."""

    spec: ModelFile
    parameters: Mapping[str, float] = field(default_factory=dict)
    closures: Mapping[str, Closure] = field(default_factory=dict)
    noise: Mapping[str, float] = field(default_factory=dict)
    parameter_sd: Mapping[str, float] = field(default_factory=dict)
    errors: Mapping[str, ModelError] = field(default_factory=dict)
    start_mean: list[float] | None = None
    start_covariance: list[list[float]] | None = None
    scores: Mapping[str, Any] = field(default_factory=dict)
    data: list[dict[str, Any]] = field(default_factory=list)

    @cached_property
    def fingerprint(self) -> str:
        """Changes whenever the model's predictions could."""
        digest = hashlib.sha256(repr((self.spec.text, sorted(self.parameters.items()))).encode())
        for _, closure in sorted(self.closures.items()):
            digest.update(repr(closure.inputs).encode() + closure.onnx)
        return digest.hexdigest()[:12]

    def ordered_like(self, other: ModelFile) -> "Model":
        """The same model with its inputs, states and outputs in another's order. They must be the same names."""
        tables = {}
        for section in ("inputs", "states", "outputs"):
            own, wanted = getattr(self.spec, section), getattr(other, section)
            if own.keys() != wanted.keys():
                raise InputError(
                    f"its {section} ({', '.join(own)}) are not those of the live model ({', '.join(wanted)})."
                )
            tables[section] = {name: own[name] for name in wanted}
        ordered = replace(self, spec=self.spec.model_copy(update=tables))
        if self.start_mean is None:
            return ordered
        order = [*map(list(self.spec.states).index, other.states), *range(len(other.states), len(self.start_mean))]
        covariance = self._learned_prior()[1][np.ix_(order, order)]
        return replace(ordered, start_mean=[self.start_mean[i] for i in order], start_covariance=covariance.tolist())

    @cached_property
    def timing(self) -> Timing:
        return self.spec.timing(self.parameters)

    def laws(self) -> dict[str, Law]:
        return {name: Law(closure.inputs, closure.function.symbolic) for name, closure in self.closures.items()}

    def equations(
        self, states: ca.SX, inputs: ca.SX, offsets: Mapping[str, ca.SX] | None = None, start: ca.SX | None = None
    ) -> Equations:
        """`offsets` are added, by name, to constants, parameters, closures, outputs and states' rates a second.

        `inputs` has an entry for each of the file's channels, which are just its inputs unless it uses `delay` or `time`.
        """
        offsets = offsets or {}
        parameters = column(ca.SX(self.parameters[name]) + offsets.get(name, 0) for name in self.spec.parameters)
        laws = {name: law.shifted(offsets.get(name, 0)) for name, law in self.laws().items()}
        equations = Equations(self.spec, states, inputs, parameters, laws, start, offsets)
        equations.values |= {name: equations.values[name] + offsets.get(name, 0) for name in self.spec.outputs}
        equations.rates += column(ca.SX(offsets.get(name, 0)) for name in self.spec.states)
        return equations

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean and covariance of the state before any measurement."""
        count, (mean, covariance) = len(self.spec.states), self.joint_prior()
        return mean[:count], covariance[:count, :count]

    def joint_prior(self, at_start: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """As `prior`, followed by the offsets of the parameters that vary by experiment.

        What `initial_sd` says holds only `at_start` of a run.
        """
        mean, covariance = self._learned_prior()
        for index, state in enumerate(self.spec.states.values()):
            if at_start and state.initial_sd is not None:
                covariance[index], covariance[:, index] = 0, 0
                mean[index], covariance[index, index] = state.start, state.initial_sd**2
        return mean, covariance

    def _learned_prior(self) -> tuple[np.ndarray, np.ndarray]:
        if self.start_mean is not None and self.start_covariance is not None:
            size, count = len(self.start_mean), len(self.spec.states)
            mean = np.append(self.start_mean[:count], np.zeros(size - count))
            return mean, np.array(self.start_covariance).reshape(size, size)
        mean = np.array([state.start for state in self.spec.states.values()], float)
        return mean, np.diag((state_scales(self.spec, mean) / 2) ** 2)

    def outside_training(self, equations: Equations) -> ca.SX:
        """For each closure, how far its inputs lie outside their training range, as a share of that range."""
        distances = []
        for name in self.spec.closures:
            closure = self.closures[name]
            low, high, inputs = ca.DM(closure.low), ca.DM(closure.high), equations.evaluate(closure.inputs)
            excess = ca.fmax(low - inputs, inputs - high) / ca.fmax(high - low, 1e-300) if closure.inputs else []
            distances.append(ca.mmax(ca.vertcat(ca.SX(0), excess)))
        return column(distances)


def state_scales(spec: ModelFile, states: np.ndarray) -> np.ndarray:
    """A size for each state in its own unit: its range, or else its magnitude, or else that of a like state."""
    low, high = limits_of(spec.states)
    guesses = np.array([abs(state.initial or 0) for state in spec.states.values()])
    magnitudes = np.maximum(np.abs(states), guesses)
    # A limit far beyond any value seen only stands for "no limit".
    ranged = np.isfinite(high - low) & ((high - low < 1e3 * magnitudes) | (guesses == 0))
    scales = np.where(ranged, high - low, magnitudes)
    units = np.array([state.unit for state in spec.states.values()])
    return np.array([scale or scales[units == unit].max() or 1.0 for scale, unit in zip(scales, units)], float)
