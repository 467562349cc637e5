"""One way to evaluate a target, for loops that run both compiled and interpreted.

Inside a kernel the evaluator is a whitened regression's `Workspace`. Outside it is any `Evaluator`.
"""

from collections.abc import Callable

from numba import types
from numba.extending import overload

from pymc_binreg.compute.jit import INLINE_OPTIONS
from pymc_binreg.core.whitened import Workspace, fill_gradient, fill_log_density
from pymc_binreg.sampling.target import Evaluator, State


def evaluate(
    evaluator: Evaluator | Workspace, state: State, with_gradient: bool, with_density: bool
) -> None:
    assert not isinstance(evaluator, Workspace)
    evaluator.evaluate(state, with_gradient, with_density)


@overload(evaluate, jit_options=INLINE_OPTIONS, strict=False, prefer_literal=False)
def _compile_evaluate(
    evaluator: types.Type, state: types.Type, with_gradient: types.Type, with_density: types.Type
) -> Callable[..., None]:
    def compiled(
        evaluator: Workspace, state: State, with_gradient: bool, with_density: bool
    ) -> None:
        if with_gradient:
            fill_gradient(evaluator, state.position, state.gradient)
        if with_density:
            fill_log_density(evaluator, state.position, state.log_density)

    return compiled
