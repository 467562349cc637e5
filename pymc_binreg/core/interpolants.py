"""Polynomials that stand in for the log of a term's factor over its Gaussian site.

That remainder is small, and smooth over a few posterior standard deviations. So a Chebyshev
interpolant in single precision matches it to seven places, at a third of the logit's cost.
Elsewhere the link itself is used. They serve the importance weights of small regressions
(`whitened.py`), and make `sample` 1.1 to 1.9 times as fast there.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_binreg.compute.jit import Array, Lowering, Single
from pymc_binreg.compute.simd import LANES, in_every_lane
from pymc_binreg.compute.vector_math import emit_polynomial

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature

# Tuning constants were found by trial, unless a reason or a source is given.
_COEFFICIENTS = 16
_REACH = 4.5  # in standard deviations
_TOLERANCE = 1e-7  # of a weighted log value
# Chebyshev's nodes alternate with the points where the interpolant errs the most.
_POINTS = np.cos(np.linspace(0.0, np.pi, 2 * _COEFFICIENTS + 1))
_POWERS = np.vander(_POINTS, _COEFFICIENTS, increasing=True)
_FIT = np.linalg.inv(_POWERS[1::2])


def interpolants(remainder: Callable[[Array], Array], sd: Array) -> np.ndarray:
    """Return a row for each term.

    `remainder` takes shifts of the predictors, with one column per term. A row is a polynomial in
    the shift over its reach, and then one over that reach, which is zero if it is not accurate.
    """
    table = np.empty((sd.size, _COEFFICIENTS + 1), Single)
    with np.errstate(all="ignore"):
        values = remainder(np.outer(_REACH * _POINTS, sd))
        series = _FIT @ values[1::2]
        error = np.abs(_POWERS[::2] @ series - values[::2]).max(axis=0)
        is_accurate = (error < _TOLERANCE) & (np.abs(series).sum(axis=0) < 2.0) & (sd > 1e-30)
        series[np.abs(series) < 1e-12] = 0.0  # subnormal numbers are slow
        table[:, :-1], table[:, -1] = series.T, np.where(is_accurate, 1.0 / (_REACH * sd), 0.0)
    return table


@intrinsic
def add_interpolant(
    typing_context: Context,
    table: types.Array,
    x: types.Array,
    row: types.Integer,
    sums: types.CPointer,
) -> Lowering:
    """Add a term's polynomial at each lane of its row, if all are within reach. Say if so.

    Left to itself, LLVM would use registers of half the width, and take three times as long.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        index = context.cast(builder, args[2], row, types.intp)
        entries, shifts = (
            builder.gep(array.data, [builder.mul(index, index.type(width))])
            for array, width in [
                (context.make_array(table)(context, builder, args[0]), _COEFFICIENTS + 1),
                (context.make_array(x)(context, builder, args[1]), LANES),
            ]
        )
        singles, doubles = (ir.VectorType(kind(), LANES) for kind in (ir.FloatType, ir.DoubleType))
        *series, scale = (
            in_every_lane(builder, builder.load(builder.gep(entries, [index.type(k)])))
            for k in range(_COEFFICIENTS + 1)
        )
        u = builder.fmul(
            builder.load(builder.bitcast(shifts, singles.as_pointer()), align=4), scale
        )
        square, zero, one = builder.fmul(u, u), singles(None), singles([1.0] * LANES)
        fits = builder.and_(
            builder.fcmp_ordered("<", square, one), builder.fcmp_ordered(">", scale, zero)
        )
        mask = builder.bitcast(fits, ir.IntType(LANES))
        with builder.if_then(is_added := builder.icmp_signed("==", mask, mask.type(-1))):
            value = builder.fpext(emit_polynomial(builder, u, series), doubles)
            address = builder.bitcast(args[3], doubles.as_pointer())
            builder.store(builder.fadd(builder.load(address, align=8), value), address, align=8)
        return is_added

    if table.layout == x.layout == "C" and table.dtype == x.dtype == types.float32:
        return types.boolean(table, x, row, sums), generate
    return None
