"""The hyperparameters and their log prior, traced from θ, which is unconstrained.

The graphs are PyMC's own, so any continuous prior and any transform will do. θ is what PyMC's
samplers hold, except where that has an edge, wraps round, or is a funnel.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pymc.distributions import transforms
from pymc.logprob.transforms import CircularTransform, Transform
from pytensor.graph.basic import Variable

from pymc_binreg._compat import observed_variables
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.tape.functions import divide, log, sqrt
from pymc_binreg.compute.tape.recording import Tape, Traced
from pymc_binreg.core.centring import INFORMATION_PER_ROW
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.likelihoods.general import log_density_of
from pymc_binreg.reading.multilevel import covariance_parameterisation
from pymc_binreg.reading.multilevel.normalising import default_transform, missing_constant
from pymc_binreg.reading.points import on_their_own_scale
from pymc_binreg.reading.refusals import free_variables_under, refuse, refuse_unread
from pymc_binreg.symbolic.elementwise import NotReadable, Value, is_constant
from pymc_binreg.symbolic.graph import Graph, distribution, parameter_symbols, parameters

# Where the location is among a family's parameters. Its scale comes next.
_LOCATED = dict.fromkeys("Normal LogNormal Cauchy Laplace Logistic Gumbel SkewNormal".split(), 0)
_LOCATED["StudentT"] = 1
_WIDEST_RATIO = 15.0  # between the scales of a mixture's parts
_ONE_TURN = transforms.Interval(-math.pi, math.pi)


class _Symbols(NamedTuple):
    """A variable as a function of its part of θ, which is `raw`."""

    given_transform: Transform | None
    transform: Transform | None
    raw: Variable
    value: Variable
    log_jacobian: list[Variable]


class LogPrior(NamedTuple):
    """By variable, the terms that PyMC's log density has too. Ours also has the `extra` ones."""

    terms: dict[str, list[Value]]
    extra: list[Value]


# Building these takes longer than a small fit. They hold no data, which are read at each call.
_KNOWN: WeakKeyDictionary[Variable, _Symbols] = WeakKeyDictionary()


def _symbols(variable: Variable, model: pm.Model) -> _Symbols:
    given, inputs = model.rvs_to_transforms.get(variable), variable.owner.inputs
    if (known := _KNOWN.get(variable)) is not None and known.given_transform is given:
        return known
    transform = given or default_transform(variable)
    transform = _ONE_TURN if isinstance(transform, CircularTransform) else transform
    value = raw = model.rvs_to_values[variable]
    log_jacobian = []
    if transform is not None:
        raw = raw if transform is given else transform.forward(variable, *inputs).type()
        value = transform.backward(raw, *inputs)
        log_jacobian = [transform.log_jac_det(raw, *inputs)]
    _KNOWN[variable] = _Symbols(given, transform, raw, value, log_jacobian)
    return _KNOWN[variable]


def _is_packed_covariance(symbols: _Symbols) -> bool:
    return isinstance(symbols.transform, transforms.CholeskyCovPacked)


def _centre_and_scale(variable: Variable, graph: Graph) -> list[Value]:
    return parameters(variable, graph)[_LOCATED[distribution(variable)] :][:2]


def _is_centred(variable: Variable, model: pm.Model) -> bool:
    """Say whether, as PyMC's samplers hold it, it has a location and a free scale."""
    name, transform = distribution(variable), model.rvs_to_transforms.get(variable)
    if name not in _LOCATED or transform is not default_transform(variable):
        return False
    return bool(free_variables_under([parameter_symbols(variable)[_LOCATED[name] + 1]], model))


def _partly_centred(
    variable: Variable, model: pm.Model, graph: Graph, like: Traced
) -> tuple[Value, Traced]:
    """Return the shift and scale that undo its funnel, as in `core/centring.py`."""
    centre, scale = _centre_and_scale(variable, graph)
    rows = sum(Graph({})[model.rvs_to_values[v]].size for v in observed_variables(model))
    scale, information = like.tape.traced(scale), INFORMATION_PER_ROW * rows / max(like.size, 1)
    return centre, divide(scale, sqrt(1.0 + information * scale * scale))


def as_theta(
    model: pm.Model, variables: Sequence[Variable], point: Mapping[str, np.ndarray]
) -> dict[str, Array]:
    """Return the parts of θ by variable, at a point of PyMC's samplers."""
    graph, parts = Graph(on_their_own_scale(model, variables)(point)), {}
    for variable in variables:
        symbols, value = _symbols(variable, model), point[model.rvs_to_values[variable].name]
        if symbols.transform is not symbols.given_transform and symbols.transform is not None:
            value = graph[symbols.transform.forward(variable, *variable.owner.inputs)]
        value = np.asarray(value, float)
        if _is_centred(variable, model):
            centre, scale = _partly_centred(variable, model, graph, Tape().traced(value))
            value = (value - centre) / scale.shift
        is_packed = _is_packed_covariance(symbols)
        parts[str(variable.name)] = (
            covariance_parameterisation.from_pymc(value) if is_packed else value
        )
    return parts


def starting_values(
    model: pm.Model, variables: Sequence[Variable], graph: Graph | None = None
) -> dict[str, Array]:
    """Return the parts of θ by variable. With a `graph`, PyMC's slow start is avoided if it can."""
    starts = {str(v.name): graph and _usual_start(v, model, graph) for v in variables}
    if any(start is None for start in starts.values()):
        return as_theta(model, variables, model.initial_point(random_seed=0))
    return {name: np.asarray(start, float) for name, start in starts.items()}


def _usual_start(variable: Variable, model: pm.Model, graph: Graph) -> Array | None:
    """Zeros suit a bounded variable, and its centre one with a fixed prior."""
    symbols = _symbols(variable, model)
    if None in (shape := symbols.raw.type.shape):
        return None
    if symbols.transform is not None:
        return np.zeros(shape)
    is_fixed = not free_variables_under(variable.owner.inputs, model)
    is_usual = distribution(variable) in _LOCATED and model.rvs_to_initial_values[variable] is None
    return (
        np.zeros(shape) + _centre_and_scale(variable, graph)[0] if is_fixed and is_usual else None
    )


def spread(model: pm.Model, layout: Layout, graph: Graph) -> Array:
    """Return the scale of each coordinate's prior if that is fixed and known, and otherwise one."""
    scales = {name: np.ones(shape) for name, shape in layout.shapes.items()}
    for variable in map(model.__getitem__, layout.shapes):
        if distribution(variable) == "Mixture":
            _refuse_a_spike(variable, graph)
        elif distribution(variable) in _LOCATED and model.rvs_to_transforms.get(variable) is None:
            if is_constant(scale := _centre_and_scale(variable, graph)[1]):
                scales[variable.name] *= scale
    return layout.join(scales)


def _refuse_a_spike(mixture: Variable, graph: Graph) -> None:
    """No chain would find a narrow component, so nothing would show that it was missed."""
    parts = [part for part in mixture.owner.inputs[2:] if distribution(part) in _LOCATED]
    scales = [x for part in parts if is_constant(x := _centre_and_scale(part, graph)[1])]
    if scales and max(map(np.max, scales)) > _WIDEST_RATIO * min(map(np.min, scales)):
        raise refuse(
            f"'{mixture.name}' has a mixture prior with a narrow spike, whose modes are crossed "
            "only in a plain regression, under two zero-centred Normals with fixed parameters",
            "make it so, or use a continuous shrinkage prior such as the horseshoe",
        )


def trace_hyperparameters(model: pm.Model, layout: Layout, theta: Traced, graph: Graph) -> LogPrior:
    """Give the variables of `layout` their values in the graph."""
    prior = LogPrior({}, [])
    for name in layout.shapes:
        variable, raw = model[name], theta.gather(layout.positions(name))
        try:
            symbols = _symbols(variable, model)
            if _is_packed_covariance(symbols):
                raw, log_jacobian = covariance_parameterisation.to_pymc(raw)
                prior.extra.append(log_jacobian)
            elif _is_centred(variable, model):
                centre, scale = _partly_centred(variable, model, graph, raw)
                raw = centre + scale * raw
                prior.extra.append(log(scale).broadcast(raw.shape))
            graph.values[symbols.raw] = raw
            graph.values[variable] = graph[symbols.value]
            graph.values.setdefault(model.rvs_to_values[variable], graph[variable])
            prior.terms[name] = [log_density_of(variable, model, graph)]
            is_pymcs = symbols.transform is symbols.given_transform
            jacobians = prior.terms[name] if is_pymcs else prior.extra
            jacobians += [graph[symbol] for symbol in symbols.log_jacobian]
            prior.extra.append(missing_constant(variable, model, graph))
        except (NotReadable, NotImplementedError) as error:
            raise refuse_unread(
                f"The prior of '{name}' has no density that can be evaluated ({error})", str(error)
            ) from None
    return prior
