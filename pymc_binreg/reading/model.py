"""Turn a PyMC model into a `Regression`, or refuse it. The model is only looked at."""

from collections.abc import Mapping, Sequence

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_binreg._compat import observed_variables
from pymc_binreg.compute.jit import Indices
from pymc_binreg.core.errors import listed
from pymc_binreg.core.propriety import impropriety
from pymc_binreg.core.regression import Regression
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.likelihoods.binomial import read_outcome
from pymc_binreg.reading.obstacles import (
    check_lasting_obstacles,
    check_other_discrete_values,
    check_potentials,
    parents,
)
from pymc_binreg.reading.old_pickles import restore_distributions
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.points import graph_with_data
from pymc_binreg.reading.potentials import with_weighted_likelihoods
from pymc_binreg.reading.prior import check_family, read_distributions
from pymc_binreg.reading.refusals import REMEDIES, USE_NUTS, free_variables_under, refuse
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.elementwise import NotReadable, Value


def _check_priors(model: pm.Model, block: Sequence[Variable], is_whole: bool) -> None:
    for variable in model.free_RVs:
        above = (
            parents(variable, model)
            if is_whole
            else free_variables_under(variable.owner.inputs, model)
        )
        if above := [v for v in above if v in block]:
            raise refuse(
                f"The prior of '{variable.name}' depends on {listed(v.name for v in above)}, "
                + ("a hyperprior" if len(above) == 1 else "which have hyperpriors"),
            )
    for variable in block:
        check_family(variable, model)


def read_model(
    model: pm.Model,
    block: Sequence[Variable] | None = None,
    given: Mapping[Variable, Value] | None = None,
) -> ParsedModel:
    """Read all of a model, or the regression of a `block` of it `given` the other variables."""
    model = with_weighted_likelihoods(model)
    block = [v for v in model.free_RVs if block is None or v in block]
    is_whole = len(block) == len(model.free_RVs)
    observed = [
        variable
        for variable in observed_variables(model)
        if is_whole or set(free_variables_under(variable.owner.inputs, model)) & set(block)
    ]
    given = given or {}
    restore_distributions(model)
    check_lasting_obstacles(model, block, observed)
    check_potentials(model, block)
    _check_priors(model, block, is_whole)

    graph = graph_with_data(model, given)
    shapes, dists = {}, {}
    for variable in block:
        try:
            shapes[variable.name], dists[variable.name] = read_distributions(variable, graph)
        except NotReadable as refusal:
            raise refuse(
                f"The prior of '{variable.name}' {refusal.cause}",
                REMEDIES.get(refusal.cause, USE_NUTS),
            ) from None
    layout = Layout(shapes)
    if layout.size == 0:
        raise refuse("The free variables are all empty", "give the model a coefficient")
    for name, shape in shapes.items():
        graph.values[model[name]] = Affine.variable(layout.slices[name].start, shape, layout.size)

    outcomes = [read_outcome(variable, model, graph) for variable in observed]
    return ParsedModel(model, layout, outcomes, graph, dists)


def read_posterior(
    model: pm.Model,
    block: Sequence[Variable] | None = None,
    given: Mapping[Variable, Value] | None = None,
) -> ParsedModel:
    """Do as `read_model`, and also make sure that there is a posterior."""
    parsed = read_model(model, block, given)
    if given:
        model = parsed.model
        symbolic = {model[name]: parsed.graph[model[name]] for name in parsed.layout.shapes}
        observed = [model[outcome.name] for outcome in parsed.outcomes]
        check_other_discrete_values(model, observed, {**given, **symbolic})
    require_proper(parsed.regression, parsed.labels)
    return parsed


def require_proper(
    regression: Regression, labels: Sequence[str], flat: Indices | None = None
) -> None:
    """Refuse a regression whose flat priors, or these of them, leave it no posterior."""
    if (fault := impropriety(regression, flat)) is not None:
        culprits, cause = fault
        raise refuse(
            f"With a Flat prior on {listed(labels[j] for j in culprits)} the posterior {cause}",
            "give them a proper prior, such as `pm.Normal` or `pm.Cauchy`",
        )
