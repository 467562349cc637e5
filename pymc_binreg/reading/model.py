"""Turn a PyMC model into a `Regression`, or refuse it. The model is only looked at."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_binreg._compat import observed_variables
from pymc_binreg.compute.jit import Indices
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.propriety import impropriety
from pymc_binreg.core.regression import Regression
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.obstacles import (
    check_lasting_obstacles,
    check_other_discrete_values,
    parents,
)
from pymc_binreg.reading.old_pickles import restore_distributions
from pymc_binreg.reading.outcome import read_outcome
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.points import graph_with_data, make_symbolic, trial_values
from pymc_binreg.reading.potentials import with_weighted_likelihoods
from pymc_binreg.reading.prior import check_family, read_laws
from pymc_binreg.reading.refusals import REMEDIES, USE_NUTS, free_variables_under, listed, refuse
from pymc_binreg.symbolic.elementwise import NotReadable, Value

_MOST_VARIABLES_TRIED = 50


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
    _check_priors(model, block, is_whole)

    graph = graph_with_data(model, given)
    shapes, laws = {}, {}
    for variable in block:
        try:
            shapes[variable.name], laws[variable.name] = read_laws(variable, graph)
        except NotReadable as refusal:
            raise refuse(
                f"The prior of '{variable.name}' {refusal.cause}",
                REMEDIES.get(refusal.cause, USE_NUTS),
            ) from None
    layout = Layout(shapes)
    if layout.size == 0:
        raise refuse("The free variables are all empty", "give the model a coefficient")
    make_symbolic(graph, block, layout)

    outcomes = [read_outcome(variable, model, graph) for variable in observed]
    return ParsedModel(model, layout, outcomes, graph, laws)


def _read_proper(
    model: pm.Model, block: Sequence[Variable] | None, given: Mapping[Variable, Value] | None
) -> ParsedModel:
    parsed = read_model(model, block, given)
    if given:
        model = parsed.model
        shapes = {model[name]: np.zeros(shape) for name, shape in parsed.layout.shapes.items()}
        observed = [model[outcome.name] for outcome in parsed.outcomes]
        check_other_discrete_values(model, observed, list(shapes), {**given, **shapes})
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


def _largest_readable_block(model: pm.Model) -> list[str]:
    """Find, greedily, the variables that a step method would take in a model that is refused."""
    if not 1 < len(model.free_RVs) <= _MOST_VARIABLES_TRIED:
        return []
    if (values := trial_values(model)) is None:
        return []
    model = with_weighted_likelihoods(model)
    inputs = [symbol for outcome in observed_variables(model) for symbol in outcome.owner.inputs]
    block: list[Variable] = []
    for variable in sorted(free_variables_under(inputs, model), key=lambda v: -values[v].size):
        tried = [*block, variable]
        with suppress(UnsupportedModelError), np.errstate(all="ignore"):
            _read_proper(model, tried, {v: x for v, x in values.items() if v not in tried})
            block = tried
    return [str(variable.name) for variable in model.free_RVs if variable in block]


def pymc_step_call(names: Sequence[str]) -> str:
    shown = ", ".join(name if name.isidentifier() else f"model[{name!r}]" for name in names)
    return f"`pm.sample(step=br.EPCalibratedRWMH([{shown}]))`"


@contextmanager
def advising_a_step(model: pm.Model, step_call: Callable[[Sequence[str]], str]) -> Iterator[None]:
    """Add to a refusal the call of a step method on the part of the model that is a regression."""
    try:
        yield
    except UnsupportedModelError as error:
        # A step leaves the rest to PyMC, so it is no remedy where `pm.sample` is none.
        if USE_NUTS[1:] not in str(error) or not (names := _largest_readable_block(model)):
            raise
        raise UnsupportedModelError(
            f"{error} Given the other variables, part of it is a binary regression, so you can "
            f"also use {step_call(names)}."
        ) from error.__cause__


def read_posterior(
    model: pm.Model,
    block: Sequence[Variable] | None = None,
    given: Mapping[Variable, Value] | None = None,
) -> ParsedModel:
    """Do as `read_model`, and also make sure that there is a posterior."""
    with nullcontext() if given else advising_a_step(model, pymc_step_call):
        return _read_proper(model, block, given)
