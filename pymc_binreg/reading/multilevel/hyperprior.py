"""The hyperparameters and their log prior, traced from θ, which is unconstrained.

The graphs are PyMC's own, so any continuous prior and any transform will do.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pymc.distributions.transforms import CholeskyCovPacked
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable

from pymc_binreg._compat import lkj_correction
from pymc_binreg.compute.jit import Array
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.multilevel import covariance_chart
from pymc_binreg.reading.refusals import refuse
from pymc_binreg.symbolic.elementwise import NotReadable, Value
from pymc_binreg.symbolic.graph import Graph, distribution
from pymc_binreg.symbolic.tape import Traced

_LKJ_PARAMETERS = {"_LKJCholeskyCov": slice(1, 3), "LKJCorr": slice(-2, None)}


class _Symbols(NamedTuple):
    """A variable as a function of its unconstrained value, and any direct log density."""

    transform: Any
    value: Variable
    log_jacobian: list[Variable]
    log_density: list[Variable]


# Building these takes longer than a small fit. They hold no data, which are read at each call.
_KNOWN: WeakKeyDictionary[Variable, _Symbols] = WeakKeyDictionary()


def _symbols(variable: Variable, model: pm.Model) -> _Symbols:
    transform, inputs = model.rvs_to_transforms.get(variable), variable.owner.inputs
    if (known := _KNOWN.get(variable)) is not None and known.transform is transform:
        return known
    value = unconstrained = model.rvs_to_values[variable]
    log_jacobian, log_density = [], []
    if transform is not None:
        value = transform.backward(unconstrained, *inputs)
        log_jacobian = [transform.log_jac_det(unconstrained, *inputs)]
    with suppress(NotImplementedError):  # PyMC derives some densities by rewriting instead
        log_density = [_logprob(variable.owner.op, (value,), *inputs)]
    _KNOWN[variable] = _Symbols(transform, value, log_jacobian, log_density)
    return _KNOWN[variable]


def _has_own_chart(variable: Variable, model: pm.Model) -> bool:
    return isinstance(model.rvs_to_transforms.get(variable), CholeskyCovPacked)


def as_theta(variable: Variable, model: pm.Model, unconstrained: Array) -> Array:
    """Return a variable's part of θ, given its value as PyMC's samplers hold it."""
    value = np.asarray(unconstrained, float)
    return covariance_chart.from_pymc(value) if _has_own_chart(variable, model) else value


def starting_values(
    model: pm.Model, variables: Sequence[Variable], by_pymc: bool
) -> dict[str, Array]:
    """Return the parts of θ by variable. Zeros suit a bounded one, and cost no compiling."""
    symbols = {str(v.name): model.rvs_to_values[v] for v in variables}
    are_bounded = all(model.rvs_to_transforms.get(v) is not None for v in variables)
    if not by_pymc and are_bounded and not any(None in s.type.shape for s in symbols.values()):
        return {name: np.zeros(symbol.type.shape) for name, symbol in symbols.items()}
    point = model.initial_point(random_seed=0)
    return {name: as_theta(model[name], model, point[s.name]) for name, s in symbols.items()}


def trace_hyperparameters(
    model: pm.Model, layout: Layout, theta: Traced, graph: Graph
) -> list[Value]:
    """Give the variables of `layout` their values in the graph. Return the log prior's terms."""
    terms: list[Value] = []
    for name in layout.shapes:
        variable = model[name]
        unconstrained = theta.gather(layout.positions(name))
        if _has_own_chart(variable, model):
            chart, unconstrained = unconstrained, Traced.of(covariance_chart.to_pymc, unconstrained)
            terms.append(Traced.of(covariance_chart.log_jacobian, chart, unconstrained))
        graph.values[model.rvs_to_values[variable]] = unconstrained
        try:
            symbols = _symbols(variable, model)
            graph.values[variable] = graph[symbols.value]
            terms += _log_density(variable, symbols, model, graph)
            if (place := _LKJ_PARAMETERS.get(distribution(variable))) is not None:
                n, eta = (graph[symbol] for symbol in variable.owner.inputs[place])
                if not isinstance(eta, Traced):  # which PyMC 5 does not allow
                    terms.append(lkj_correction(float(eta), int(n)))
        except (NotReadable, NotImplementedError) as error:
            raise refuse(
                f"The prior of '{name}' has no density that can be evaluated ({error})"
            ) from None
    return terms


def _log_density(
    variable: Variable, symbols: _Symbols, model: pm.Model, graph: Graph
) -> list[Value]:
    if symbols.log_density:
        with suppress(NotReadable):  # it may still speak of a draw, which PyMC's rewrites remove
            return [graph[symbol] for symbol in symbols.log_density + symbols.log_jacobian]
    return [graph[model.logp([variable])]]


def log_terms_of(variable: Variable, model: pm.Model, graph: Graph) -> list[Value]:
    """Return the terms of a hyperparameter that has been traced."""
    return _log_density(variable, _symbols(variable, model), model, graph)


def total(terms: Sequence[Value], theta: Traced) -> Traced:
    """Add up all the elements of traced and constant terms."""
    traced = [term for term in terms if isinstance(term, Traced)]
    fixed = sum(float(np.sum(term)) for term in terms if not isinstance(term, Traced))

    def add_all(batch: Array, *values: Array) -> Array:
        count = len(batch)
        return sum((x.reshape(count, -1).sum(axis=1) for x in values), np.full(count, fixed))

    return Traced.of(add_all, theta, *traced)
