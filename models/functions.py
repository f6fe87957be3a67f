"""CasADi expressions as fast functions of NumPy arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

_BATCHES = (256, 16, 1)


def function_of(inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> ca.Function:
    """Dense and transposed, so that CasADi's column-major memory is NumPy's row-major memory."""
    return ca.Function("f", list(inputs), [ca.densify(output.T) for output in outputs], {"cse": True})


def is_number(values: ca.SX) -> ca.SX:
    """False for NaN alone."""
    return ca.fabs(values) <= np.inf


class Evaluator:
    """Calls through preallocated buffers, which takes microseconds where a plain call takes tens of them.

    Outputs named by position in `matrices` keep two dimensions; the others are vectors.
    """

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX], matrices: Sequence[int] = ()) -> None:
        self.function = function_of(inputs, outputs)
        self._shapes = [out.shape if i in matrices else (out.numel(),) for i, out in enumerate(outputs)]
        self._arguments = [np.zeros(symbol.numel()) for symbol in inputs]
        self._results = [np.zeros(shape) for shape in self._shapes]
        self._buffer, self._run = bind(self.function, self._arguments, self._results)
        self._maps: dict[tuple[int, tuple[bool, ...]], ca.Function] = {}

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        for slot, argument in zip(self._arguments, arguments, strict=True):
            slot[:] = argument
        self._run()
        return [result.copy() for result in self._results]

    def rows(self, *arguments: np.ndarray) -> list[np.ndarray]:
        """Evaluate for each row of the two-dimensional arguments; a one-dimensional one serves all rows."""
        shared = tuple(argument.ndim == 1 for argument in arguments)
        count = next(len(argument) for argument in arguments if argument.ndim == 2)
        results = [np.zeros((count, *shape)) for shape in self._shapes]
        arguments = tuple(np.require(argument, float, ["C", "W"]) for argument in arguments)
        done = 0
        # Making a map costs as much as running it, so a few fixed sizes serve every count.
        for size in _BATCHES:
            if count - done >= size:
                if (size, shared) not in self._maps:
                    self._maps[size, shared] = self.function.map(size, list(shared), [False] * len(results))
                buffer, run = self._maps[size, shared].buffer()
                while count - done >= size:
                    part = slice(done, done := done + size)
                    _attach(
                        buffer,
                        [a if same else a[part] for a, same in zip(arguments, shared)],
                        [r[part] for r in results],
                    )
                    run()
        return results


class Layout:
    """Named stretches of one vector."""

    def __init__(self, **sizes: int) -> None:
        ends = np.cumsum(list(sizes.values())).tolist()
        self.slices = {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends)}
        self.size = ends[-1]

    def views(self, table: np.ndarray) -> dict[str, np.ndarray]:
        return {name: table[..., part] for name, part in self.slices.items()}

    def symbols(self, vector: ca.SX) -> dict[str, ca.SX]:
        return {name: vector[part, 0] for name, part in self.slices.items()}

    def join(self, parts: Mapping[str, Any]) -> ca.SX:
        return ca.densify(ca.vertcat(*(parts[name] for name, part in self.slices.items() if part.stop > part.start)))


class Recurrence:
    """A function from a carry and a row to the next carry and a result, called once or along a table."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._arguments = [np.zeros(function.numel_in(index)) for index in range(2)]
        self._results = [np.zeros(function.numel_out(index)) for index in range(2)]
        self._buffer, self._run = bind(function, self._arguments, self._results)
        self._batches = {1: function.buffer()}

    def __call__(self, carry: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._arguments[0][:], self._arguments[1][:] = carry, row
        self._run()
        return self._results[0].copy(), self._results[1].copy()

    def rows(self, carry: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The carry after each row, and each row's result."""
        carries, results = (np.empty((len(rows), len(one))) for one in self._results)
        carry, rows, done = np.array(carry, float), np.require(rows, float, ["C", "W"]), 0
        for size in _BATCHES:
            while len(rows) - done >= size:
                if size not in self._batches:
                    self._batches[size] = self.function.mapaccum(size).buffer()
                (buffer, run), part = self._batches[size], slice(done, done := done + size)
                _attach(buffer, [carry, rows[part]], [carries[part], results[part]])
                run()
                carry = carries[done - 1]
        return carries, results


def bind(function: ca.Function, arguments: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> tuple[Any, Any]:
    """Tie arrays to a function. The caller keeps the arrays and the returned buffer alive while it runs."""
    buffer, run = function.buffer()
    _attach(buffer, arguments, results)
    return buffer, run


def _attach(buffer: Any, arguments: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> None:
    """CasADi refuses an array that is too small."""
    for index, argument in enumerate(arguments):
        if argument.size:
            buffer.set_arg(index, argument.reshape(-1).data)
    for index, result in enumerate(results):
        if result.size:
            buffer.set_res(index, result.reshape(-1).data)


def evaluate_into(function: ca.Function, arguments: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> None:
    contiguous = [np.require(argument, float, ["C", "W"]) for argument in arguments]
    _buffer, run = bind(function, contiguous, results)
    run()
