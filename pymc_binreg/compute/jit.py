"""How kernels are compiled: lazily, without the GIL, and cached on disk where possible.

The cache and the tuning use private parts of numba and llvmlite. With a release newer than any
tried, they are first tested on a tiny kernel. If that fails the tuning is dropped, and if need be
the cache too. What is left is plain `njit`, which gives the same results more slowly.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from pymc_binreg.compute.notice import compiling_quietly

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature

try:
    from pymc_binreg.compute.kernel_cache import KernelCache
except (ImportError, AttributeError, TypeError):
    KernelCache = None  # type: ignore[assignment, misc]

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Single = np.float32
# Kernels with their arguments, to be called in turn. Binding them once spares Python's time.
Routine = list[Callable[[], object]]
# What a numba intrinsic returns for types that it takes: its signature, and what emits its code.
Lowering = tuple["Signature", Callable[..., ir.Value]] | None

_LATEST_TRIED = (0, 68)  # version of numba
_WIDEST_VECTORS = '"prefer-vector-width"="512"'  # LLVM avoids those registers unless asked
# No `reassoc`, which would undo the range reduction in `exp`, and no `nnan`, which hides NaN.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
# The private options, by the kind of function. Without them, the hints to LLVM are left out too.
_TUNING: dict[str, dict[str, bool]] = {
    "kernel": {"no_cfunc_wrapper": True},
    # It names all three options, so that the trial below covers them.
    "lean": {"no_cfunc_wrapper": True, "no_cpython_wrapper": False, "_nrt": False},
    "part": {"no_cfunc_wrapper": True, "no_cpython_wrapper": True},
}


def run(routine: Routine) -> None:
    for call in routine:
        call()


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a scalar function into its callers, so that their loops can be vectorised."""
    return numba.njit(**INLINE_OPTIONS)(function)


def quick_division(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do as `inline`. Finite singles may be divided by an estimate and one Newton step."""
    return numba.njit(**INLINE_OPTIONS | {"fastmath": {"contract", "arcp", "ninf"}})(function)


def kernel(function: Callable[..., Any], kind: str = "kernel") -> Callable[..., Any]:
    """Compile a loop on first use. Its own sums may be reordered."""
    options = _OPTIONS | {"fastmath": {"contract", "reassoc"}} | _TUNING.get(kind, {})
    dispatcher = numba.njit(nogil=True, **options)(function)
    if KernelCache is not None:  # numba's own cache is no substitute: it can load stale kernels
        dispatcher._cache = KernelCache(function, options)
    return dispatcher


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that allocates nothing, without the cost of counting references."""
    return kernel(function, "lean")


@intrinsic
def use_widest_vectors(typing_context: Context) -> Lowering:
    """Let the calling kernel use 512-bit registers."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        if _TUNING:  # llvmlite's own `add` knows no attribute that has a value
            set.add(builder.function.attributes, _WIDEST_VECTORS)
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic(prefer_literal=True)
def interleave_loops(typing_context: Context, count: types.IntegerLiteral) -> Lowering:
    """Have the vector loops above this call work on `count` registers side by side.

    LLVM leaves a long loop body alone, and the processor then waits on its one chain of results.
    A short one it unrolls whole, before it would have vectorised it. This prevents both.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value:
        if not _TUNING:
            return context.get_dummy_value()
        set.add(builder.function.attributes, _WIDEST_VECTORS)
        module, blocks = builder.module, builder.function.blocks
        interleave = ["llvm.loop.interleave.count", ir.IntType(32)(count.literal_value)]
        hints = [module.add_metadata(hint) for hint in (interleave, ["llvm.loop.unroll.disable"])]
        loop = module.add_metadata(hints)
        loop.operands = (loop, *hints)  # a loop's identifier must begin with itself
        for position, block in enumerate(blocks):
            if isinstance(jump := block.terminator, ir.Branch):
                if jump.operands[0] in blocks[:position]:
                    jump.set_metadata("llvm.loop", loop)
        return context.get_dummy_value()

    return types.none(count), generate


def _trial(values: Array) -> float:
    use_widest_vectors()
    interleave_loops(2)
    return values[0] + values[1]


def _works() -> bool:
    """Try what is switched on. The second round loads what the first has cached."""
    try:
        with compiling_quietly(True):
            return all(lean_kernel(_trial)(np.ones(2)) == 2.0 for _ in range(2))
    except Exception:
        return False


if tuple(numba.version_info[:2]) > _LATEST_TRIED and not _works():
    _TUNING.clear()
    if not _works():
        KernelCache = None  # type: ignore[assignment, misc]

INLINE_OPTIONS = {"forceinline": True, **_OPTIONS, **_TUNING.get("part", {})}
