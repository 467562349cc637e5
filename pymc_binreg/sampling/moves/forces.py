"""One way to evaluate a target, for loops that run both compiled and interpreted.

An evaluator is a `Workspace` inside a kernel, and a `Target` outside. A state is three arrays
with one column a walker: the standard coordinates, the force, and the log density. The force is
the gradient of the log of posterior over Gaussian.
"""

from typing import Any

from numba.extending import overload

from pymc_binreg.compute.jit import INLINE_OPTIONS
from pymc_binreg.core.whitened import fill_force, fill_log_density


def evaluate(evaluator: Any, state: Any, with_force: bool, with_density: bool) -> None:
    """Bring the wanted parts of the state up to date with its position."""
    evaluator.evaluate(state, with_force, with_density)


@overload(evaluate, jit_options=INLINE_OPTIONS, strict=False, prefer_literal=False)
def _compile_evaluate(evaluator: Any, state: Any, with_force: Any, with_density: Any) -> Any:
    def compiled(evaluator: Any, state: Any, with_force: Any, with_density: Any) -> None:
        if with_force:
            fill_force(evaluator, state[0], state[1])
        if with_density:
            fill_log_density(evaluator, state[0], state[2])

    return compiled
