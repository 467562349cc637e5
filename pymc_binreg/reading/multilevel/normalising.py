"""Whether a prior integrates to one, which the evidence needs and PyMC does not promise.

A prior counts as normalised only if it is known to be: its distribution is listed here, so are any
that it is made of, and its transform leaves it all of its support.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import ancestors

from pymc_binreg._compat import lkj_correction
from pymc_binreg.compute.tape.program import Program
from pymc_binreg.compute.vector_math import HALF_LOG_2PI
from pymc_binreg.core.multilevel import Hyperprior
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.refusals import is_custom
from pymc_binreg.symbolic.elementwise import Value, is_constant
from pymc_binreg.symbolic.graph import Graph, distribution, is_random, parameters
from pymc_binreg.symbolic.named_dims import has_named_dims
from pymc_binreg.symbolic.op_identity import step_name

_NORMALISED = frozenset(
    """
    AsymmetricLaplace AutoRegressive Beta CAR Cauchy Dirichlet ExGaussian Exponential Gamma Gumbel
    HalfCauchy HalfNormal HalfStudentT Interpolated InvGamma JoinedPrior KroneckerNormal Kumaraswamy
    LKJCorr Laplace LogNormal Logistic LogitNormal MatrixNormal Mixture Moyal MvNormal MvStudentT
    Normal Pareto RandomWalk Rice SkewNormal SkewStudentT StickBreakingWeights StudentT Triangular
    Truncated TruncatedNormal Uniform VonMises Wald Weibull WeibullBeta ZeroSumNormal
    _LKJCholeskyCov
    """.split()
)
# Holes are looked for at these distances from the start, down to this far below the prior's peak.
_MOVES, _DROP = 0.1 * np.sinh(np.linspace(-8.0, 8.0, 63)), 10.0
_CENSORING = {"Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Switch"}
_FLAT = ("Flat", "HalfFlat")
_ONTO_POSITIVES = ("LogTransform", "LogExpM1")
_POSITIVE = "HalfNormal HalfCauchy HalfStudentT Exponential Gamma InvGamma LogNormal".split()
_WITH_NAMED_DIMS = {
    "LogTransform": _POSITIVE,
    "LogOddsTransform": ["Beta"],
    "SimplexTransform": ["Dirichlet"],
    "ZeroSumTransform": ["ZeroSumNormal"],
    "IntervalTransform": ["Uniform", "TruncatedNormal"],
}
_LKJ_PARAMETERS = {"_LKJCholeskyCov": slice(1, 3), "LKJCorr": slice(-2, None)}


def default_transform(variable: Variable) -> Transform | None:
    """Return the transform onto a distribution's support, whatever the model has asked for."""
    return _default_transform(variable.owner.op, variable)


def _distributions(variable: Variable, model: pm.Model) -> Iterator[str]:
    """Name a variable's distribution, and those of the unnamed ones that it is made of."""
    others = [v for v in model.basic_RVs if v is not variable]
    for symbol in ancestors([variable], blockers=others):
        if not (symbol.owner and is_random(op := symbol.owner.op)) or symbol in others:
            continue
        if not (is_custom(symbol) and getattr(op, "inline_logprob", False)):
            yield distribution(symbol)
            continue
        # PyMC derives the density of a function of draws, but some functions leave point masses.
        steps = {step_name(s.owner.op) for s in ancestors(op.inner_outputs) if s.owner}
        yield from _distributions(op.inner_outputs[symbol.index], model)
        yield from steps & _CENSORING


def is_flat(variable: Variable, model: pm.Model) -> bool:
    return any(name in _FLAT for name in _distributions(variable, model))


def keeps_its_support(variable: Variable, model: pm.Model) -> bool:
    given = model.rvs_to_transforms.get(variable)
    if given is None:
        return True
    if has_named_dims(variable.owner.op):  # whose default transforms PyMC does not register
        return distribution(variable) in _WITH_NAMED_DIMS.get(type(given).__name__, ())
    default = default_transform(variable)
    if given is default or all(type(t).__name__ in _ONTO_POSITIVES for t in (given, default)):
        return True
    arguments = model.rvs_to_values[variable], *variable.owner.inputs
    if default is None or type(given) is not type(default):
        return False
    return bool(equal_computations([given.backward(*arguments)], [default.backward(*arguments)]))


def _orderings(variable: Variable, model: pm.Model, graph: Graph) -> float:
    """Return the log of how many orders an ordered prior rules out, if they are equally likely."""
    given, op = model.rvs_to_transforms.get(variable), variable.owner.op
    *before, last = getattr(given, "transform_list", [given])
    if type(last).__name__ != "Ordered" or getattr(last, "positive", False) or op.ndim_supp:
        return 0.0
    operands: list[Value] = [getattr(x, "operands", x) for x in parameters(variable, graph)]
    is_exchangeable = all(np.all(x == x[..., :1]) for x in map(np.atleast_1d, operands))
    if not is_exchangeable or before != [t for t in [default_transform(variable)] if t]:
        return 0.0
    *batch, count = graph[variable].shape
    return math.prod(batch) * math.lgamma(count + 1)


def is_only_ordered(variable: Variable, model: pm.Model) -> bool:
    """Say whether it is a listed prior cut down to one order, and so has a finite mass."""
    return type(model.rvs_to_transforms.get(variable)).__name__ == "Ordered" and (
        set(_distributions(variable, model)) <= _NORMALISED
    )


def is_normalised(variable: Variable, model: pm.Model, graph: Graph) -> bool:
    names = set(_distributions(variable, model))
    is_batched_map = "CAR" in names and (distribution(variable) != "CAR" or variable.ndim != 1)
    is_whole = keeps_its_support(variable, model) or _orderings(variable, model, graph) > 0.0
    return names <= _NORMALISED and is_whole and not is_batched_map


def missing_constant(variable: Variable, model: pm.Model, graph: Graph) -> float:
    """Return what PyMC leaves out of a log density that is listed as normalised."""
    name = distribution(variable)
    if name in _LKJ_PARAMETERS:
        n, eta = (graph[symbol] for symbol in variable.owner.inputs[_LKJ_PARAMETERS[name]])
        return lkj_correction(float(eta), int(n)) if is_constant(eta) else 0.0
    if name == "CAR":
        degrees = np.ravel(parameters(variable, graph)[1].sum(axis=-1))
        return float(np.sum(0.5 * np.log(degrees) - HALF_LOG_2PI))
    return _orderings(variable, model, graph)


def with_holes(terms: Mapping[str, list[Value]], prior: Hyperprior, layout: Layout) -> list[str]:
    """Name the variables with prior mass where a check fails, as for a Normal prior on a scale.

    `terms` has each one's own log density. One coordinate is moved at a time.
    """
    if not prior.conditions.size:
        return []
    tape, names = prior.theta.tape, []
    for name, own in terms.items():
        coordinates = np.resize(layout.positions(name), _MOVES.size)
        theta = np.tile(prior.start, (_MOVES.size, 1))
        theta[np.arange(_MOVES.size), coordinates] += _MOVES
        outputs = tape.joined([tape.joined(own).sum(), prior.conditions])
        heights, *holds = Program(prior.theta, outputs)(theta)
        if np.any((heights > np.nanmax(heights) - _DROP) & ~np.all(holds, axis=0)):
            names.append(name)
    return names
