"""Draw a variable at new levels from its prior, once per draw of the prior's parameters.

PyMC's samplers reach only the values that a variable's transform can give. So a Normal under a log
transform is a Normal cut off at zero, and draws outside the transform's range are rejected.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import support_point
from pymc.distributions.truncated import TruncatedRV
from pymc.exceptions import TruncationError
from pytensor.compile import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable

from pymc_binreg.compute.jit import Array
from pymc_binreg.reading.multilevel.factors import aligned
from pymc_binreg.symbolic.elementwise import NotReadable
from pymc_binreg.symbolic.graph import Graph, distribution, plain_parameters

# Gives a parameter at the new levels, with a first axis for the draws. Its second argument is
# `{0: axis}` if the parameter has an axis of levels.
Values = Callable[[Variable, dict[int, int]], Array]
Size = tuple[int, ...] | None

_MOST_ROUNDS = 2000  # enough for a range that holds 1% of the prior
_ROUNDING = 1e-4  # of a transform and its inverse, even in single precision
_FAILURES = NotImplementedError, TruncationError, ArithmeticError, ValueError, TypeError, IndexError


class NoNewLevel(Exception):
    """Says why the model gives a new level no effect."""


def _parameters(variable: Variable) -> tuple[Op, list[Variable], Sequence[int]]:
    """Return a distribution, its parameters as plain tensors, and how many core axes each has."""
    op = variable.owner.op
    if isinstance(op, TruncatedRV):  # it takes a size, the parameters of its base, and the bounds
        symbols = [s for s in variable.owner.inputs if isinstance(s.type, pt.TensorType)][1:]
        return op, symbols, [0] * len(symbols)
    op = getattr(op, "core_op", op)  # under one with named dimensions
    return op, plain_parameters(variable), op.ndims_params


def _rebuilt(op: Op, parameters: Sequence[Variable], size: Size) -> Variable:
    if isinstance(op, RandomVariable):
        generator = pytensor.shared(np.random.default_rng(0))  # `pm.compile` seeds it again
        return op.make_node(generator, size, *parameters).default_output()
    if isinstance(op, TruncatedRV):
        base = _rebuilt(op.base_rv_op, parameters[:-2], None)
        return op.rv_op(base, *parameters[-2:], op.max_n_steps, size=size)
    return op.rebuild_rv(*parameters, size=size)


def _per_draw(variable: Variable, axis: int, shape: Sequence[int], values: Values) -> Variable:
    """Write a prior again, for the new levels and with a first axis for the draws."""

    @cache
    def part(symbol: Variable, ndim: int, size: Size) -> Variable:
        with suppress(NotReadable):  # or else it is random too, like a mixture's component
            own = values(symbol, aligned([symbol], {0: axis + symbol.ndim - ndim}))
            padded = (1,) * ndim + own.shape[1:]
            is_number = own.size == 1 and not symbol.ndim  # as a count of steps must stay
            return pt.as_tensor(
                own.reshape(() if is_number else (len(own), *padded[symbol.ndim :]))
            )
        return random(symbol, ndim, size)

    def random(symbol: Variable, ndim: int, size: Size) -> Variable:
        op, inputs = symbol.owner.op, symbol.owner.inputs
        if isinstance(op, CustomSymbolicDistRV):
            inner = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
            given = dict(zip(inner.inputs, inputs, strict=True))
            return random(graph_replace(inner.outputs[0], given, strict=False), ndim, size)
        if isinstance(op, Elemwise):
            return op(*(part(item, ndim, size) for item in inputs))
        if not hasattr(op, "dist_params"):
            raise NoNewLevel(f"its prior has the step {op}, which moves or ties the levels")
        op, symbols, cores = _parameters(symbol)
        n_batch = ndim - op.ndim_supp
        parts = [
            part(s, n_batch + core, size if s.ndim == n_batch else None)
            for s, core in zip(symbols, cores, strict=True)
        ]
        return _rebuilt(op, parts, size and size[: 1 + n_batch])

    return random(variable, variable.ndim, tuple(shape))


def _range_test(variable: Variable, prior: Variable, model: pm.Model) -> tuple[Variable, Variable]:
    """Return a symbol for draws, and one that equals it only where the transform can reach them."""
    dims = {"dims": ("draw", *variable.dims)} if hasattr(variable, "dims") else {}
    tried = variable.type.clone(dtype="float64", shape=(None,) * prior.ndim, **dims)()
    if (transform := model.rvs_to_transforms.get(variable)) is None:
        return tried, tried
    inputs = (prior if type(prior.owner.op) is type(variable.owner.op) else variable).owner.inputs
    returned = transform.backward(transform.forward(tried, *inputs), *inputs)
    if any(
        v in model.named_vars.values() or (v not in inputs and np.size(getattr(v, "data", 0)) > 1)
        for v in ancestors([returned], blockers=prior.owner.inputs)
    ):
        raise NoNewLevel(f"the transform of '{variable.name}' has bounds that are not numbers")
    return tried, returned


def draw_from_the_prior(
    variable: Variable,
    axis: int,
    shape: Sequence[int],
    values: Values,
    model: pm.Model,
    rng: np.random.Generator,
    is_centre: bool = False,
) -> Array:
    """Return an array of this shape, whose first axis is for the draws. `axis` is the levels'.

    With `is_centre` it holds the prior's centre, which is its mean or else its location.
    """
    name, op = variable.name, variable.owner.op
    if is_centre and distribution(variable) == "ZeroSumNormal":
        return np.zeros(shape)
    n_tied = getattr(getattr(op, "core_op", op), "ndim_supp", 0)  # last axes, drawn as a whole
    if (transform := model.rvs_to_transforms.get(variable)) is not None:
        jacobian = transform.log_jac_det(model.rvs_to_values[variable], *variable.owner.inputs)
        n_tied = max(n_tied, variable.ndim - jacobian.ndim)
    if axis >= variable.ndim - n_tied:
        raise NoNewLevel(f"the prior of '{name}', or its transform, ties the levels to each other")
    if distribution(variable) in ("Flat", "HalfFlat"):
        raise NoNewLevel(f"the prior of '{name}' is flat")
    draws, is_missing = np.empty(shape), np.ones(shape, bool)
    try:
        prior = _per_draw(variable, axis, shape, values)
        symbol, returned = _range_test(variable, prior, model)
        prior = support_point(prior) if is_centre else prior
        draw = pm.compile([], prior, random_seed=rng.integers(1 << 62), mode=Mode("py", None))
        for _ in range(_MOST_ROUNDS):
            with np.errstate(all="ignore"):
                tried = np.asarray(draw(), float)
                is_inside = np.isclose(Graph({symbol: tried})[returned], tried, _ROUNDING)
            is_kept = is_missing & is_inside.all(tuple(range(-n_tied, 0)), keepdims=True)
            draws[is_kept], is_missing = tried[is_kept], is_missing & ~is_kept
            if not is_missing.any():
                return draws
    except _FAILURES as error:
        cause = str(error).partition("\n")[0]
        raise NoNewLevel(f"`predict` cannot draw from the prior of '{name}' ({cause})") from None
    raise NoNewLevel(f"the transform of '{name}' leaves too little of its prior: truncate that")
