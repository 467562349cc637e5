"""How kernels are compiled: lazily, without the GIL, and cached on disk where possible."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic
from numpy.typing import NDArray

from pymc_binreg.compute.kernel_cache import KernelCache
from pymc_binreg.compute.pipeline import IS_SHORTENED, WIDEST_VECTORS, KernelCompiler, PartCompiler

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Single = np.float32

# No `reassoc`, which would undo the range reduction in `exp`, and no `nnan`, which hides NaN.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_PART_OPTIONS = {"no_cpython_wrapper": True, "pipeline_class": PartCompiler}
INLINE_OPTIONS = {"forceinline": True, **_OPTIONS, **_PART_OPTIONS}


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a scalar function into its callers, so that their loops can be vectorised."""
    return numba.njit(**INLINE_OPTIONS)(function)


class _Kernel(CPUDispatcher):
    """Other kernels see its `part`, which has no wrapper for Python and no machine code."""

    part: Any

    @property
    def _numba_type_(self) -> Any:
        return self.part._numba_type_


def kernel(function: Callable[..., Any], **extra: bool) -> Callable[..., Any]:
    """Compile a loop on first use. Its own sums may be reordered."""
    options = {**_OPTIONS, "fastmath": {"contract", "reassoc"}, "nogil": True, **extra}
    dispatcher = numba.njit(pipeline_class=KernelCompiler, **options)(function)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache is writable
        dispatcher._cache = KernelCache(function, options)
    if IS_SHORTENED and isinstance(dispatcher, CPUDispatcher):  # unless numba is switched off
        dispatcher.__class__ = _Kernel
        dispatcher.part = numba.njit(**options | _PART_OPTIONS | {"nogil": False})(function)
    return dispatcher


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that allocates nothing, without the cost of counting references."""
    return kernel(function, _nrt=False)


@intrinsic
def use_widest_vectors(typing_context: Any) -> Any:
    """Let the calling kernel use 512-bit registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # llvmlite's own `add` knows no attribute that has a value.
        set.add(builder.function.attributes, WIDEST_VECTORS)
        return context.get_dummy_value()

    return numba.types.none(), generate


@intrinsic(prefer_literal=True)
def interleave_loops(typing_context: Any, count: Any) -> Any:
    """Have the vector loops above this call work on `count` registers side by side.

    LLVM leaves a long loop body alone, and the processor then waits on its one chain of results.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        module, blocks = builder.module, builder.function.blocks
        hint = ["llvm.loop.interleave.count", ir.IntType(32)(count.literal_value)]
        loop = module.add_metadata([module.add_metadata(hint)])
        loop.operands = (loop, loop.operands[-1])  # a loop's identifier must begin with itself
        for position, block in enumerate(blocks):
            if isinstance(jump := block.terminator, ir.Branch):
                if jump.operands[0] in blocks[:position]:
                    jump.set_metadata("llvm.loop", loop)
        return context.get_dummy_value()

    return numba.types.none(count), generate
