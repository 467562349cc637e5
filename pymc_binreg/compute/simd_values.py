"""One number per lane, as a single value that kernels add and multiply like a float.

`load` gives a float from a vector, and such a value from a row of a matrix with `LANES` columns.
So one kernel serves a single problem and a batch of them, and a batch's sums stay in registers.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pymc_binreg.compute.jit import Lowering
from pymc_binreg.compute.simd import LANES, in_every_lane

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.datamodel import DataModelManager
    from numba.core.typing import Context, Signature

_REGISTER = ir.VectorType(ir.DoubleType(), LANES)
_INSTRUCTIONS = {
    **dict.fromkeys([operator.add, operator.iadd], "fadd"),
    **dict.fromkeys([operator.sub, operator.isub], "fsub"),
    **dict.fromkeys([operator.mul, operator.imul], "fmul"),
    operator.truediv: "fdiv",
}


class _LaneValues(types.Type):
    def __init__(self) -> None:
        super().__init__(f"LaneValues{LANES}")


_VALUES = _LaneValues()


@register_model(_LaneValues)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: types.Type) -> None:
        super().__init__(manager, kind, _REGISTER)


def _define(operation: Callable[[float, float], float], instruction: str) -> None:
    pairs = [(_VALUES, _VALUES), (_VALUES, types.float64), (types.float64, _VALUES)]

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        operands = (in_every_lane(builder, value) for value in args)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    type_callable(operation)(lambda _: lambda a, b: _VALUES if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(operation, *pair)(generate)


for _operation, _instruction in _INSTRUCTIONS.items():
    _define(_operation, _instruction)


def _entry(array: types.Array) -> types.Type:
    """Return the type of an array's entries, or None if it is not one that `load` takes."""
    if array.layout != "C" or array.dtype != types.float64:
        return None
    return {1: types.float64, 2: _VALUES}.get(array.ndim)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
) -> ir.Value:
    kind = signature.args[0]
    data = context.make_array(kind)(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(
        builder.bitcast(data, _REGISTER.as_pointer()) if kind.ndim == 2 else data, [index]
    )


@intrinsic
def load(typing_context: Context, array: types.Array, index: types.Type) -> Lowering:
    """Return `array[index]`, unchecked."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _entry(array)(array, index), generate


@intrinsic
def store(
    typing_context: Context, array: types.Array, index: types.Type, value: types.Type
) -> Lowering:
    """Set `array[index]`, unchecked."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        entry = in_every_lane(builder, args[2]) if array.ndim == 2 else args[2]
        builder.store(entry, _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    if value in (types.float64, _entry(array)):
        return types.none(array, index, value), generate
    return None


@intrinsic
def add_to(
    typing_context: Context, array: types.Array, index: types.Type, value: types.Type
) -> Lowering:
    """Add to `array[index]`, unchecked."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        address = _address(context, builder, signature, args)
        total = builder.fadd(builder.load(address, align=8), args[2], flags=("contract",))
        builder.store(total, address, align=8)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if value == _entry(array) else None


@intrinsic
def zero_for(typing_context: Context, array: types.Array) -> Lowering:
    """Return a zero of the type that `load` gives from this array."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _entry(array)(array), generate


@intrinsic
def unless_zero(typing_context: Context, test: types.Type, value: types.Type) -> Lowering:
    """Return the value, but zero in the lanes where `test` is zero."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        is_kept = builder.fcmp_unordered("!=", args[0], zero := ir.Constant(_REGISTER, None))
        return builder.select(is_kept, in_every_lane(builder, args[1]), zero)

    return _VALUES(test, value), generate


@intrinsic
def square_root(typing_context: Context, value: types.Type) -> Lowering:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        kind, suffix = args[0].type, f"v{LANES}f64" if value == _VALUES else "f64"
        function = builder.module.declare_intrinsic(
            f"llvm.sqrt.{suffix}", fnty=ir.FunctionType(kind, [kind])
        )
        return builder.call(function, args)

    return value(value), generate
