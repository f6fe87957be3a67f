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
from .onnx_operators import OPERATORS, rewritten
from .rounding import single_precision_error

_FLOATS = {onnx.TensorProto.FLOAT: np.float32, onnx.TensorProto.DOUBLE: np.float64}
# Differences below these shares of a closure's spread and of its size matter to no fit, whatever their cause.
_NEGLIGIBLE_OF_SPREAD, _NEGLIGIBLE_OF_SIZE = 1e-3, 1e-5
# Rounding that takes more than this share of a closure's size leaves it under two digits.
_WORST_ROUNDING = 0.01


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
            self._batch = self._fixed_batch()
            self.symbolic = self._translate(graph) if self._batch == 1 else self._translate_one_row(graph)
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
        cuts = np.cumsum([np.prod(shape, dtype=int) // self._batch for _, shape, _ in self._inputs])[:-1]
        values = []
        for first in range(0, len(points), self._batch):
            rows = points[np.arange(first, first + self._batch) % len(points)]
            parts = zip(self._inputs, np.split(rows, cuts, axis=1))
            feed = {name: part.astype(kind).reshape(shape) for (name, shape, kind), part in parts}
            values += self._session.run(None, feed)[0].ravel().tolist()
        return np.array(values[: len(points)])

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
        gap, size = np.abs(ours[:, 0] - theirs), np.abs(theirs).max()
        negligible = _NEGLIGIBLE_OF_SPREAD * np.ptp(theirs) + _NEGLIGIBLE_OF_SIZE * size
        if gap.max() <= negligible:
            return
        unexplained = gap - np.fmax(single_precision_error(self.symbolic, points), negligible)
        if unexplained.max() > 0:
            worst, cause = unexplained.argmax(), "Rounding does not explain that. Export it with plainer operators"
            cause += ", and a batch size of 1" if self._batch > 1 else ""
        elif gap.max() > _WORST_ROUNDING * size:
            worst, cause = (
                gap.argmax(),
                "Single precision loses the result. Scale its inputs and output, or export it as double",
            )
        else:
            return
        raise InputError(
            f"{self._label}: CasADi gives {ours[worst, 0]:.6g} but onnxruntime gives {theirs[worst]:.6g} at the "
            f"inputs {points[worst].round(6).tolist()}. {cause}."
        )

    def _fixed_batch(self) -> int:
        """The number of rows that the exporter built in: the first dimension of all inputs and of the output."""
        firsts = {shape[0] if shape else 1 for _, shape, _ in self._inputs}
        if len(firsts) != 1 or firsts == {1}:
            return 1
        result = self._session.run(None, {name: np.ones(shape, kind) for name, shape, kind in self._inputs})[0]
        (batch,) = firsts
        return batch if batch in result.shape[:1] or result.size == batch else 1

    def _translate_one_row(self, model: onnx.ModelProto) -> ca.Function:
        """`verify` compares it with whole batches, and so finds a graph that mixes its rows."""
        graph = model.graph
        for entry in graph.input:
            entry.type.tensor_type.shape.dim[0].dim_value = 1
        for entry in graph.output:
            entry.type.tensor_type.ClearField("shape")
        tensors = {tensor.name: tensor for tensor in graph.initializer}
        tensors |= {node.output[0]: node.attribute[0].t for node in graph.node if node.op_type == "Constant"}
        for name in {node.input[1] for node in graph.node if node.op_type in ("Reshape", "Expand")} & tensors.keys():
            shape = numpy_helper.to_array(tensors[name]).tolist() if tensors[name].dims else []
            if shape[:1] == [self._batch]:
                tensors[name].CopyFrom(numpy_helper.from_array(np.array([1, *shape[1:]], np.int64), name))
        try:
            return self._translate(model)
        except InputError:
            raise
        except Exception:
            raise InputError(
                f"{self._label}: it is built for batches of {self._batch} rows, and cannot be cut to one. "
                "Export it with a batch size of 1."
            ) from None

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

    def _record_shapes(self, model: onnx.ModelProto) -> None:
        """From a trial run, because shape inference gives up on some of scikit-learn's operators."""
        trial = onnx.ModelProto.FromString(model.SerializeToString())
        results = {entry.name for entry in model.graph.output}
        inner = [name for node in model.graph.node for name in node.output if name and name not in results]
        trial.graph.output.extend(onnx.ValueInfoProto(name=name) for name in inner)
        feed = {
            name: np.ones([dimension.dim_value for dimension in entry.type.tensor_type.shape.dim], kind)
            for entry, (name, _, kind) in zip(model.graph.input, self._inputs)
        }
        session = ort.InferenceSession(trial.SerializeToString(), _options(), ["CPUExecutionProvider"])
        for name, value in zip(inner, session.run(inner, feed)):
            if isinstance(value, np.ndarray):
                kind = helper.np_dtype_to_tensor_dtype(value.dtype)
                model.graph.value_info.append(helper.make_tensor_value_info(name, kind, value.shape))

    def _translate(self, model: onnx.ModelProto) -> ca.Function:
        with tempfile.TemporaryDirectory() as folder:
            self._record_shapes(model)
            # With the shapes known, ONNX Runtime folds away the shape arithmetic that exporters leave.
            path, options = f"{folder}/closure.onnx", _options()
            options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_ENABLE_BASIC
            options.optimized_model_filepath = path
            ort.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
            folded = onnx.shape_inference.infer_shapes(onnx.load(path))
            if unsupported := sorted({node.op_type for node in folded.graph.node} - OPERATORS):
                steps = "Trees are made of steps, which give a controller no slope to follow. "
                raise InputError(
                    f"{self._label}: the operator {', '.join(unsupported)} is not supported. "
                    f"{steps if any(name.startswith('TreeEnsemble') for name in unsupported) else ''}"
                    f"Export a network made of: {', '.join(sorted(OPERATORS))}."
                )
            onnx.save(rewritten(folded), path)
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
