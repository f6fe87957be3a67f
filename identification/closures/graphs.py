"""A closure as an ONNX graph. The library takes a second to load and no fit needs it, so import this where it is used."""

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper


class Graph:
    """From `inputs`, one row a point, to `closure`."""

    def __init__(self, input_count: int, precision: type[np.floating]) -> None:
        self._input_count, self._precision = input_count, precision
        self._nodes: list[NodeProto] = []
        self._constants: list[TensorProto] = []

    def constant(self, value: object) -> str:
        self._constants.append(numpy_helper.from_array(np.array(value, self._precision), f"c{len(self._constants)}"))
        return self._constants[-1].name

    def apply(self, operator: str, *operands: object) -> str:
        """An operand is an earlier result's name, or numbers."""
        names = [operand if isinstance(operand, str) else self.constant(operand) for operand in operands]
        self._nodes.append(helper.make_node(operator, names, [f"t{len(self._nodes)}"]))
        return self._nodes[-1].output[0]

    def serialised(self) -> bytes:
        """The last result is the closure."""
        kind, count = helper.np_dtype_to_tensor_dtype(np.dtype(self._precision)), self._input_count
        self._nodes[-1].output[0] = "closure"
        inputs = [helper.make_tensor_value_info("inputs", kind, ["rows", count])] if count else []
        output = helper.make_tensor_value_info("closure", kind, ["rows" if count else 1, 1])
        graph = helper.make_graph(self._nodes, "closure", inputs, [output], self._constants)
        opsets = [helper.make_opsetid("", 17)]
        return helper.make_model(
            graph, opset_imports=opsets, ir_version=8, producer_name="hybridloop"
        ).SerializeToString()
