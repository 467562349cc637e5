"""Turn a PyMC model into a `Regression`, or refuse it. The model is only looked at."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_binreg.bridge.affine import Affine, uniform_value
from pymc_binreg.bridge.compat import observed_variables
from pymc_binreg.bridge.elementwise import NotReadable, Value
from pymc_binreg.bridge.graph import Graph, distribution, parameters
from pymc_binreg.bridge.layout import Layout
from pymc_binreg.bridge.read_outcome import Outcome, observed_values, read_outcome
from pymc_binreg.bridge.read_prior import Law, check_family, has_known_prior, join_laws, read_laws
from pymc_binreg.bridge.refusals import USE_NUTS, free_variables_under, listed, refuse
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.propriety import impropriety
from pymc_binreg.core.regression import Regression

Point = Mapping[str, np.ndarray]
_MOST_VARIABLES_TRIED = 50


@dataclass(frozen=True)
class Reading:
    """A model as a regression, with what is needed to name and label the results."""

    model: pm.Model
    layout: Layout
    laws: Mapping[str, Sequence[Law]]
    outcomes: Sequence[Outcome]
    graph: Graph

    @cached_property
    def regression(self) -> Regression:
        return Regression.arranged(
            [terms for outcome in self.outcomes for terms in outcome.terms()],
            join_laws([law for laws in self.laws.values() for law in laws]),
            sum(float(o.weights @ o.log_coefficients()) for o in self.outcomes),
        )

    @cached_property
    def labels(self) -> list[str]:
        return self.layout.labels(self.model)


def _is_indicator(variable: Variable, model: pm.Model) -> bool:
    inputs = [symbol for outcome in observed_variables(model) for symbol in outcome.owner.inputs]
    return variable in free_variables_under(inputs, model)


def _refuse_indicators(variable: Variable) -> UnsupportedModelError:
    try:
        chance = parameters(variable, Graph({}))[0]
        prior = str(uniform_value(chance) or np.round(chance, 6).tolist())
    except NotReadable:
        prior = "pm.Beta.dist(alpha, beta)"
    return refuse(
        f"'{variable.name}' is a free Bernoulli variable in the predictor",
        f"if it switches coefficients on and off, remove it and call `br.select_variables("
        f"prior_inclusion={prior}, keep=[...])`, where `keep` lists the coefficients that it "
        f"does not multiply; otherwise {USE_NUTS}",
    )


def _check_structure(
    model: pm.Model, block: Sequence[Variable], observed: Sequence[Variable], is_whole: bool
) -> None:
    for potential in model.potentials:
        if is_whole or set(free_variables_under([potential], model)) & set(block):
            raise refuse(
                f"The Potential '{potential.name}' adds a term that cannot be read",
                f"write it as a prior or as an observed Bernoulli or Binomial, or {USE_NUTS}",
            )
    for variable in block:
        if str(variable.name).endswith("_unobserved"):
            raise refuse(
                f"'{str(variable.name).removesuffix('_unobserved')}' has missing values (NaN), "
                "which PyMC would impute",
                "remove those rows first",
            )
    for variable in block:
        if distribution(variable) == "Bernoulli" and _is_indicator(variable, model):
            raise _refuse_indicators(variable)
    for variable in model.free_RVs:
        symbols = (
            variable.owner.op.dist_params(variable.owner)
            if is_whole and has_known_prior(variable)
            else variable.owner.inputs
        )
        if parents := [v for v in free_variables_under(symbols, model) if v in block]:
            raise refuse(
                f"The prior of '{variable.name}' depends on {listed(v.name for v in parents)}, "
                "a hyperprior",
            )
    for variable in block:
        check_family(variable, model)
    if not observed or not block:
        raise refuse(
            "The model has no free variable, or no observed variable that depends on them",
            "give it coefficients with priors, and a Bernoulli or Binomial with `observed=`",
        )


def read_model(
    model: pm.Model,
    block: Sequence[Variable] | None = None,
    given: Mapping[Variable, Value] | None = None,
) -> Reading:
    """Read all of a model, or the regression of a `block` of it `given` the other variables."""
    block = [v for v in model.free_RVs if block is None or v in block]
    is_whole = len(block) == len(model.free_RVs)
    observed = [
        variable
        for variable in observed_variables(model)
        if is_whole or set(free_variables_under(variable.owner.inputs, model)) & set(block)
    ]
    _check_structure(model, block, observed, is_whole)

    graph = Graph(given or {})
    for variable in observed_variables(model):  # one outcome may be a predictor of another
        graph.values[variable] = observed_values(variable, model, graph)
    shapes, laws = {}, {}
    for variable in block:
        try:
            shapes[variable.name], laws[variable.name] = read_laws(variable, graph)
        except NotReadable as refusal:
            raise refuse(f"The prior of '{variable.name}' {refusal.cause}") from None
    layout = Layout(shapes)
    if layout.size == 0:
        raise refuse("The free variables are all empty", "give the model a coefficient")
    for variable in block:
        start = layout.slices[variable.name].start
        graph.values[variable] = Affine.variable(start, shapes[variable.name], layout.size)

    outcomes = [read_outcome(variable, model, graph) for variable in observed]
    return Reading(model, layout, laws, outcomes, graph)


def on_their_own_scale(
    model: pm.Model, variables: Sequence[Variable]
) -> Callable[[Point], dict[Variable, Value]]:
    """Return the function from a sampler's point, which is transformed, to these variables."""
    symbols = [model.replace_rvs_by_values([variable])[0] for variable in variables]
    return partial(_constrain, model.value_vars, dict(zip(variables, symbols, strict=True)))


def _constrain(
    values: Sequence[Variable], symbols: Mapping[Variable, Variable], point: Point
) -> dict[Variable, Value]:
    graph = Graph({value: np.array(point[value.name]) for value in values if value.name in point})
    return {variable: graph[symbol] for variable, symbol in symbols.items()}


def _largest_readable_block(model: pm.Model) -> list[str]:
    """Find, greedily, the variables that a step method would take in a model that is refused."""
    if not 1 < len(model.free_RVs) <= _MOST_VARIABLES_TRIED:
        return []
    try:
        values = on_their_own_scale(model, model.free_RVs)(model.initial_point(random_seed=0))
    except Exception:  # the advice is optional, and must not hide the refusal
        return []
    inputs = [symbol for outcome in observed_variables(model) for symbol in outcome.owner.inputs]
    block: list[Variable] = []
    for variable in sorted(free_variables_under(inputs, model), key=lambda v: -values[v].size):
        tried = [*block, variable]
        with suppress(UnsupportedModelError), np.errstate(all="ignore"):
            read_model(model, tried, {v: x for v, x in values.items() if v not in tried})
            block = tried
    return [str(variable.name) for variable in model.free_RVs if variable in block]


def _pymc_step_call(names: Sequence[str]) -> str:
    shown = ", ".join(name if name.isidentifier() else f"model[{name!r}]" for name in names)
    return f"`pm.sample(step=br.EPCalibratedRWMH([{shown}]))`"


def read_posterior(
    model: pm.Model,
    block: Sequence[Variable] | None = None,
    given: Mapping[Variable, Value] | None = None,
    step_call: Callable[[Sequence[str]], str] = _pymc_step_call,
) -> Reading:
    """Do as `read_model`, and also make sure that there is a posterior."""
    try:
        reading = read_model(model, block, given)
    except UnsupportedModelError as error:
        if given or not (names := _largest_readable_block(model)):
            raise
        raise UnsupportedModelError(
            f"{error} Given the other variables, part of it is a binary regression, so you can "
            f"also use {step_call(names)}."
        ) from error.__cause__
    if (fault := impropriety(reading.regression)) is not None:
        culprits, cause = fault
        raise refuse(
            f"With a Flat prior on {listed(reading.labels[j] for j in culprits)} the posterior "
            f"{cause}",
            "give them a proper prior, such as `pm.Normal` or `pm.Cauchy`",
        )
    return reading
