"""A vector whose first element and whose others have priors of different families.

Pickled models refer to the type here by module and name, so it must stay importable.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import collect_default_updates
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Shape


class JoinedPriorRV(SymbolicRandomVariable):
    """Its inner graph concatenates two random vectors, of which the first has length one."""

    name = "joined_prior"
    _print_name = ("JoinedPrior", "\\operatorname{JoinedPrior}")


def _with_known_shapes(draw: Variable) -> Variable:
    """PyMC 5 sizes a mixture by the shape of another draw, which it then refuses in a density."""
    shapes = {
        symbol: pt.constant(np.array(shape, np.int64))
        for symbol in ancestors([draw])
        if symbol.owner is not None and isinstance(symbol.owner.op, Shape)
        if None not in (shape := symbol.owner.inputs[0].type.shape)
    }
    return clone_replace(draw, shapes)


def join_priors(first: Variable, rest: Variable) -> Variable:
    joined = _with_known_shapes(pt.concatenate([first, rest]))
    updates = collect_default_updates(inputs=[], outputs=[joined])
    rngs = ",".join(["[rng]"] * len(updates))
    op = JoinedPriorRV(
        inputs=list(updates),
        outputs=[joined, *updates.values()],
        extended_signature=f"{rngs}->(coef),{rngs}",
    )
    return op(*updates)


def _pieces(op: JoinedPriorRV, inputs: Sequence[Variable]) -> list[Variable]:
    inner = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph  # PyTensor 3, 2
    joined = clone_replace(inner.outputs[0], dict(zip(inner.inputs, inputs, strict=True)))
    return joined.owner.inputs[-2:]


@_logprob.register(JoinedPriorRV)
def _log_density(
    op: JoinedPriorRV, values: Sequence[Variable], *inputs: Variable, **_: Any
) -> Variable:
    (value,), (first, rest) = values, _pieces(op, inputs)
    return pm.logp(first, value[:1]).sum() + pm.logp(rest, value[1:]).sum()


@_support_point.register(JoinedPriorRV)
def _starting_point(op: JoinedPriorRV, _: Variable, *inputs: Variable) -> Variable:
    return pt.concatenate([support_point(piece) for piece in _pieces(op, inputs)])
