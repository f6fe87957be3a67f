"""The ONNX operators that CasADi lacks, expressed in those that it has. Each result is one row."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

_NATIVE = (
    "Abs Add Cast Clip Concat Constant Cos Div Elu Erf Exp Gather Gelu Gemm Greater Less Where Identity LeakyRelu "
    "Log MatMul Mul Neg Pow Reciprocal Relu Reshape Selu Sigmoid Sign Sin Slice Softplus Softsign Split Sqrt Sub Tanh "
    "Transpose"
)


class _Graph:
    """Collects the new nodes. Tensors go by their names."""

    def __init__(self, graph: onnx.GraphProto) -> None:
        self._graph, self.nodes = graph, list[onnx.NodeProto]()
        self.stored = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
        self.shapes = {
            entry.name: [d.dim_value or 1 for d in entry.type.tensor_type.shape.dim]
            for entry in (*graph.input, *graph.value_info, *graph.output)
        } | {name: list(values.shape) for name, values in self.stored.items()}

    def apply(self, operator: str, *operands: Any) -> str:
        """An operand that is not a name is stored as a constant."""
        names = [operand if isinstance(operand, str) else self._constant(operand) for operand in operands]
        self.nodes.append(helper.make_node(operator, names, [f"rewritten_step_{len(self.nodes)}"]))
        return self.nodes[-1].output[0]

    def size(self, name: str) -> int:
        return int(np.prod(self.shapes.get(name, [1])))

    def row(self, name: str) -> Any:
        if name in self.stored:
            return self.stored[name].reshape(1, -1)
        return self.apply("Reshape", name, self._constant([1, self.size(name)], np.int64))

    def places(self, name: str) -> np.ndarray:
        """Where each entry of a tensor stands in its row."""
        return np.arange(self.size(name)).reshape(self.shapes[name])

    def pick(self, name: str, places: np.ndarray) -> str:
        return self.apply("MatMul", self.row(name), np.eye(self.size(name))[:, places.ravel()])

    def _constant(self, values: Any, kind: type = np.float64) -> str:
        name = f"rewritten_{len(self._graph.initializer)}"
        self._graph.initializer.append(numpy_helper.from_array(np.asarray(values, kind), name))
        return name


Rule = Callable[[_Graph, list[str], dict[str, Any]], str]


def _variadic(operator: str, graph: _Graph, inputs: list[str], _: dict[str, Any]) -> str:
    """CasADi reads only two inputs."""
    total = reduce(partial(graph.apply, "Add" if operator in ("Sum", "Mean") else operator), inputs)
    return graph.apply("Div", total, len(inputs)) if operator == "Mean" else total


def _reduction(kind: str, graph: _Graph, inputs: list[str], given: dict[str, Any]) -> str:
    places = graph.places(inputs[0])
    axes = graph.stored[inputs[1]].ravel().tolist() if inputs[1:] and inputs[1] else given.get("axes", [])
    if not axes and not given.get("noop_with_empty_axes"):
        axes = list(range(places.ndim))
    count = int(np.prod([places.shape[axis] for axis in axes]))
    terms = [graph.pick(inputs[0], term) for term in np.moveaxis(places, axes, range(len(axes))).reshape(count, -1)]
    if kind in ("SumSquare", "L2"):
        terms = [graph.apply("Mul", term, term) for term in terms]
    elif kind == "L1":
        terms = [graph.apply("Abs", term) for term in terms]
    total = _variadic({"Prod": "Mul", "Max": "Max", "Min": "Min", "Mean": "Mean"}.get(kind, "Sum"), graph, terms, {})
    return graph.apply("Sqrt", total) if kind == "L2" else total


def _layer_normalisation(centred: bool, graph: _Graph, inputs: list[str], given: dict[str, Any]) -> str:
    count = int(np.prod(graph.shapes[inputs[0]][given.get("axis", -1) :]))
    if count != graph.size(inputs[0]):
        raise ValueError("a normalisation over part of a layer is not supported")
    values, mean = graph.row(inputs[0]), np.full((count, 1), 1 / count)
    if centred:
        values = graph.apply("Sub", values, graph.apply("MatMul", values, mean))
    variance = graph.apply("MatMul", graph.apply("Mul", values, values), mean)
    values = graph.apply("Div", values, graph.apply("Sqrt", graph.apply("Add", variance, given.get("epsilon", 1e-5))))
    values = graph.apply("Mul", values, graph.row(inputs[1]))
    return graph.apply("Add", values, graph.row(inputs[2])) if inputs[2:] and inputs[2] else values


def _batch_normalisation(graph: _Graph, inputs: list[str], given: dict[str, Any]) -> str:
    gain, bias, mean, variance = (graph.stored[name][None] for name in inputs[1:5])
    gain = gain / np.sqrt(variance + given.get("epsilon", 1e-5))
    return graph.apply("Add", graph.apply("Mul", graph.apply("Sub", inputs[0], mean), gain), bias)


def _scaler(graph: _Graph, inputs: list[str], given: dict[str, Any]) -> str:
    return graph.apply("Mul", graph.apply("Sub", inputs[0], [given.get("offset", [0])]), [given.get("scale", [1])])


def _linear_regressor(graph: _Graph, inputs: list[str], given: dict[str, Any]) -> str:
    slopes = np.reshape(given["coefficients"], (given.get("targets", 1), -1)).T
    return graph.apply("Add", graph.apply("MatMul", inputs[0], slopes), [given.get("intercepts", [0])])


def _imputer(graph: _Graph, inputs: list[str], given: dict[str, Any]) -> str:
    if not np.isnan(given.get("replaced_value_float", 0.0)):
        raise ValueError("an Imputer may replace only NaN, which a closure is never given")
    return inputs[0]


def _prelu(graph: _Graph, inputs: list[str], _: dict[str, Any]) -> str:
    values = graph.row(inputs[0])
    below = graph.apply("Mul", graph.apply("Min", values, 0), graph.row(inputs[1]))
    return graph.apply("Add", graph.apply("Max", values, 0), below)


def _celu(graph: _Graph, inputs: list[str], given: dict[str, Any]) -> str:
    alpha = given.get("alpha", 1.0)
    return graph.apply("Mul", graph.apply("Elu", graph.apply("Div", inputs[0], alpha)), alpha)


def _hard_sigmoid(graph: _Graph, inputs: list[str], given: dict[str, Any]) -> str:
    line = graph.apply("Add", graph.apply("Mul", inputs[0], given.get("alpha", 0.2)), given.get("beta", 0.5))
    return graph.apply("Min", graph.apply("Max", line, 0), 1)


_RULES: dict[str, Rule] = {
    **dict.fromkeys(("Flatten", "Squeeze", "Unsqueeze"), lambda g, x, _: g.row(x[0])),
    **{name: partial(_variadic, name) for name in ("Max", "Mean", "Min", "Sum")},
    **{f"Reduce{k}": partial(_reduction, k) for k in ("Sum", "Mean", "Prod", "Max", "Min", "SumSquare", "L1", "L2")},
    "ArrayFeatureExtractor": lambda g, x, _: g.pick(x[0], g.places(x[0])[..., g.stored[x[1]].ravel()]),
    "BatchNormalization": _batch_normalisation,
    "Celu": _celu,
    "Dropout": lambda g, x, _: x[0],
    "Expand": lambda g, x, _: g.pick(x[0], g.places(x[0]) + np.zeros(g.stored[x[1]], int)),
    "GreaterOrEqual": lambda g, x, _: g.apply("Sub", 1, g.apply("Less", *x)),
    "HardSigmoid": _hard_sigmoid,
    "HardSwish": lambda g, x, _: g.apply("Mul", x[0], _hard_sigmoid(g, x, {"alpha": 1 / 6})),
    "Imputer": _imputer,
    "LayerNormalization": partial(_layer_normalisation, True),
    "LessOrEqual": lambda g, x, _: g.apply("Sub", 1, g.apply("Greater", *x)),
    "LinearRegressor": _linear_regressor,
    "Mish": lambda g, x, _: g.apply("Mul", x[0], g.apply("Tanh", g.apply("Softplus", x[0]))),
    "PRelu": _prelu,
    "RMSNormalization": partial(_layer_normalisation, False),
    "Scaler": _scaler,
    "Swish": lambda g, x, given: g.apply("Mul", x[0], g.apply("Sigmoid", g.apply("Mul", x[0], given.get("alpha", 1)))),
}
OPERATORS = frozenset((*_NATIVE.split(), *_RULES))


def rewritten(model: onnx.ModelProto) -> onnx.ModelProto:
    graph = _Graph(model.graph)
    for node in model.graph.node:
        if rule := _RULES.get(node.op_type):
            given = {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
            graph.nodes.append(helper.make_node("Identity", [rule(graph, list(node.input), given)], node.output[:1]))
        else:
            graph.nodes.append(onnx.NodeProto.FromString(node.SerializeToString()))
    del model.graph.node[:]
    model.graph.node.extend(graph.nodes)
    return model
