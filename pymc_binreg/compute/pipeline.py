"""Compile sooner than numba usually does, by optimising each kernel once and as a whole.

Numba optimises every function thrice and makes machine code of it, even one that only kernels
call, and then does all that again in each caller. This reaches into its code libraries, so
versions that it has not been tried with keep the usual way. A first call is 1.1 to 1.2 times as
quick for it.
"""

from __future__ import annotations

import gc
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from types import FunctionType

import numba
from llvmlite import binding, ir

_MOST_BLOCKS = 100  # in a kernel that its callers may copy
TRIED_VERSIONS = [(0, 68)]
# LLVM avoids 512-bit registers unless asked.
WIDEST_VECTORS = '"prefer-vector-width"="512"'

try:
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler
    from numba.core.registry import CPUDispatcher

    IS_SHORTENED = tuple(numba.version_info[:2]) in TRIED_VERSIONS
except ImportError:  # the classes below then have no base, and are never used
    IS_SHORTENED, JITCodeLibrary, Compiler, CPUDispatcher = False, object, object, object


class _KernelLibrary(JITCodeLibrary):
    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if not function.blocks:
                continue
            # Every one, since a callee is vectorised only inside its caller.
            set.add(function.attributes, WIDEST_VECTORS)
            if function.name.startswith("_ZN7cpython"):  # it only unpacks Python's arguments
                set.update(function.attributes, ["optnone", "noinline"])
            elif len(function.blocks) > _MOST_BLOCKS and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout


class _PartLibrary(_KernelLibrary):
    """Callers link its code. The engine gets only the variable that numba writes to."""

    _final_module: binding.ModuleRef

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized, whole = True, self._final_module
        self._get_module_for_linking()
        names = [v.name for v in whole.global_variables if v.name.startswith("_ZN08NumbaEnv")]
        self._final_module = binding.parse_assembly(
            "\n".join(f'@"{name}" = common global ptr null' for name in names)
        )
        self._final_module.triple, self._final_module.data_layout = whole.triple, whole.data_layout
        super()._finalize_final_module()


@contextmanager
def _without_collecting() -> Iterator[None]:
    """New objects set off searches of all PyMC's for cycles, for a sixth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Notice:
    is_given, silences = False, 0


@contextmanager
def compiling_quietly(is_wanted: bool) -> Iterator[None]:
    """Compile without saying so."""
    _Notice.silences += is_wanted
    try:
        yield
    finally:
        _Notice.silences -= is_wanted


def announce() -> None:
    """Say, once in a process, that a kernel is about to be compiled."""
    if not (_Notice.is_given or _Notice.silences):
        _Notice.is_given = True
        logging.getLogger("pymc").info(
            "Compiling pymc_binreg's kernels for this machine. Later runs will find them cached."
        )


class KernelCompiler(Compiler):
    """For what Python calls."""

    library: type = _KernelLibrary

    def compile_extra(self, function: FunctionType) -> numba.core.compiler.CompileResult:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _without_collecting():
            return super().compile_extra(function)


class PartCompiler(KernelCompiler):
    """For what only kernels call."""

    library = _PartLibrary


class KernelWithPart(CPUDispatcher):
    """Other kernels see its `part`, which has no wrapper for Python and no machine code."""

    part: CPUDispatcher

    @property
    def _numba_type_(self) -> numba.types.Dispatcher:
        return self.part._numba_type_
