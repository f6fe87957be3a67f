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
from .functions import Evaluator
from .model_file import ModelFile, limits_of
from .sizes import implied_sizes
from .trained_estimator import ModelError, TrainedEstimator

if TYPE_CHECKING:
    from .onnx_import import OnnxFunction

_ROUNDING = 1e-7  # The tolerance of the integrator, below which a state cannot be told from zero.
_SIZE_IN_NOISES = (
    500  # A sensor's noise is taken to be 0.2% of what it measures, as where a filter must guess the noise.
)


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
    estimator: TrainedEstimator | None = None

    @cached_property
    def fingerprint(self) -> str:
        """Changes whenever the model's predictions could."""
        digest = hashlib.sha256(repr((self.spec.text, sorted(self.parameters.items()))).encode())
        for _, closure in sorted(self.closures.items()):
            digest.update(repr(closure.inputs).encode() + closure.onnx)
        if self.estimator:
            digest.update(repr(self.estimator).encode())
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
        """`offsets` are added, by name, to inputs, constants, parameters, closures, outputs and states' rates a second.

        `inputs` has an entry for each of the file's channels, which are just its inputs unless it uses `delay` or `time`.
        """
        offsets = offsets or {}
        parameters = column(ca.SX(self.parameters[name]) + offsets.get(name, 0) for name in self.spec.parameters)
        laws = {name: law.shifted(offsets.get(name, 0)) for name, law in self.laws().items()}
        names = list(self.spec.inputs)
        if offsets.keys() & set(names):
            inputs = inputs + column(
                ca.SX(0 if c.source is None else offsets.get(names[c.source], 0)) for c in self.spec.channels
            )
        equations = Equations(self.spec, states, inputs, parameters, laws, start, offsets)
        equations.values |= {name: equations.values[name] + offsets.get(name, 0) for name in self.spec.outputs}
        equations.rates += column(ca.SX(offsets.get(name, 0)) for name in self.spec.states)
        return equations

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean and covariance of the state before any measurement."""
        count, (mean, covariance) = len(self.spec.states), self.joint_prior()
        return mean[:count], covariance[:count, :count]

    def joint_prior(self, at_start: bool = True, sizes: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """As `prior`, followed by the offsets of the parameters that vary by experiment.

        What `initial_sd` says holds only `at_start` of a run. `sizes` are from `sizes_at`.
        """
        mean, covariance = self._learned_prior(sizes)
        for index, state in enumerate(self.spec.states.values()):
            if at_start and state.initial_sd is not None:
                covariance[index], covariance[:, index] = 0, 0
                mean[index], covariance[index, index] = state.start, state.initial_sd**2
        return mean, covariance

    def _learned_prior(self, sizes: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        if self.start_mean is not None and self.start_covariance is not None:
            size, count = len(self.start_mean), len(self.spec.states)
            mean = np.append(self.start_mean[:count], np.zeros(size - count))
            return mean, np.array(self.start_covariance).reshape(size, size)
        mean = np.array([state.start for state in self.spec.states.values()], float)
        return mean, np.diag((state_scales(self.spec, mean, self.sizes if sizes is None else sizes) / 2) ** 2)

    @cached_property
    def sizes(self) -> np.ndarray:
        """As `sizes_at`, from the model alone."""
        return self.sizes_at(np.zeros(len(self.spec.channels)), np.zeros(len(self.spec.outputs)))

    def sizes_at(self, channels: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Each state's size at its start: as the file gives it, as the equations and these values imply it, or 0."""
        spec = self.spec
        start = np.array([state.start for state in spec.states.values()], float)
        sizes = _own_scales(spec, start, np.zeros(len(start)))
        if not sizes.all():
            states, inputs = ca.SX.sym("x", len(start)), ca.SX.sym("u", len(channels))
            equations = self.equations(states, inputs)
            response = Evaluator([states, inputs], [ca.vertcat(equations.rates, equations.outputs)])
            ends = [
                [np.inf if c.source is None else end[c.source] for c in spec.channels] for end in limits_of(spec.inputs)
            ]
            drives = np.vstack([channels, np.where(np.isfinite(ends), ends, channels)])
            with np.errstate(all="ignore"):
                rates = np.abs(response.rows(start, drives)[0][:, : len(start)])
                sizes = implied_sizes(
                    lambda rows: response.rows(rows, channels)[0],
                    start,
                    sizes,
                    np.nan_to_num(rates, posinf=0).max(axis=0),
                    np.fmax(np.abs(readings), [_SIZE_IN_NOISES * self.noise.get(name, 0) for name in spec.outputs]),
                )
        return sizes

    def outside_training(self, equations: Equations) -> ca.SX:
        """For each closure, how far its inputs lie outside their training range, as a share of that range."""
        distances = []
        for name in self.spec.closures:
            closure = self.closures[name]
            low, high, inputs = ca.DM(closure.low), ca.DM(closure.high), equations.evaluate(closure.inputs)
            excess = ca.fmax(low - inputs, inputs - high) / ca.fmax(high - low, 1e-300) if closure.inputs else []
            distances.append(ca.mmax(ca.vertcat(ca.SX(0), excess)))
        return column(distances)


def state_scales(spec: ModelFile, states: np.ndarray, otherwise: np.ndarray | None = None) -> np.ndarray:
    """A size for each state in its own unit: its range, or else its magnitude, or else that of a like state.

    `otherwise`, from `Model.sizes_at`, serves a state that is zero but for rounding.
    """
    if otherwise is not None:
        states = np.where(np.abs(states) < _ROUNDING * otherwise, 0, states)
    scales = _own_scales(spec, states, otherwise)
    return np.where(scales > 0, scales, 1.0)


def _own_scales(spec: ModelFile, states: np.ndarray, otherwise: np.ndarray | None) -> np.ndarray:
    low, high = limits_of(spec.states)
    guesses = np.array([abs(state.initial or 0) for state in spec.states.values()])
    magnitudes = np.maximum(np.abs(states), guesses)
    # A limit far beyond any value seen only stands for "no limit".
    ranged = np.isfinite(high - low) & ((high - low < 1e3 * magnitudes) | (guesses == 0))
    scales = np.where(ranged, high - low, magnitudes)
    units = np.array([state.unit for state in spec.states.values()])
    # To have no unit is a poor likeness, which counts only if nothing better is known.
    like = np.array([scales[units == unit].max() if unit or otherwise is None else 0 for unit in units], float)
    return np.select([scales > 0, like > 0], [scales, like], 0.0 if otherwise is None else otherwise)
