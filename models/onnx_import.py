"""ONNX files as CasADi functions, checked against ONNX Runtime."""

import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import onnx
import onnxruntime as ort
from onnx import helper, numpy_helper

from ..common.errors import InputError

_NATIVE = (
    "Abs Add Cast Clip Concat Constant Cos Div Elu Erf Exp Gather Gelu Gemm Greater Less Where Identity LeakyRelu "
    "Log MatMul Mul Neg Pow Reciprocal Relu Reshape Selu Sigmoid Sign Sin Slice Softplus Softsign Split Sqrt Sub Tanh "
    "Transpose"
)
_RESHAPES = ("Flatten", "Squeeze", "Unsqueeze")
# These take any number of inputs, and CasADi reads two. Each is folded with the operator beside it.
_VARIADIC = {"Max": "Max", "Mean": "Add", "Min": "Min", "Sum": "Add"}
_REWRITTEN = (*_RESHAPES, *_VARIADIC, "BatchNormalization", "Dropout", "LinearRegressor", "Scaler")
OPERATORS = frozenset((*_NATIVE.split(), *_REWRITTEN))
_FLOATS = {onnx.TensorProto.FLOAT: np.float32, onnx.TensorProto.DOUBLE: np.float64}


def self_contained(path: Path) -> bytes:
    """The file with any weights that its exporter put beside it moved inside."""
    try:
        return onnx.load(path, format="protobuf").SerializeToString()
    except Exception as error:
        raise InputError(f"{path}: cannot be read as ONNX ({_last_line(error)}). Export it again.") from None


class OnnxFunction:
    """One ONNX graph, from a row of inputs to one number."""

    def __init__(self, content: bytes, label: str) -> None:
        self._label = label
        try:
            graph = onnx.load_model_from_string(content)
            self._require_self_contained(graph)
            self._bind_inputs(graph)
            self._session = ort.InferenceSession(graph.SerializeToString(), _options(), ["CPUExecutionProvider"])
            self.symbolic = self._translate(graph)
        except InputError:
            raise
        except Exception as error:  # The three libraries share no error class.
            raise InputError(f"{label}: not a usable ONNX file ({_last_line(error)}). Export it again.") from None

    @property
    def input_count(self) -> int:
        return self.symbolic.numel_in(0)

    @property
    def input_names(self) -> list[str]:
        return [name for name, _, _ in self._inputs]

    def reference(self, points: np.ndarray) -> np.ndarray:
        """ONNX Runtime's value for each row."""
        cuts = np.cumsum([np.prod(shape, dtype=int) for _, shape, _ in self._inputs])[:-1]
        values = []
        for point in points:
            parts = zip(self._inputs, np.split(point, cuts))
            feed = {name: part.astype(kind).reshape(shape) for (name, shape, kind), part in parts}
            values.append(self._session.run(None, feed)[0].item())
        return np.array(values)

    def verify(self, low: np.ndarray, high: np.ndarray) -> None:
        """Refuse a graph that is not finite, or that CasADi and ONNX Runtime read differently, within a box."""
        spread = np.random.default_rng(0).random((100, len(low)))
        points = (low + (high - low) * np.vstack([spread, spread[:28].round()])).astype(np.float32).astype(float)
        inputs = ca.SX.sym("inputs", len(low))
        value = self.symbolic(inputs)
        both = ca.Function("both", [inputs], [ca.densify(ca.horzcat(value, ca.jacobian(value, inputs)))])
        ours, theirs = np.array([both(point).full()[0] for point in points]), self.reference(points)
        finite = np.isfinite(ours).all(axis=1) & np.isfinite(theirs)
        if not finite.all():
            raise InputError(
                f"{self._label}: its value or derivative is not finite (NaN or infinite) at the inputs "
                f"{points[~finite][0].round(6).tolist()}, inside its training range. Train it again."
            )
        gap = np.abs(ours[:, 0] - theirs)
        if gap.max() > 1e-3 * np.ptp(theirs) + 1e-5 * np.abs(theirs).max():
            worst = gap.argmax()
            raise InputError(
                f"{self._label}: CasADi gives {ours[worst, 0]:.6g} but onnxruntime gives {theirs[worst]:.6g} at the "
                f"inputs {points[worst].round(6).tolist()}. Export it with plainer operators, or scale its inputs."
            )

    def _require_self_contained(self, model: onnx.ModelProto) -> None:
        def walk(message: Any) -> None:
            if isinstance(message, onnx.TensorProto):
                if message.external_data or message.data_location == onnx.TensorProto.EXTERNAL:
                    raise InputError(
                        f"{self._label}: it points to external data, outside itself. Bring it into the bundle with "
                        "`hybridloop import-closure`, which stores the weights inside."
                    )
                return
            for field, value in message.ListFields():
                if field.type == field.TYPE_MESSAGE:
                    for item in [value] if hasattr(value, "ListFields") else value:
                        walk(item)

        walk(model)

    def _bind_inputs(self, model: onnx.ModelProto) -> None:
        constants = {tensor.name for tensor in model.graph.initializer}
        for entry in [entry for entry in model.graph.input if entry.name in constants]:
            model.graph.input.remove(entry)
        self._inputs = []
        for entry in model.graph.input:
            tensor = entry.type.tensor_type
            for dimension in tensor.shape.dim:
                dimension.dim_value = dimension.dim_value or 1
            if tensor.elem_type not in _FLOATS:
                raise InputError(f"{self._label}: its input {entry.name!r} must be float or double. Export it again.")
            self._inputs.append((entry.name, [d.dim_value for d in tensor.shape.dim], _FLOATS[tensor.elem_type]))
        del model.graph.value_info[:]

    def _translate(self, model: onnx.ModelProto) -> ca.Function:
        with tempfile.TemporaryDirectory() as folder:
            # With the batch size fixed, ONNX Runtime folds away the shape arithmetic that exporters leave.
            path, options = f"{folder}/closure.onnx", _options()
            options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_ENABLE_BASIC
            options.optimized_model_filepath = path
            ort.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
            folded = onnx.shape_inference.infer_shapes(onnx.load(path))
            if unsupported := sorted({node.op_type for node in folded.graph.node} - OPERATORS):
                raise InputError(
                    f"{self._label}: the operator {', '.join(unsupported)} is not supported. "
                    f"Export a network made of: {', '.join(sorted(OPERATORS))}."
                )
            onnx.save(_rewrite(folded), path)
            imported = ca.GraphBuilder(path).create("closure", {"symbolic": True}).expand()
        parts = imported.sx_in()
        outputs = imported.call(parts)
        count = sum(output.numel() for output in outputs)
        if count != 1:
            raise InputError(
                f"{self._label}: it gives {count} values, and a closure is one. Export one file a closure."
            )
        inputs = ca.vertcat(ca.SX(0, 1), *map(ca.vec, parts))
        return ca.Function("closure", [inputs], [ca.densify(outputs[0])])


def _options() -> ort.SessionOptions:
    options = ort.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.log_severity_level = 4
    return options


def _last_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[-1][-200:]


def _rewrite(model: onnx.ModelProto) -> onnx.ModelProto:
    """Express the operators that CasADi lacks in those that it has."""
    graph = model.graph
    shapes = {
        v.name: [d.dim_value or 1 for d in v.type.tensor_type.shape.dim] for v in (*graph.value_info, *graph.output)
    }
    stored = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    nodes = []

    def constant(values: Any, kind: type = np.float32) -> str:
        name = f"rewritten_{len(graph.initializer)}"
        graph.initializer.append(numpy_helper.from_array(np.asarray(values, kind), name))
        return name

    def chain(node: onnx.NodeProto, *steps: tuple[str, str]) -> None:
        source = node.input[0]
        for index, (operator, operand) in enumerate(steps, 1):
            target = node.output[0] if index == len(steps) else f"{node.output[0]}_step{index}"
            nodes.append(helper.make_node(operator, [source, operand], [target]))
            source = target

    for node in graph.node:
        given = {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
        if node.op_type in _RESHAPES:
            chain(node, ("Reshape", constant([1, np.prod(shapes.get(node.output[0], [1]))], np.int64)))
        elif node.op_type == "Dropout" or (node.op_type in _VARIADIC and len(node.input) == 1):
            nodes.append(helper.make_node("Identity", node.input[:1], node.output[:1]))
        elif node.op_type in _VARIADIC:
            steps = [(_VARIADIC[node.op_type], operand) for operand in node.input[1:]]
            if node.op_type == "Mean":
                steps.append(("Div", constant(len(node.input))))
            chain(node, *steps)
        elif node.op_type == "Scaler":
            chain(node, ("Sub", constant([given.get("offset", [0])])), ("Mul", constant([given.get("scale", [1])])))
        elif node.op_type == "LinearRegressor":
            slopes = np.reshape(given["coefficients"], (given.get("targets", 1), -1)).T
            chain(node, ("MatMul", constant(slopes)), ("Add", constant([given.get("intercepts", [0])])))
        elif node.op_type == "BatchNormalization":
            gain, bias, mean, variance = (stored[name][None] for name in node.input[1:5])
            gain = gain / np.sqrt(variance + given.get("epsilon", 1e-5))
            chain(node, ("Sub", constant(mean)), ("Mul", constant(gain)), ("Add", constant(bias)))
        else:
            nodes.append(onnx.NodeProto.FromString(node.SerializeToString()))
    del graph.node[:]
    graph.node.extend(nodes)
    return model
