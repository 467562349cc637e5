"""What `predict` gives for an outcome that is no Bernoulli or Binomial."""

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_binreg.compute.tape.functions import divide
from pymc_binreg.reading.coordinates import numbered
from pymc_binreg.reading.labeller import Labeller
from pymc_binreg.reading.multilevel.factors import along_axis, dimension_of
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.refusals import a_distribution
from pymc_binreg.symbolic.elementwise import Value, is_constant
from pymc_binreg.symbolic.graph import Graph, distribution, parameters
from pymc_binreg.symbolic.op_identity import op_name
from pymc_binreg.symbolic.operations import sum_over

_BY_CATEGORY = ("Categorical", "Multinomial", "DirichletMultinomial")


def _ratio(above: Value, below: Value) -> Value:
    return above / below if is_constant(above) and is_constant(below) else divide(above, below)


def probabilities(variable: Variable, graph: Graph) -> Value:
    """Return the probability of success in one trial, or of each category along a last axis."""
    name, parts = distribution(variable), variable.owner.inputs[2:]
    if name == "Mixture" and len(parts) > 1 and distribution(parts[0]) not in _BY_CATEGORY:
        shares, means = graph[variable.owner.inputs[1]], []
        for k, part in enumerate(parts):
            is_zero = distribution(part) == "DiracDelta" and not graph[part.owner.inputs[-1]].any()
            means += [] if is_zero else [shares[..., k] * probabilities(part, graph)]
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
    """Return the name and the labels of an outcome's axis of categories, if it has one.

    `labels` are those of a Bambi model, whose name for the axis is then used too.
    """
    if distribution(variable) not in _BY_CATEGORY:
        return {}
    if labels is not None:
        return {f"{variable.name}_dim": labels}
    model, table = parsed.model, variable.owner.op.dist_params(variable.owner)[-1]
    path = [(variable, variable.ndim - 1)] * (distribution(variable) != "Categorical")
    # `OrderedLogistic` keeps its table in a Deterministic, whose own inputs are one shorter.
    path += [(v, v.ndim - 1) for v in model.deterministics if table in v.owner.inputs]
    # A softmax mixes the categories, but its scores have the same axis.
    steps = (v.owner for v in ancestors([table], model.basic_RVs) if v.owner)
    for symbol in [table, *(step.inputs[0] for step in steps if op_name(step.op) == "Softmax")]:
        path += along_axis(symbol, symbol.ndim - 1, model, parsed.graph)
    dim = dimension_of(path, model)
    labels = Labeller(model).labels_of(dim or "")
    count = parsed.graph[table].shape[-1]
    is_labelled = labels is not None and len(labels) == count
    return {dim or "category": np.asarray(labels) if is_labelled else numbered(count)}
