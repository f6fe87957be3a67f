"""A global bound from SCIP, on the same expressions that the local solver sees."""

import math
from typing import Any

import casadi as ca
import numpy as np
import pyscipopt as scip

from .steady import SteadyState

_ROUNDING = 1e-16  # A term this small may be a rounded zero, which is no scale.


class Unsupported(Exception):
    pass


def global_bound(
    steady: SteadyState, cost: ca.SX, known: np.ndarray, seconds: float, gap: float
) -> tuple[float, np.ndarray | None]:
    """A lower bound on `cost`, and SCIP's best point. Terms that are small at `known` are scaled up."""
    outputs = ca.substitute(ca.vertcat(cost, steady.balances, steady.excess), steady.given, ca.SX(steady.nominal))
    program = scip.Model()
    program.hideOutput()
    program.setParams({"limits/time": seconds, "limits/gap": gap})
    ends = zip(steady.low.tolist(), steady.high.tolist())
    unknowns = [
        program.addVar(lb=low if math.isfinite(low) else None, ub=high if math.isfinite(high) else None)
        for low, high in ends
    ]
    objective, *rows = _translated(
        program, ca.Function("f", [steady.unknown], [ca.cse(ca.densify(outputs))]), unknowns, known
    )
    for index, row in enumerate(rows):
        if not isinstance(row, float):
            program.addCons(row == 0 if index < steady.balances.numel() else row <= 0)
    bound = program.addVar(lb=None)
    program.addCons(bound >= objective)
    program.setObjective(bound)
    program.optimize()
    if program.getStatus() == "infeasible" or program.isInfinity(abs(program.getDualbound())):
        return -math.inf, None
    return program.getDualbound(), np.array([program.getVal(v) for v in unknowns]) if program.getNSols() else None


def _translated(program: scip.Model, function: ca.Function, unknowns: list, known: np.ndarray) -> list[Any]:
    """CasADi's instructions, one by one. Each nonlinear result gets a variable, which keeps shared terms shared."""
    terms: dict[int, Any] = {}
    numbers: dict[int, float] = {}
    term: Any
    results: list[Any] = [0.0] * function.nnz_out(0)
    for step in range(function.n_instructions()):
        code, reads, writes = (
            function.instruction_id(step),
            function.instruction_input(step),
            function.instruction_output(step),
        )
        if code == ca.OP_OUTPUT:
            results[writes[1]] = terms[reads[0]]
            continue
        if code == ca.OP_CONST:
            term = number = float(function.instruction_constant(step))
        elif code == ca.OP_INPUT:
            term, number = unknowns[reads[1]], float(known[reads[1]])
        elif code in _OPERATIONS:
            operands = [terms[slot] for slot in reads]
            term = _OPERATIONS[code](*operands)
            number = float(
                (ca.SX.unary if len(reads) == 1 else ca.SX.binary)(code, *(ca.SX(numbers[slot]) for slot in reads))
            )
            if not (isinstance(term, scip.Expr) and term.degree() <= 1):
                size, variable = abs(number) if _ROUNDING < abs(number) < 1 else 1.0, program.addVar(lb=None)
                # An Arrhenius factor is below what SCIP takes for zero, so its scale goes inside.
                scaled = scip.exp(operands[0] - math.log(size)) if code == ca.OP_EXP else term * (1 / size)
                program.addCons(scaled - variable == 0)
                term = size * variable
        else:
            raise Unsupported
        terms[writes[0]], numbers[writes[0]] = term, number
    return results


def _power(base: Any, exponent: Any) -> Any:
    return base**exponent if isinstance(exponent, float) else scip.exp(exponent * scip.log(base))


_OPERATIONS: dict[int, Any] = {
    ca.OP_ADD: lambda a, b: a + b,
    ca.OP_SUB: lambda a, b: a - b,
    ca.OP_MUL: lambda a, b: a * b,
    ca.OP_DIV: lambda a, b: a * (1 / b) if isinstance(b, float) else a / b,
    ca.OP_NEG: lambda a: -a,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_SQ: lambda a: a * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_SQRT: scip.sqrt,
    ca.OP_EXP: scip.exp,
    ca.OP_LOG: scip.log,
    ca.OP_SIN: scip.sin,
    ca.OP_COS: scip.cos,
    ca.OP_FABS: abs,
    ca.OP_TANH: lambda a: 1 - 2 / (scip.exp(2 * a) + 1),
    ca.OP_FMAX: lambda a, b: (a + b + abs(a - b)) * 0.5,
    ca.OP_FMIN: lambda a, b: (a + b - abs(a - b)) * 0.5,
}
