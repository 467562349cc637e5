"""The types that pickles refer to. This module must never move, nor lose a name.

They are the distributions of a built model, with log densities that are safe in the tails, and
what `log_evidence` returns. Paths that older pickles have are in `_old_paths.py`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import binomln
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import collect_default_updates
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.scalar.math import Sigmoid
from pytensor.tensor.random.utils import normalize_size_param

from pymc_binreg.core.draws import Evidence

Evidence.__module__ = __name__


def _log_mass(value: Variable, n: Variable | int, p: Variable) -> Variable:
    """Work from the log odds under `p`. PyMC 5 works from `p`, and gives NaN once that rounds."""
    is_sigmoid = isinstance(getattr(getattr(p.owner, "op", None), "scalar_op", None), Sigmoid)
    log_odds = p.owner.inputs[0] if is_sigmoid else pt.log(p) - pt.log1p(-p)
    logs = -value * pt.softplus(-log_odds) - (n - value) * pt.softplus(log_odds)
    return pt.switch((value < 0) | (value > n), -np.inf, logs)


class BernoulliRV(type(pm.Bernoulli.rv_op)):  # type: ignore[misc]
    """A type of its own, to which the safe log density is attached."""


class BinomialRV(type(pm.Binomial.rv_op)):  # type: ignore[misc]
    """A type of its own, to which the safe log density is attached."""


class Bernoulli(pm.Bernoulli):
    rv_op = BernoulliRV()

    def logp(value: Variable, p: Variable) -> Variable:
        return _log_mass(value, 1, p)


class Binomial(pm.Binomial):
    rv_op = BinomialRV()

    def logp(value: Variable, n: Variable, p: Variable) -> Variable:
        return _log_mass(value, n, p) + binomln(n, value)


class WeightedBinomialRV(SymbolicRandomVariable):
    """A binomial whose log density is multiplied by a weight. Its draws ignore the weight."""

    name = "weighted_binomial"
    extended_signature = "[size],(),(),(),[rng]->(),[rng]"
    _print_name = ("WeightedBinomial", "\\operatorname{WeightedBinomial}")

    @classmethod
    def rv_op(
        cls,
        *parameters: Variable | int,
        size: Any = None,
        rng: Variable | None = None,
    ) -> Variable:
        size = normalize_size_param(size)
        inputs = [size, *map(pt.as_tensor_variable, parameters)]
        inner_size, n, p, weights = inner = [symbol.type() for symbol in inputs]
        if not isinstance(size, pt.TensorVariable):
            inner_size = pt.broadcast_arrays(n, p, weights)[0].shape
        draw = pm.Binomial.dist(n, p, size=inner_size)
        ((own_rng, next_rng),) = collect_default_updates(inputs=inner, outputs=[draw]).items()
        op = cls(inputs=[*inner, own_rng], outputs=[draw, next_rng])
        return op(*inputs, own_rng if rng is None else rng)


class WeightedBinomial(pm.Discrete):
    rv_type = WeightedBinomialRV
    rv_op = WeightedBinomialRV.rv_op

    @classmethod
    def dist(cls, n: Variable | int, p: Variable, weights: Variable, **options: Any) -> Variable:
        return super().dist([n, p, weights], **options)

    def logp(value: Variable, n: Variable, p: Variable, weights: Variable) -> Variable:
        return weights * (_log_mass(value, n, p) + binomln(n, value))

    def support_point(
        rv: Variable, size: Variable, n: Variable, p: Variable, _: Variable
    ) -> Variable:
        return support_point(pm.Binomial.dist(n, p, size=size))


class JoinedPriorRV(SymbolicRandomVariable):
    """Its inner graph concatenates two random vectors, of which the first has length one."""

    name = "joined_prior"
    _print_name = ("JoinedPrior", "\\operatorname{JoinedPrior}")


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
