"""The tape's instruction set, and the kernels that run it forwards and backwards.

Instruction k writes row k of a buffer, which has one column for each lane. An operand is
`scale * row + shift`, so constants and rescaling cost no instruction. Booleans are zero and one.
The backward pass is reverse-mode differentiation (Griewank and Walther, 2008).
"""

import math

import numpy as np

from pymc_binreg.compute.jit import (
    Array,
    Indices,
    inline,
    interleave_loops,
    lean_kernel,
    use_widest_vectors,
)
from pymc_binreg.compute.simd import LANES, on_the_stack
from pymc_binreg.compute.simd_values import add_to, load, store, unless_zero, zero_for
from pymc_binreg.compute.special_functions import log_gamma, log_normal_cdf
from pymc_binreg.compute.vector_math import HALF_LOG_2PI, LOG_2, exp, log, log1p

# SUM and MAXIMUM take any number of operands. Codes from CALL on stand for NumPy functions.
INPUT, SUM, MULTIPLY, MAXIMUM, SELECT, DIVIDE, LESS, AT_MOST, EQUAL = range(9)
SQRT, EXP, SIGMOID, LOG, LOG1P, SOFTPLUS, NDTR, LOG_NDTR, LOG_GAMMA, CALL = range(9, 19)

OPERAND = np.dtype([("row", np.intp), ("scale", float), ("shift", float)])
INSTRUCTION = np.dtype([("code", np.intp), ("start", np.intp), ("stop", np.intp)])
CONSTANT_ROW = 0  # it holds one, and a constant is its shift at a scale of zero
FIRST_ROW = np.array([(0, 1.0, 0.0)], OPERAND)  # with this, `seed` adds one row to another


@inline
def _any_log(x: float) -> float:
    value = log(x * 2.0**64 if x < 1e-300 else x) - (64.0 * LOG_2 if x < 1e-300 else 0.0)
    value = x if x == np.inf else value
    return value if x > 0.0 else (-np.inf if x == 0.0 else np.nan)


@inline
def _any_log1p(x: float) -> float:
    """For negative x, this is minus the value at -x / (1 + x)."""
    ratio = x if x >= 0.0 else -x / (1.0 + x)
    value = ratio if ratio == np.inf else log1p(ratio)
    return value if x >= 0.0 else (-value if x >= -1.0 else np.nan)


@inline
def _sigmoid(x: float) -> float:
    odds = exp(-abs(x))
    return (1.0 if x > 0.0 else odds) / (1.0 + odds)


@inline
def _fetch(operand: np.void, buffer: Array, out: Array) -> None:
    row, scale, shift = np.uintp(operand["row"]), operand["scale"], operand["shift"]
    for w in range(LANES):
        out[w] = scale * buffer[row, w] + shift
    interleave_loops(4)


@inline
def value_of(operand: np.void, buffer: Array) -> float:
    """Return an operand's value in every lane."""
    return operand["scale"] * load(buffer, operand["row"]) + operand["shift"]


@lean_kernel
def forward(
    instructions: np.ndarray, operands: np.ndarray, first: int, stop: int, buffers: Array
) -> None:
    """Fill in the rows from `first` to `stop` of each buffer."""
    use_widest_vectors()
    a, b, c = on_the_stack(), on_the_stack(), on_the_stack()
    for batch in range(len(buffers)):
        buffer = buffers[batch]
        for row in range(np.uintp(first), np.uintp(stop)):
            code, start = instructions[row]["code"], instructions[row]["start"]
            end = instructions[row]["stop"]
            if code == INPUT:
                continue
            if code == SUM:
                total = zero_for(buffer)
                for k in range(start, end):
                    total += value_of(operands[k], buffer)
                store(buffer, row, total)
                continue
            if code == MULTIPLY:
                left = value_of(operands[start], buffer)
                store(buffer, row, left * value_of(operands[start + 1], buffer))
                continue
            _fetch(operands[start], buffer, a)
            if code == MAXIMUM:
                for k in range(start + 1, end):
                    _fetch(operands[k], buffer, b)
                    for w in range(LANES):
                        a[w] = b[w] if (b[w] > a[w]) | (b[w] != b[w]) else a[w]
            elif code < SQRT:
                _fetch(operands[start + 1], buffer, b)
                if code == SELECT:
                    _fetch(operands[start + 2], buffer, c)
                    for w in range(LANES):
                        a[w] = b[w] if a[w] != 0.0 else c[w]
                elif code == DIVIDE:
                    for w in range(LANES):
                        a[w] /= b[w]
                else:
                    if_less, if_equal = 1.0 * (code != EQUAL), 1.0 * (code != LESS)
                    for w in range(LANES):
                        a[w] = if_less if a[w] < b[w] else (if_equal if a[w] == b[w] else 0.0)
            elif code == SQRT:
                for w in range(LANES):
                    a[w] = math.sqrt(a[w])
            elif code == EXP:
                for w in range(LANES):
                    a[w] = np.inf if a[w] > 709.0 else exp(a[w])
            elif code == SIGMOID:
                for w in range(LANES):
                    a[w] = _sigmoid(a[w])
            elif code == LOG:
                for w in range(LANES):
                    a[w] = _any_log(a[w])
            elif code == LOG1P:
                for w in range(LANES):
                    a[w] = _any_log1p(a[w])
            elif code == SOFTPLUS:
                for w in range(LANES):
                    a[w] = (a[w] if a[w] > 0.0 else 0.0) + log1p(exp(-abs(a[w])))
            elif code == LOG_GAMMA:
                for w in range(LANES):
                    a[w] = np.inf if (a[w] == 0.0) | (a[w] == np.inf) else log_gamma(a[w])[0]
            else:
                for w in range(LANES):
                    value = a[w] if a[w] == -np.inf else log_normal_cdf(a[w])[0]
                    a[w] = exp(value) if code == NDTR else value
            for w in range(LANES):
                buffer[row, w] = a[w]
    interleave_loops(4)


@lean_kernel
def read(operands: np.ndarray, buffers: Array, out: Array, first: int) -> None:
    """Fill `out` with one row for each operand. From `first` on, its columns are the lanes."""
    use_widest_vectors()
    for batch in range(len(buffers)):
        start = np.uintp(first + batch * LANES)
        for k in range(np.uintp(operands.size)):
            row, scale, shift = operands[k]["row"], operands[k]["scale"], operands[k]["shift"]
            for w in range(np.uintp(LANES)):
                out[k, start + w] = scale * buffers[batch, np.uintp(row), w] + shift
    interleave_loops(4)


@inline
def _differentiate(code: int, a: Array, buffer: Array, row: int) -> None:
    """Replace an operand's values by the derivatives of this row with respect to it."""
    if code == MAXIMUM:
        for w in range(LANES):
            a[w] = 1.0 * (a[w] == buffer[row, w])
    elif code == LOG_GAMMA:
        for w in range(LANES):
            a[w] = log_gamma(a[w])[1]
    else:  # a density or a sigmoid, which for a logarithm is over its argument
        for w in range(LANES):
            above = a[w] if code == SOFTPLUS else -0.5 * a[w] * a[w] - HALF_LOG_2PI
            a[w] = exp(above if code == NDTR else above - buffer[row, w])
    interleave_loops(4)


@lean_kernel
def backward(
    instructions: np.ndarray,
    operands: np.ndarray,
    first: int,
    stop: int,
    buffer: Array,
    adjoints: Array,
) -> None:
    """Pass the adjoints of these rows on to their operands, and leave zeros in their place."""
    use_widest_vectors()
    a = on_the_stack()
    for k in range(stop - first):
        row = np.uintp(stop - 1 - k)
        code, start = instructions[row]["code"], instructions[row]["start"]
        end, adjoint = instructions[row]["stop"], load(adjoints, row)
        if code == INPUT:
            continue
        for j in range(start + (code == SELECT), start if LESS <= code <= EQUAL else end):
            if operands[j]["row"] == CONSTANT_ROW:
                continue
            # `part` becomes the adjoint times the derivative with respect to operand j.
            part = operands[j]["scale"] * adjoint
            if code == MULTIPLY:
                part *= value_of(operands[start + end - 1 - j], buffer)
            elif code == DIVIDE:
                part = part if j == start else -1.0 * part * load(buffer, row)
                part = part / value_of(operands[start + 1], buffer)
            elif code == SELECT:
                taken = unless_zero(value_of(operands[start], buffer), 1.0)
                part = unless_zero(taken if j == start + 1 else 1.0 - taken, part)
            elif code == SQRT:
                part = 0.5 * part / load(buffer, row)
            elif code == EXP:
                part *= load(buffer, row)
            elif code == SIGMOID:
                part *= load(buffer, row) * (1.0 - load(buffer, row))
            elif LOG <= code <= LOG1P:
                part = part / (value_of(operands[j], buffer) + 1.0 * (code == LOG1P))
            elif code != SUM:
                _fetch(operands[j], buffer, a)
                _differentiate(code, a, buffer, row)
                for w in range(LANES):  # this row's adjoint has been read, so it is free
                    adjoints[row, w] = a[w]
                part *= load(adjoints, row)
            # A branch that was not selected has no adjoint, and its derivative may be NaN.
            add_to(adjoints, operands[j]["row"], unless_zero(adjoint, part))
        store(adjoints, row, 0.0)
    interleave_loops(4)


@lean_kernel
def seed(operands: np.ndarray, given: Array, adjoints: Array) -> None:
    """Add each operand's adjoint, which is a row of `given`, to that of the row behind it."""
    use_widest_vectors()
    for k in range(operands.size):
        add_to(adjoints, operands[k]["row"], operands[k]["scale"] * load(given, k))


@lean_kernel
def gather(inputs: Indices, points: Array, buffer: Array) -> None:
    """Copy these rows of the points to the first rows of a buffer, after its constant one."""
    use_widest_vectors()
    store(buffer, CONSTANT_ROW, 1.0)
    for k in range(inputs.size):
        store(buffer, 1 + k, load(points, inputs[k]))


@lean_kernel
def collect(inputs: Indices, adjoints: Array, gradient: Array) -> None:
    """Move the adjoints of the first rows to these rows of the gradient."""
    use_widest_vectors()
    for k in range(inputs.size):
        add_to(gradient, inputs[k], load(adjoints, 1 + k))
        store(adjoints, 1 + k, 0.0)
