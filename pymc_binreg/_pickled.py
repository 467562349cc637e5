"""The likelihood of a built model, written so that PyMC's own samplers are safe in the tails.

Pickled models refer to the types here by module and name, so they must stay importable.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import binomln
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.pytensorf import collect_default_updates
from pytensor.graph.basic import Variable
from pytensor.scalar.math import Sigmoid
from pytensor.tensor.random.utils import normalize_size_param


def _log_odds(predictor: Variable, link: str, df: float | None) -> Variable:
    if link == "logit":
        return predictor
    if link == "cloglog":
        return pt.log1mexp(-pt.exp(predictor)) + pt.exp(predictor)
    if link == "probit":
        # One tail through erfcx gives both logarithms, with no branch that overflows.
        side = pt.switch(predictor < 0, -1.0, 1.0)
        size = side * predictor / np.sqrt(2.0)
        log_tail = pt.log(0.5 * pt.erfcx(size)) - size**2
        return side * (pt.log1mexp(log_tail) - log_tail)
    student = pm.StudentT.dist(np.float64(df), mu=0.0, sigma=1.0)
    return pm.logcdf(student, predictor) - pm.logcdf(student, -predictor)


def _log_mass(value: Variable, n: Any, p: Variable) -> Variable:
    """Work from the log odds under `p`. PyMC 5 works from `p`, and gives NaN once that rounds."""
    is_sigmoid = isinstance(getattr(getattr(p.owner, "op", None), "scalar_op", None), Sigmoid)
    log_odds = p.owner.inputs[0] if is_sigmoid else pt.log(p) - pt.log1p(-p)
    logs = -value * pt.softplus(-log_odds) - (n - value) * pt.softplus(log_odds)
    return pt.switch((value < 0) | (value > n), -np.inf, logs)


class BernoulliRV(type(pm.Bernoulli.rv_op)):  # type: ignore[misc]
    """A type of its own, to which the safe log density is attached."""


class BinomialRV(type(pm.Binomial.rv_op)):  # type: ignore[misc]
    """A type of its own, to which the safe log density is attached."""


class _Bernoulli(pm.Bernoulli):
    rv_op = BernoulliRV()

    def logp(value: Variable, p: Variable) -> Variable:
        return _log_mass(value, 1, p)


class _Binomial(pm.Binomial):
    rv_op = BinomialRV()

    def logp(value: Variable, n: Variable, p: Variable) -> Variable:
        return _log_mass(value, n, p) + binomln(n, value)


class WeightedBinomialRV(SymbolicRandomVariable):
    """A binomial whose log density is multiplied by a weight. Its draws ignore the weight."""

    name = "weighted_binomial"
    extended_signature = "[size],(),(),(),[rng]->(),[rng]"
    _print_name = ("WeightedBinomial", "\\operatorname{WeightedBinomial}")

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> Variable:
        size = normalize_size_param(size)
        inputs = [size, *map(pt.as_tensor_variable, parameters)]
        inner_size, n, p, weights = inner = [symbol.type() for symbol in inputs]
        if not isinstance(size, pt.TensorVariable):
            inner_size = pt.broadcast_arrays(n, p, weights)[0].shape
        draw = pm.Binomial.dist(n, p, size=inner_size)
        ((own_rng, next_rng),) = collect_default_updates(inputs=inner, outputs=[draw]).items()
        op = cls(inputs=[*inner, own_rng], outputs=[draw, next_rng])
        return op(*inputs, own_rng if rng is None else rng)


class _WeightedBinomial(pm.Discrete):
    rv_type = WeightedBinomialRV
    rv_op = WeightedBinomialRV.rv_op

    @classmethod
    def dist(cls, n: Any, p: Variable, weights: Variable, **options: Any) -> Variable:
        return super().dist([n, p, weights], **options)

    def logp(value: Variable, n: Variable, p: Variable, weights: Variable) -> Variable:
        return weights * (_log_mass(value, n, p) + binomln(n, value))

    def support_point(
        rv: Variable, size: Variable, n: Variable, p: Variable, _: Variable
    ) -> Variable:
        return support_point(pm.Binomial.dist(n, p, size=size))


def add_outcome(
    predictor: Variable,
    link: str,
    df: float | None,
    outcome: np.ndarray | Variable,
    data: dict[str, Variable],
) -> None:
    """Add the observed variable "y" to the current model."""
    chance = pt.sigmoid(_log_odds(predictor, link, df))
    shared = {"observed": outcome, "dims": "obs", "shape": predictor.shape}
    if "weights" in data:
        _WeightedBinomial("y", data.get("trials", 1), chance, data["weights"], **shared)
    elif "trials" in data:
        _Binomial("y", data["trials"], chance, **shared)
    else:
        _Bernoulli("y", chance, **shared)
