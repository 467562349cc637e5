"""What keeps a model from being fitted, whatever its priors are.

These are reported before any prior is, so that nobody changes a prior in vain.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_binreg._compat import observed_variables
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.reading.likelihoods.binomial import (
    counts_and_probability,
    read_probability,
)
from pymc_binreg.reading.points import graph_with_data, is_discrete
from pymc_binreg.reading.prior import has_known_prior
from pymc_binreg.reading.refusals import (
    USE_NUTS,
    USE_SAMPLE,
    a_distribution,
    free_variables_under,
    is_custom,
    refuse,
)
from pymc_binreg.symbolic.elementwise import Value
from pymc_binreg.symbolic.graph import distribution, is_random

_CATEGORICAL = frozenset(
    "Bernoulli Binomial WeightedBinomial BetaBinomial Categorical Multinomial DirichletMultinomial "
    "HyperGeometric".split()
)
_SELECT = (
    ". If each element only switches one coefficient on and off, leave it out of the model, and "
    "give its probability to `br.select_variables` as `prior_inclusion`"
)


def parents(variable: Variable, model: pm.Model) -> list[Variable]:
    """Return the free variables that a variable's distribution depends on."""
    node = variable.owner
    # Taking its shape from another variable is no dependence on that one's value.
    symbols = node.op.dist_params(node) if has_known_prior(variable) else node.inputs
    return free_variables_under(symbols, model)


def is_bart(variable: Variable) -> bool:
    return any(kind.__name__ == "BARTRV" for kind in type(variable.owner.op).__mro__)


def check_potentials(model: pm.Model, block: Sequence[Variable]) -> None:
    """Refuse a block that a Potential reaches, since it is then no regression."""
    is_whole = len(block) == len(model.free_RVs)
    for potential in model.potentials:
        if is_whole or set(free_variables_under([potential], model)) & set(block):
            raise refuse(
                f"The Potential '{potential.name}' adds a term that this cannot take. The only one "
                "that it can is fixed weights times the `pm.logp` of a Bernoulli or a Binomial",
                USE_SAMPLE,
            )


def _check_families(model: pm.Model, observed: Sequence[Variable]) -> None:
    for variable in observed:
        if distribution(variable).startswith("Minibatch"):
            raise refuse(
                f"'{variable.name}' is observed in minibatches (`total_size`)",
                "pass all the rows as `observed`, and leave `total_size` out",
            )
    under = set(ancestors(observed, model.free_RVs)) - set(model.free_RVs)
    parts = [symbol for symbol in under if symbol.owner and is_random(symbol.owner.op)]
    if observed and not model.potentials:
        if not any(distribution(s) in _CATEGORICAL or is_custom(s) for s in parts):
            raise refuse(
                f"'{observed[0].name}' has {a_distribution(observed[0])} likelihood, and the model "
                "has no binary, ordinal or categorical outcome"
            )


def _check_observed(model: pm.Model, reached: Sequence[Variable], has_data: bool) -> None:
    """Refuse a variable that is written like a likelihood, on which nothing depends."""
    suspects = [v for v in reached if distribution(v) in ("Bernoulli", "Binomial")]
    suspects += [] if has_data else reached[::-1]
    inputs = [symbol for variable in model.basic_RVs for symbol in variable.owner.inputs]
    used = free_variables_under([*inputs, *model.potentials], model)
    for variable in suspects:
        if variable not in used and parents(variable, model):
            raise refuse(
                f"'{variable.name}' has no `observed=`, so it is a free variable and no likelihood",
                "pass its outcomes as `observed=`" + ", or remove it" * has_data,
            )


def _refuse_discrete(discrete: Sequence[Variable]) -> UnsupportedModelError:
    first = discrete[0]
    cause = f"'{first.name}' is a discrete latent variable, with {a_distribution(first)} prior"
    remedy = f"{USE_NUTS}, giving it `initvals` for '{first.name}' if the data rule out some values"
    return refuse(
        f"{cause}, and only continuous variables are fitted",
        remedy + _SELECT * all(distribution(variable) == "Bernoulli" for variable in discrete),
    )


def check_lasting_obstacles(
    model: pm.Model, block: Sequence[Variable], observed: Sequence[Variable]
) -> None:
    """Refuse a model for its likelihood or its discrete variables. It reads no prior."""
    reached = [v for v in model.free_RVs if v in block or set(parents(v, model)) & set(block)]
    for variable in reached:
        if is_bart(variable):
            raise refuse(
                f"'{variable.name}' is a BART variable, a sum of trees that has no log density",
                f"{USE_NUTS}, which gives it BART's own step",
            )
    _check_families(model, observed)
    _check_observed(model, reached, has_data=bool(observed_variables(model)))
    terms = [*(symbol for v in observed for symbol in v.owner.inputs), *model.potentials]
    if not (block and free_variables_under(terms, model)):
        raise refuse(
            "The model has no free variable, or no observed variable that depends on them",
            "give it coefficients with priors, and a Bernoulli or Binomial with `observed=`",
        )
    if discrete := list(filter(is_discrete, reached)):
        raise _refuse_discrete(discrete)


def check_other_discrete_values(
    model: pm.Model,
    observed: Sequence[Variable],
    values: Mapping[Variable, Value],
) -> None:
    """Refuse a block that is a regression only at the present values of discrete variables.

    In `values` the block is symbolic.
    """
    for variable in observed:
        for latent in filter(is_discrete, parents(variable, model)):
            moved = np.array(values[latent], order="C")
            every_other = moved.reshape(-1)[::2]
            every_other += np.where(every_other > 0, -1, 1).astype(moved.dtype)
            graph = graph_with_data(model, {**values, latent: moved})
            try:
                read_probability(
                    variable, counts_and_probability(variable, model, graph)[1], model, graph
                )
            except UnsupportedModelError as error:
                if error.__cause__ is None:  # otherwise the moved values were no valid indices
                    raise refuse(
                        f"The probability of '{variable.name}' is not a link function of a linear "
                        f"predictor for every value of the discrete variable '{latent.name}'"
                    ) from None
