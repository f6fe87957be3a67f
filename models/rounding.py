"""How far single precision can take a function from its exact value."""

import casadi as ca
import numpy as np

from .equations import column
from .functions import Evaluator

# Arithmetic errs by half a unit in the last place, and fast libraries' exp, tanh and the like by a few.
_LAST_PLACE = float(np.finfo(np.float32).eps)
_OF_ARITHMETIC, _OF_A_FUNCTION = 0.5, 4
_ARITHMETIC = (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_SQ, ca.OP_NEG, ca.OP_FMIN, ca.OP_FMAX)
_ONE_PLUS_EXP = {ca.OP_ADD, ca.OP_CONST, ca.OP_EXP}


def single_precision_error(function: ca.Function, points: np.ndarray) -> np.ndarray:
    """A first-order bound for each point: the sum, over all steps, of a step's rounding times its effect."""
    inputs, errors, result = ca.SX.sym("inputs", function.numel_in(0)), list[ca.SX](), ca.SX(0)
    values: dict[int, ca.SX] = {}
    origins: dict[int, tuple[int, ...]] = {}  # the operation that made a value, and those that made its operands
    for index in range(function.n_instructions()):
        operation, sources = function.instruction_id(index), function.instruction_input(index)
        if operation == ca.OP_OUTPUT:
            result = values[sources[0]]
            continue
        if operation == ca.OP_INPUT:
            value, sources = inputs[sources[1]], []
        elif operation == ca.OP_CONST:
            value, sources = ca.SX(function.instruction_constant(index)), []
        else:
            value = (ca.SX.unary if len(sources) == 1 else ca.SX.binary)(operation, *(values[s] for s in sources))
            logistic = operation in (ca.OP_INV, ca.OP_DIV) and set(origins[sources[-1]]) == _ONE_PLUS_EXP
            errors.append(ca.SX.sym("error"))
            # Curves that saturate are computed to a share of their full height, however small their value.
            height = 1 if logistic or operation in (ca.OP_TANH, ca.OP_ERF) else value
            value = value + errors[-1] * height * (_OF_ARITHMETIC if operation in _ARITHMETIC else _OF_A_FUNCTION)
        target = function.instruction_output(index)[0]
        values[target], origins[target] = value, (operation, *(origins[source][0] for source in sources))
    if not errors:
        return np.zeros(len(points))
    effects = Evaluator([inputs, column(errors)], [ca.norm_1(ca.gradient(result, column(errors)))])
    return _LAST_PLACE * effects.rows(points, np.zeros(len(errors)))[0][:, 0]
