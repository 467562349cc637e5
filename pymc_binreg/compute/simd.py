"""Matrix products on a fixed number of vectors side by side, for use inside kernels.

The vectors are the columns, or lanes, of an array, so that one SIMD instruction serves many of
them. With the matrix packed beforehand, these small products run well ahead of BLAS.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from pymc_binreg.compute.jit import Lowering

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature

LANES = 32
PANEL = 12  # rows of a matrix that are stored together
_CACHE_LINE = 64
_ROWS_IN_CACHE = 1024


def padded(count: int) -> int:
    """Round a number of rows up to whole panels."""
    return -(-count // PANEL) * PANEL


def pack(matrix: np.ndarray, dtype: type) -> np.ndarray:
    """Return the matrix in square tiles, each with its columns contiguous, padded with zeros."""
    height, width = map(padded, matrix.shape)
    whole: np.ndarray = np.zeros((height, width), dtype)
    whole[: len(matrix), : matrix.shape[1]] = matrix
    return np.ascontiguousarray(whole.reshape(height // PANEL, PANEL, width).swapaxes(1, 2))


def aligned_empty(
    *shape: int, dtype: type = np.float64, memory: np.ndarray | None = None
) -> np.ndarray:
    """Return an array that starts a cache line. A vector that straddles two costs two loads.

    `memory` may be the `base` of an earlier one. Fresh memory of many megabytes is slow to fill.
    """
    count, width = math.prod(shape), np.dtype(dtype).itemsize
    if memory is None:
        memory = np.empty(count + _CACHE_LINE // width, dtype)
    start = -memory.__array_interface__["data"][0] % _CACHE_LINE // width
    return memory[start : start + count].reshape(shape)


def aligned_zeros(*shape: int, dtype: type = np.float64) -> np.ndarray:
    array = aligned_empty(*shape, dtype=dtype)
    array.fill(0)
    return array


def lanes_to_rows(lanes: np.ndarray, rows: np.ndarray) -> None:
    """Copy the first lanes, in pieces, since NumPy would read all of memory once for each."""
    for first in range(0, len(lanes), _ROWS_IN_CACHE):
        some = slice(first, first + _ROWS_IN_CACHE)
        rows[:, some] = lanes[some, : len(rows)].T


def in_every_lane(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Emit a vector of copies of a number. A vector is left as it is."""
    if isinstance(value.type, ir.VectorType):
        return value
    zero, first = ir.VectorType(value.type, LANES)(None), ir.IntType(32)(0)
    everywhere = ir.VectorType(first.type, LANES)(None)
    return builder.shuffle_vector(builder.insert_element(zero, value, first), zero, everywhere)


def _allocate(builder: ir.IRBuilder, kind: ir.Type, count: int = 1) -> ir.Value:
    """Emit room on the stack that starts a cache line."""
    with builder.goto_entry_block():
        pointer = builder.alloca(kind, count)
    pointer.align = _CACHE_LINE
    return pointer


@contextmanager
def _loop(builder: ir.IRBuilder, count: ir.Value) -> Iterator[ir.Value]:
    """Emit a loop around whatever is emitted in the block, and yield its index."""
    before, test = builder.block, builder.append_basic_block()
    builder.branch(test)
    builder.position_at_end(test)
    index = builder.phi(count.type)
    index.add_incoming(count.type(0), before)
    with builder.if_then(builder.icmp_signed("<", index, count)):
        yield index
        index.add_incoming(builder.add(index, count.type(1)), builder.block)
        builder.branch(test)


def _rows_in_registers(item_bytes: int) -> int:
    """Return how many rows of sums fill three quarters of the vector registers."""
    try:
        is_wide = binding.get_host_cpu_features().get("avx512f", False)
    except RuntimeError:
        is_wide = False
    return max((1536 if is_wide else 384) // (LANES * item_bytes), 1)


def _product(is_transposed: bool) -> Callable[..., None]:
    def typer(
        typing_context: Context, tiles: types.Array, vectors: types.Array, out: types.Array
    ) -> Lowering:
        if any(array.layout != "C" or array.dtype != out.dtype for array in (tiles, vectors, out)):
            return None
        return types.none(tiles, vectors, out), partial(_emit_product, is_transposed)

    return intrinsic(typer)


def _emit_product(
    is_transposed: bool,
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    args: list[ir.Value],
) -> ir.Value:
    matrix, source, target = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args, args, strict=True)
    )
    n_panels, width = (builder.extract_value(matrix.shape, axis) for axis in (0, 1))
    dtype, index, add, mul = signature.args[0].dtype, width.type, builder.add, builder.mul
    vector, item_bytes = ir.VectorType(context.get_value_type(dtype), LANES), dtype.bitwidth // 8
    zero = ir.Constant(vector, None)
    height, panel = _rows_in_registers(item_bytes), index(PANEL)
    sums = [_allocate(builder, vector) for _ in range(height)]

    def row_of(array: Any, row: ir.Value) -> ir.Value:
        start = builder.gep(array.data, [mul(row, index(LANES))])
        return builder.bitcast(start, vector.as_pointer())

    def add_products(row: ir.Value, position: ir.Value, stride: int) -> None:
        """Add a row of the vectors to each sum, times successive entries of the matrix."""
        values = builder.load(row_of(source, row), align=item_bytes)
        for k, total in enumerate(sums):
            entry = builder.load(builder.gep(matrix.data, [add(position, index(k * stride))]))
            term = builder.fmul(in_every_lane(builder, entry), values, flags=("contract",))
            builder.store(builder.fadd(builder.load(total), term, flags=("contract",)), total)

    n_results = width if is_transposed else mul(n_panels, panel)
    with _loop(builder, builder.udiv(n_results, index(height))) as group:
        top = mul(group, index(height))
        for total in sums:
            builder.store(zero, total)
        if is_transposed:
            with (
                _loop(builder, n_panels) as outer,
                _loop(builder, panel) as inner,
            ):
                corner = mul(add(mul(outer, width), top), panel)
                add_products(add(mul(outer, panel), inner), add(corner, inner), PANEL)
        else:
            corner = add(mul(mul(builder.udiv(top, panel), width), panel), builder.urem(top, panel))
            with _loop(builder, builder.extract_value(source.shape, 0)) as column:
                add_products(column, add(corner, mul(column, panel)), 1)
        for k, total in enumerate(sums):
            builder.store(builder.load(total), row_of(target, add(top, index(k))), align=item_bytes)
    return context.get_dummy_value()


# Each takes a packed matrix, the vectors and the result, all contiguous and of one type. The
# result must have padded rows, and for the transpose so must the vectors.
multiply, multiply_transposed = _product(False), _product(True)


@intrinsic
def on_the_stack(typing_context: Context) -> Lowering:
    """Return a pointer to one number per lane. Nothing aliases them, so they stay in registers."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        return _allocate(builder, ir.DoubleType(), LANES)

    return types.CPointer(types.float64)(), generate


@intrinsic(prefer_literal=True)
def rows_on_the_stack(typing_context: Context, like: types.Array, count: types.Literal) -> Lowering:
    """Do as `on_the_stack` for a fixed `count` of rows, end to end, of an array's own type."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        return _allocate(builder, context.get_value_type(like.dtype), count.literal_value * LANES)

    return types.CPointer(like.dtype)(like, count), generate
