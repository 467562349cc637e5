"""What `predict` gives for an outcome that is no Bernoulli or Binomial."""

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_binreg.compute.tape.functions import divide
from pymc_binreg.reading.coordinates import numbered
from pymc_binreg.reading.labeller import Labeller
from pymc_binreg.reading.likelihoods.general import without_coefficients
from pymc_binreg.reading.multilevel.factors import along_axis, dimension_of
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.refusals import a_distribution
from pymc_binreg.symbolic.elementwise import Value, is_constant
from pymc_binreg.symbolic.graph import Graph, distribution, parameters
from pymc_binreg.symbolic.operations import sum_over

_BY_CATEGORY = ("Categorical", "Multinomial", "DirichletMultinomial")


def _ratio(above: Value, below: Value) -> Value:
    return above / below if is_constant(above) and is_constant(below) else divide(above, below)


def probabilities(variable: Variable, model: pm.Model, graph: Graph) -> Value:
    """Return the probability of success in one trial, or of each category along a last axis."""
    without_coefficients(variable.owner.inputs, model, graph)
    name = distribution(variable)
    if name == "Mixture" and len(parts := variable.owner.inputs[2:]) > 1:
        shares, means = graph[variable.owner.inputs[1]], []
        for k, part in enumerate(parts):
            is_zero = distribution(part) == "DiracDelta" and not graph[part.owner.inputs[-1]].any()
            means += [] if is_zero else [shares[..., k] * probabilities(part, model, graph)]
        return sum(means[1:], means[0])
    if name == "BetaBinomial":
        _, alpha, beta = parameters(variable, graph)
        return _ratio(alpha, alpha + beta)
    if name == "DirichletMultinomial":
        counts = parameters(variable, graph)[-1]
        total = counts.sum(axis=-1) if is_constant(counts) else sum_over(counts, (-1,))
        return _ratio(counts, total[..., None])
    if name in ("Bernoulli", "Binomial", *_BY_CATEGORY):
        return parameters(variable, graph)[-1]
    raise TypeError(
        f"The outcome has {a_distribution(variable)} likelihood, in which no probability is known. "
        "Use `pm.sample_posterior_predictive`."
    )


def category_axis(
    variable: Variable, parsed: ParsedModel, labels: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Return the name and the labels of an outcome's axis of categories, if it has one."""
    if distribution(variable) not in _BY_CATEGORY:
        return {}
    model, table = parsed.model, variable.owner.op.dist_params(variable.owner)[-1]
    path = [(variable, variable.ndim - 1)] * (distribution(variable) != "Categorical")
    # `OrderedLogistic` keeps its table in a Deterministic, whose own inputs are one shorter.
    path += [(v, v.ndim - 1) for v in model.deterministics if table in v.owner.inputs]
    dim = dimension_of([*path, *along_axis(table, table.ndim - 1, model, parsed.graph)], model)
    labels = Labeller(model).labels_of(dim or "") if labels is None else labels
    count = parsed.graph[table].shape[-1]
    is_labelled = labels is not None and len(labels) == count
    return {dim or "category": np.asarray(labels) if is_labelled else numbered(count)}
