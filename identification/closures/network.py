"""The `mlp` family: one hidden layer of tanh units. With no inputs it is a constant."""

from dataclasses import dataclass, replace
from typing import Self

import casadi as ca
import numpy as np
from onnx import TensorProto, helper, numpy_helper
from scipy.special import expit

from ..numerics.optimiser import Descent, Prior, correlation_rows

# Inputs are clamped one training range beyond either end, which bounds what extrapolation can do.
_REACH = 3.0


@dataclass(frozen=True)
class Link:
    """Maps a network's raw output, of order one, into the closure's unit and bounds."""

    centre: float
    scale: float
    low: float = -np.inf
    high: float = np.inf

    @property
    def parts(self) -> tuple[str, float, float]:
        """The closure is offset + gain * activation(raw)."""
        if np.isfinite(self.low) and self.high - self.low < 30 * (self.scale + abs(self.centre - self.low)):
            return "Sigmoid", self.low, self.high - self.low
        if np.isfinite(self.low):
            return "Softplus", self.low, self.scale / 2
        if np.isfinite(self.high):
            return "Softplus", self.high, -self.scale / 2
        return "Identity", self.centre, self.scale

    def symbolic(self, raw: ca.SX) -> ca.SX:
        activation, offset, gain = self.parts
        if activation == "Sigmoid":
            raw = (1 + ca.tanh(raw / 2)) / 2
        elif activation == "Softplus":
            raw = ca.fmax(raw, 0) + ca.log1p(ca.exp(-ca.fabs(raw)))
        return ca.fmin(offset + gain * raw, self.high) if np.isfinite(self.high) else offset + gain * raw

    def numeric(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Value and slope."""
        activation, offset, gain = self.parts
        if activation == "Identity":
            return offset + gain * raw, np.full_like(raw, gain)
        rise = expit(raw)
        value, slope = (rise, rise * (1 - rise)) if activation == "Sigmoid" else (np.logaddexp(0, raw), rise)
        return offset + gain * value, gain * slope

    def raw_for(self, value: float) -> float:
        activation, offset, gain = self.parts
        share = (value - offset) / gain
        if activation == "Sigmoid":
            share = np.clip(share, 0.02, 0.98)
            return float(np.log(share / (1 - share)))
        return float(share if activation == "Identity" or share > 30 else np.log(np.expm1(max(share, 0.05))))


@dataclass(frozen=True)
class Network:
    """`weights` is the hidden layer row by row, each row ending in its bias; then the output layer and its bias."""

    inputs: tuple[str, ...]
    middle: np.ndarray
    half_range: np.ndarray
    link: Link
    weights: np.ndarray

    centre: np.ndarray | None = None  # of the prior on the weights, if not zero

    family = "mlp"

    @property
    def anchor(self) -> np.ndarray:
        return np.zeros(len(self.weights)) if self.centre is None else self.centre

    @classmethod
    def fresh(
        cls, inputs: tuple[str, ...], features: np.ndarray, link: Link, hidden: int, level: float, seed: int
    ) -> "Network":
        """Random hidden units under an output that is still flat at `level`."""
        random = np.random.default_rng(seed)
        hidden = hidden if inputs else 0
        low, high = features.min(axis=0), features.max(axis=0)
        slopes = random.standard_normal((hidden, len(inputs))) / np.sqrt(max(len(inputs), 1))
        first = np.hstack([slopes, random.uniform(-1, 1, (hidden, 1))])
        weights = np.concatenate([first.ravel(), 1e-3 * random.standard_normal(hidden), [link.raw_for(level)]])
        half_range = np.where(high > low, (high - low) / 2, np.where(high != 0, np.abs(high), 1))
        return cls(inputs, (low + high) / 2, half_range, link, weights)

    @classmethod
    def fixed(cls, value: float) -> "Network":
        return cls((), np.zeros(0), np.zeros(0), Link(value, 0.0), np.zeros(0))

    @property
    def hidden(self) -> int:
        return max(len(self.weights) - 1, 0) // (len(self.inputs) + 2)

    @property
    def description(self) -> str:
        if self.inputs:
            return f"a network of {self.hidden} tanh units on {', '.join(self.inputs)}"
        value = self.predict(np.zeros((1, 0)))[0]
        return f"the constant {value:.6g}" if value else "zero"

    @property
    def groups(self) -> np.ndarray:
        """Which weights share a prior: those of each input (so that an idle input fades), biases, the output layer."""
        count = len(self.inputs)
        groups = np.concatenate([np.tile(np.arange(count + 1), self.hidden), np.full(self.hidden, count + 1), [-1]])
        return groups[: len(self.weights)].astype(int)

    def _layers(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        cut = self.hidden * (len(self.inputs) + 1)
        return weights[:cut].reshape(-1, len(self.inputs) + 1), weights[cut:-1], weights[-1] if len(weights) else 0.0

    def with_weights(self, weights: np.ndarray) -> Self:
        return replace(self, weights=weights)

    def value(self, inputs: ca.SX, weights: ca.SX) -> ca.SX:
        raw = weights[-1] if weights.numel() else ca.SX(0)
        if self.inputs:
            cut = self.hidden * (len(self.inputs) + 1)
            scaled = ca.fmin(ca.fmax((inputs - self.middle) * (1 / self.half_range), -_REACH), _REACH)
            first = ca.reshape(weights[:cut], len(self.inputs) + 1, self.hidden).T
            raw += ca.dot(weights[cut:-1], ca.tanh(ca.mtimes(first, ca.vertcat(scaled, 1))))
        return self.link.symbolic(raw)

    def _forward(self, features: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values, and their derivatives by the weights."""
        first, second, bias = self._layers(weights)
        scaled = np.hstack(
            [((features - self.middle) / self.half_range).clip(-_REACH, _REACH), np.ones((len(features), 1))]
        )
        units = np.tanh(scaled @ first.T)
        values, slope = self.link.numeric(units @ second + bias)
        by_first = (((1 - units**2) * second)[:, :, None] * scaled[:, None, :]).reshape(len(features), -1)
        return values, np.hstack([by_first, units, scaled[:, -1:]]) * slope[:, None]

    def predict(self, features: np.ndarray) -> np.ndarray:
        return self._forward(features, self.weights)[0]

    def trained(self, features: np.ndarray, targets: np.ndarray, importance: np.ndarray) -> "Network":
        """Weighted least squares, with weight decay chosen by the evidence."""
        size = len(self.weights)
        if not size:
            return self
        root = np.sqrt(importance / importance.mean())
        noise, errors, slopes = 0.05 * self.link.scale, np.zeros(0), np.zeros(0)

        def misfit(weights: np.ndarray) -> float:
            nonlocal errors, slopes
            values, slopes = self._forward(features, weights)
            errors = (values - targets) * root / noise
            return float(errors @ errors)

        def linearise() -> tuple[np.ndarray, np.ndarray]:
            jacobian = slopes * (root / noise)[:, None]
            return jacobian.T @ jacobian, errors @ jacobian

        unbounded = np.full(size, np.inf)
        prior = Prior(np.zeros(size), np.where(self.groups < 0, 1e-4, 0.3), self.groups, -unbounded, unbounded)
        descent = Descent(misfit, linearise, self.weights, prior)
        for _ in range(5):
            descent.run(10, tolerance=0.05)
            prior.adapt(descent.unknowns, descent.curvature)
            noise = max(noise * np.sqrt(np.mean(errors**2) * correlation_rows(errors)), 1e-3 * self.link.scale)
        return replace(self, weights=descent.unknowns)

    def to_onnx(self) -> bytes:
        first, second, bias = self._layers(self.weights)
        activation, offset, gain = self.link.parts
        layers: list[tuple[str, list]] = [
            ("Sub", [self.middle[None]]),
            ("Div", [self.half_range[None]]),
            ("Clip", [-_REACH, _REACH]),
            ("Gemm", [first[:, :-1].T, first[:, -1]]),
            ("Tanh", []),
            ("Gemm", [second[:, None], [bias]]),
            (activation, []),
            ("Mul", [gain]),
            ("Add", [offset]),
        ]
        if np.isfinite(self.link.high):
            layers.append(("Min", [self.link.high]))
        if not self.inputs:
            layers = [("Identity", [self.predict(np.zeros((1, 0)))[None]])]
        constants: list[TensorProto] = []
        nodes, flowing = [], ["inputs"] if self.inputs else []
        for index, (operator, operands) in enumerate(layers):
            tensors = [
                numpy_helper.from_array(np.array(v, np.float32), f"c{index}_{i}") for i, v in enumerate(operands)
            ]
            result = ["closure" if index == len(layers) - 1 else f"t{index}"]
            nodes.append(helper.make_node(operator, flowing + [tensor.name for tensor in tensors], result))
            constants, flowing = constants + tensors, result
        return serialise(nodes, constants, len(self.inputs))


def serialise(nodes: list, constants: list, input_count: int, kind: int = TensorProto.FLOAT) -> bytes:
    """A graph from `inputs`, one row a point, to `closure`."""
    inputs = [helper.make_tensor_value_info("inputs", kind, ["rows", input_count])] if input_count else []
    output = helper.make_tensor_value_info("closure", kind, ["rows" if input_count else 1, 1])
    graph = helper.make_graph(nodes, "closure", inputs, [output], constants)
    opsets = [helper.make_opsetid("", 17)]
    return helper.make_model(graph, opset_imports=opsets, ir_version=8, producer_name="hybridloop").SerializeToString()
