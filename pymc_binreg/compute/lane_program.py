"""Run elementwise instructions on the rows of a buffer, with one number a lane.

Booleans are zero and one. An instruction's four rows are its result and up to three operands.
"""

import numpy as np

from pymc_binreg.compute.jit import Array, Indices, inline, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd import LANES, on_the_stack
from pymc_binreg.compute.simd_values import load, square_root, store
from pymc_binreg.compute.vector_math import LOG_2, exp, log, log1p

ADD, SUBTRACT, MULTIPLY, DIVIDE, SELECT, LESS, AT_MOST, EQUAL, ROOT, EXP, LOG, LOG1P = range(12)


def n_operands(operation: int) -> int:
    return 3 if operation == SELECT else 2 if operation < ROOT else 1


@inline
def _any_exp(x: float) -> float:
    return np.inf if x > 709.0 else exp(x)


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


@lean_kernel
def run(instructions: Indices, buffer: Array) -> None:
    """Each row of `instructions` is an operation and its four rows."""
    use_widest_vectors()
    out = on_the_stack()
    for k in range(np.uintp(len(instructions))):
        code, target = instructions[k, 0], np.uintp(instructions[k, 1])
        a, b = np.uintp(instructions[k, 2]), np.uintp(instructions[k, 3])
        if code <= DIVIDE:
            left, right = load(buffer, a), load(buffer, b)
            if code == MULTIPLY:
                store(buffer, target, left * right)
            elif code == ADD:
                store(buffer, target, left + right)
            elif code == SUBTRACT:
                store(buffer, target, left - right)
            else:
                store(buffer, target, left / right)
            continue
        if code == ROOT:
            store(buffer, target, square_root(load(buffer, a)))
            continue
        if code == SELECT:
            c = np.uintp(instructions[k, 4])
            for w in range(LANES):
                chosen, other = buffer[b, w], buffer[c, w]
                out[w] = chosen if buffer[a, w] != 0.0 else other
        elif code == LESS:
            for w in range(LANES):
                out[w] = 1.0 if buffer[a, w] < buffer[b, w] else 0.0
        elif code == AT_MOST:
            for w in range(LANES):
                out[w] = 1.0 if buffer[a, w] <= buffer[b, w] else 0.0
        elif code == EQUAL:
            for w in range(LANES):
                out[w] = 1.0 if buffer[a, w] == buffer[b, w] else 0.0
        elif code == EXP:
            for w in range(LANES):
                out[w] = _any_exp(buffer[a, w])
        elif code == LOG:
            for w in range(LANES):
                out[w] = _any_log(buffer[a, w])
        else:
            for w in range(LANES):
                out[w] = _any_log1p(buffer[a, w])
        for w in range(LANES):
            buffer[target, w] = out[w]
