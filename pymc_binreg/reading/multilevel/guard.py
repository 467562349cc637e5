"""Check a reading against PyMC's own graph, whose log density is the truth about a model.

The tape has rules of its own for each step, and PyTensor rewrites a graph before it runs it. So
unless all of a model's steps are known to be safe, both are evaluated at a few points: the most
extreme draws, and places beyond them that the reading gives no mass.
"""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pytensor.compile import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.tape.program import evaluator
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.core.errors import UnsupportedModelError, UntraceableError
from pymc_binreg.core.small_levels import SmallLevels
from pymc_binreg.reading.likelihoods.general import GeneralOutcome
from pymc_binreg.reading.likelihoods.ordinal import OrdinalOutcome
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.refusals import refuse
from pymc_binreg.symbolic.graph import distribution
from pymc_binreg.symbolic.tracing import has_only_safe_steps

_SAFE_FAMILIES = frozenset(
    "Normal HalfNormal HalfCauchy HalfStudentT Exponential Gamma InvGamma LogNormal Uniform Beta "
    "Cauchy StudentT _LKJCholeskyCov ZeroSumNormal "
    "Bernoulli Binomial BetaBinomial Categorical".split()
)
# PyTensor's rewrites, run by its Python linker, so that nothing is compiled.
INTERPRETED = Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt", "cxx_only")
_EXTREMES = 4  # coordinates whose least and greatest draws are compared
_STRETCHES = (1.2, 2.0, 5.0)  # of those draws, away from the median
_TOLERANCE = 1e-5  # PyMC 5 keeps literals in single precision
_NEGLIGIBLE = 30.0  # a drop in the log density below that of the draws

Function = Callable[[dict[str, np.ndarray]], list[np.ndarray]]
# Rewriting takes longer than a small fit. A function reads the model's data at each call.
_KNOWN: WeakKeyDictionary[pm.Model, tuple[list[Variable], Function]] = WeakKeyDictionary()


def _is_safe(parsed: ParsedModel) -> bool:
    model, inner = parsed.model, parsed.inner
    general = [model[o.name] for o in parsed.outcomes if isinstance(o, GeneralOutcome)]
    inputs = [symbol for v in [*model.free_RVs, *general] for symbol in v.owner.inputs]
    inputs += [symbol for o in parsed.binomials for symbol in model[o.name].owner.inputs]
    inputs += [o.difference for o in parsed.outcomes if isinstance(o, OrdinalOutcome)]
    return (
        not parsed.unnormalised
        and all(distribution(v) in _SAFE_FAMILIES for v in [*inner.roles.hyperparameters, *general])
        and has_only_safe_steps(inputs, inner.graph)
    )


def _traced_parameters(parsed: ParsedModel) -> list[Variable]:
    """Return what the coefficients' priors take from the hyperparameters, such as their scales."""
    roles, values = parsed.inner.roles, parsed.inner.graph.values
    symbols = list(ancestors(roles.coefficients, blockers=roles.hyperparameters))
    untraced = [s for s in symbols if s.owner and not isinstance(values.get(s), Traced)]
    inputs = dict.fromkeys(item for symbol in untraced for item in symbol.owner.inputs)
    return [item for item in inputs if isinstance(values.get(item), Traced)]


def _by_pymc(parsed: ParsedModel, symbols: list[Variable]) -> Function:
    """Return the function to the log density, its two parts on the tape, and the symbols."""
    model, variables = parsed.model, [*parsed.model.basic_RVs, *symbols]
    if (known := _KNOWN.get(model)) is None or known[0] != variables:
        general = [model[o.name] for o in parsed.outcomes if isinstance(o, GeneralOutcome)]
        on_tape = parsed.inner.roles.hyperparameters, [*general, *model.potentials]
        logs = model.logp(), *map(model.logp, on_tape)
        function = model.compile_fn(
            [*logs, *model.replace_rvs_by_values(symbols)],
            inputs=model.value_vars,
            mode=INTERPRETED,
            on_unused_input="ignore",
        )
        known = _KNOWN[model] = variables, function
    return known[1]


def _probes(points: Array, split: int, levels: SmallLevels | None) -> tuple[Array, Array]:
    """Return the draws with the most extreme θ, and points further out in the same directions."""
    theta = points[:, :split]
    centre = np.median(theta, axis=0)
    widest = np.argsort(-np.abs(theta - centre).max(axis=0))[:_EXTREMES]
    extremes = points[np.append(theta[:, widest].argmin(axis=0), theta[:, widest].argmax(axis=0))]
    extremes = levels.complete(extremes, np.random.default_rng(0)) if levels else extremes
    beyond = np.tile(extremes, (len(_STRETCHES), 1))
    stretches = np.repeat(_STRETCHES, len(extremes))[:, None]
    beyond[:, :split] = centre + stretches * (beyond[:, :split] - centre)
    return extremes, beyond


def _as_read(parsed: ParsedModel, symbols: list[Variable], points: Array) -> list[Array]:
    """Return what `_by_pymc` does, less the first, and then each outcome's probability."""
    inner, hyperprior = parsed.inner, parsed.inner.multilevel.hyperprior
    tape, theta = hyperprior.theta.tape, points[:, : hyperprior.start.size]
    log_prior = tape.joined([term for own in inner.log_prior.terms.values() for term in own]).sum()
    general = [t for o in parsed.outcomes if isinstance(o, GeneralOutcome) for t in o.log_terms()]
    rest = tape.joined([*general, *(inner.graph[term] for term in parsed.model.potentials)]).sum()
    traced = [log_prior, rest, *(inner.graph[symbol] for symbol in symbols)]
    predictors = inner.values_of(points, {o.name: o.predictor for o in parsed.binomials})
    return [evaluator(hyperprior.theta, tensor)(theta) for tensor in traced] + [
        o.match.probability(predictors[o.name]) for o in parsed.binomials
    ]


def _mismatch(what: str) -> UnsupportedModelError:
    cause = f"The model cannot be read faithfully: {what}, by PyMC's own graph"
    return refuse(cause, kind=UntraceableError)


@np.errstate(all="ignore")
def require_agreement(
    parsed: ParsedModel, points: Array, levels: SmallLevels | None = None
) -> None:
    """Refuse a model unless it agrees with PyMC's around these rows of θ and coefficients."""
    if _is_safe(parsed):
        return
    model, inner, split = parsed.model, parsed.inner, parsed.inner.multilevel.n_hyperparameters
    symbols = _traced_parameters(parsed)
    probabilities = [model[outcome.name].owner for outcome in parsed.binomials]
    probabilities = [node.op.dist_params(node)[:2][-1] for node in probabilities]
    function = _by_pymc(parsed, symbols + probabilities)

    def at_each(rows: Array) -> list[Array]:
        values = {model.rvs_to_values[model[k]]: x for k, x in inner.to_unconstrained(rows).items()}
        found = [
            function({s.name: x[k].astype(s.dtype) for s, x in values.items()})
            for k in range(len(rows))
        ]
        return [np.array(column) for column in zip(*found, strict=True)]

    extremes, beyond = _probes(points, split, levels)
    heights, *theirs = at_each(extremes)
    names = ["the hyperparameters' log prior", "the log likelihood"]
    names += ["a prior's parameter"] * len(symbols)
    names += [f"the probability of '{outcome.name}'" for outcome in parsed.binomials]
    for name, ours, truth in zip(names, _as_read(parsed, symbols, extremes), theirs, strict=True):
        # Where a scale has underflowed, PyMC has no value left to compare with.
        is_same = np.isclose(ours.T, np.broadcast_to(truth.T, ours.T.shape), _TOLERANCE, _TOLERANCE)
        if not np.all(is_same | (np.abs(extremes[:, :split]).max(axis=1) > 700.0)):
            raise _mismatch(f"{name} has another value at some draws")
    ruled_out = beyond[
        ~np.isfinite(parsed.inner.multilevel.evaluate_hyperprior(beyond[:, :split])[0])
    ]
    least = heights[np.isfinite(heights)].min(initial=np.inf) - _NEGLIGIBLE
    if len(ruled_out) and np.any(at_each(ruled_out)[0] > least):
        raise _mismatch("values of the hyperparameters that seemed to be ruled out have mass")
