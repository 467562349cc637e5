"""The call of `select_variables` that stands for indicators written by hand, if one does."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_binreg._compat import observed_variables
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.errors import UnsupportedModelError, listed
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.likelihoods.binomial import read_outcome
from pymc_binreg.reading.points import trial_graph, trial_values
from pymc_binreg.reading.prior import check_family, join_distributions, read_distributions
from pymc_binreg.reading.refusals import free_variables_under
from pymc_binreg.symbolic.affine import uniform_value
from pymc_binreg.symbolic.elementwise import NotReadable, Value
from pymc_binreg.symbolic.graph import Graph, distribution, parameters


def _switched(
    model: pm.Model, flags: Layout, coefficients: Sequence[Variable], values: dict[Variable, Value]
) -> tuple[Indices, Layout] | None:
    """Return the coefficient that each indicator turns off, if that is all that each does."""

    def effect(on: np.ndarray) -> tuple[Array, Array, Layout]:
        """Return a random sum of the design's rows, and the offsets."""
        given = {model[name]: x.astype(np.int64) for name, x in flags.split(on).items()}
        graph, layout = trial_graph(model, coefficients, values | given)
        found = [read_outcome(v, model, graph).predictor for v in observed_variables(model)]
        probes = np.random.default_rng(1)
        sums = sum(p.design().pull_back(probes.normal(size=(1, p.constant.size)))[0] for p in found)
        return np.asarray(sums), np.concatenate([p.constant.ravel() for p in found]), layout

    whole, offsets, layout = effect(np.ones(flags.size, bool))
    # Each coefficient's pattern of absences, over a few settings, spells its indicator's number.
    numbers, spelled = np.arange(1, flags.size + 1), np.zeros(layout.size, int)
    for bit in range(flags.size.bit_length()):
        sums, moved, _ = effect((numbers >> bit) & 1 == 0)
        is_off = (sums == 0.0) & (whole != 0.0)
        if not (np.allclose(sums[~is_off], whole[~is_off]) and np.array_equal(moved, offsets)):
            return None
        spelled |= is_off.astype(int) << bit
    if not np.array_equal(np.sort(spelled[spelled > 0]), numbers):
        return None
    return np.argsort(spelled)[-flags.size :], layout


def _prior_inclusion(
    indicators: Sequence[Variable], flags: Layout, parents: Sequence[Variable], switched: Indices
) -> str | None:
    symbols = [variable.owner.op.dist_params(variable.owner)[0] for variable in indicators]
    if not parents:
        graph = Graph({})
        probabilities = np.concatenate(
            [
                np.broadcast_to(graph.constant(symbol), flags.shapes[variable.name]).ravel()
                for variable, symbol in zip(indicators, symbols, strict=True)
            ]
        )
        probabilities = np.round(probabilities.astype(float), 7)[np.argsort(switched)]
        return str(uniform_value(probabilities) or probabilities.tolist())
    if len(parents) > 1 or parents[0].ndim or distribution(parents[0]) != "Beta":
        return None
    trial = Graph({parents[0]: np.array(0.3)})
    if any(uniform_value(trial[symbol]) != 0.3 for symbol in symbols):
        return None
    alpha, beta = (f"{value.item():.7g}" for value in parameters(parents[0], Graph({})))
    return f"pm.Beta.dist({alpha}, {beta})"


def _keep(model: pm.Model, layout: Layout, switched: Indices) -> list[str]:
    is_kept, labels = ~np.isin(np.arange(layout.size), switched), np.array(layout.labels(model))
    return [
        label
        for name, at in layout.slices.items()
        for label in ([name] if is_kept[at].all() else labels[at][is_kept[at]].tolist())
    ]


def selection_remedy(model: pm.Model, discrete: Sequence[Variable]) -> str | None:
    """Say how to get the same posterior from `select_variables`, if it can give it."""
    if any(distribution(variable) != "Bernoulli" for variable in discrete):
        return None
    parents = free_variables_under([s for v in discrete for s in v.owner.inputs], model)
    removed = [*discrete, *parents]
    coefficients = [variable for variable in model.free_RVs if variable not in removed]
    used = [s for v in observed_variables(model) for s in v.owner.inputs]
    if not coefficients or set(parents) & set(free_variables_under(used, model)):
        return None
    if (values := trial_values(model)) is None:
        return None
    flags = Layout({variable.name: values[variable].shape for variable in discrete})
    try:
        for variable in coefficients:
            check_family(variable, model)
        prior = join_distributions(
            [dist for v in coefficients for dist in read_distributions(v, Graph({}))[1]]
        )
        found = _switched(model, flags, coefficients, values)
        if found is None or not prior.is_proper or prior.correlated:
            return None
        switched, layout = found
        if (inclusion := _prior_inclusion(discrete, flags, parents, switched)) is None:
            return None
    except (UnsupportedModelError, NotReadable):
        return None
    return (
        f"remove {listed(v.name for v in removed)} from the model and call `br.select_variables("
        f"prior_inclusion={inclusion}, keep={_keep(model, layout, switched)})`"
    )
