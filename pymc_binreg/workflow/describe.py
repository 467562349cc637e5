"""`describe`: what was read from a model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.priors import SpikeAndSlab
from pymc_binreg.reading.likelihoods.binomial import BinomialOutcome
from pymc_binreg.reading.multilevel.factors import Factor, factors_of
from pymc_binreg.reading.multilevel.natural import natural_outcome
from pymc_binreg.reading.outcome import Outcome
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.prior import PriorDistribution, has_known_prior, read_distributions
from pymc_binreg.reading.refusals import free_variables_under
from pymc_binreg.results.user_model import UserModel
from pymc_binreg.symbolic.graph import distribution
from pymc_binreg.symbolic.op_identity import op_name
from pymc_binreg.workflow.description import Description

_MOST_SHOWN = 6
_TERMS = "Terms and priors"
# In the order in which the graph holds them, which is not always how they were written.
_PARAMETERS = {
    **dict.fromkeys(["Normal", "Cauchy", "Laplace", "Logistic"], ("centre", "scale")),
    **dict.fromkeys(["Gamma", "InvGamma"], ("shape", "scale")),
    **dict.fromkeys(["Exponential", "HalfCauchy", "HalfNormal"], ("scale",)),
    "HalfStudentT": ("df", "scale"),
    "StudentT": ("df", "centre", "scale"),
    "MvNormal": ("centre", "covariance"),
    "LogNormal": ("mu", "sigma"),
    "Uniform": ("lower", "upper"),
    "Beta": ("alpha", "beta"),
    "TruncatedNormal": ("centre", "scale", "lower", "upper"),
}


def _numbers(values: Array) -> str:
    if np.all(values == values[0]):
        return f"{values[0]:g}"
    shown = [f"{value:g}" for value in values[:_MOST_SHOWN]]
    return f"[{', '.join(shown + ['...'] * (values.size > _MOST_SHOWN))}]"


def _law(dist: PriorDistribution) -> str:
    if dist.name == "Flat" or dist.centre.size == 0:
        return dist.name
    if isinstance(dist.family, SpikeAndSlab):
        weight, _, ratio = dist.family
        widths = f"spike sd={ratio * dist.scale[0]:g}, slab sd={dist.scale[0]:g}"
        return f"NormalMixture({widths}, slab weight={weight:g})"
    df = f"df={_numbers(dist.parameter)}, " if dist.name == "StudentT" else ""
    return (
        f"{dist.name.split()[0]}({df}centre={_numbers(dist.centre)}, scale={_numbers(dist.scale)})"
    )


def _outcome(outcome: Outcome, parsed: ParsedModel, level: str | None) -> list[str]:
    if parsed.hyper is not None and isinstance(outcome, BinomialOutcome):
        # As it was read for the fit, its offset includes the priors' centres.
        outcome = natural_outcome(parsed, outcome.name, np.zeros(parsed.layout.size))[0]
    kind, *notes = outcome.summary()
    if distribution(parsed.model[outcome.name]) == "Binomial":
        kind = kind.replace("Bernoulli", "Binomial")
    if level is not None and kind.startswith("Bernoulli"):
        notes.insert(1, f"the success is {level!r}")
    return [f"{outcome.name}: {kind}, {outcome.weights.size} rows", "; ".join(notes)]


def _factor(factor: Factor, outcome: Outcome, name_outcome: bool) -> list[str]:
    counts = np.bincount(factor.rows.ravel(), minlength=factor.n_levels)
    sizes = " to ".join(map(str, sorted({counts.min(), counts.max()})))
    rows = f", with {sizes} row{'s' * (sizes != '1')} each" * (
        factor.rows.size == outcome.weights.size
    )
    rows += f" of {outcome.name}" * name_outcome
    return [f"{factor.name}: {factor.n_levels} levels{rows}", f"for {', '.join(factor.effects)}"]


def _parameter(symbol: Variable, parsed: ParsedModel) -> str:
    """Show a fixed parameter by its values, and any other by the free variables in it."""
    model = parsed.model
    if free := free_variables_under([symbol], model):
        while symbol not in free and op_name(symbol.owner.op) == "DimShuffle":
            symbol = symbol.owner.inputs[0]
        names = ", ".join(v.name for v in free)
        return names if symbol in free else f"f({names})"
    return _numbers(np.asarray(parsed.graph[symbol], float).ravel())


def _prior(variable: Variable, parsed: ParsedModel) -> str:
    name, op = distribution(variable).lstrip("_") or "Custom", variable.owner.op
    above = free_variables_under(variable.owner.inputs, parsed.model)
    if parsed.hyper is None or (has_known_prior(variable) and not above):
        dists = read_distributions(variable, parsed.graph)[1]
        return ", then ".join(dict.fromkeys(map(_law, dists)))
    if name == "LKJCholeskyCov":
        eta, scales = variable.owner.inputs[2:4]
        return f"{name}(eta={_parameter(eta, parsed)}, scales ~ {_prior(scales, parsed)})"
    if name not in _PARAMETERS:
        return name + f", given {', '.join(v.name for v in above)}" * bool(above)
    # A half distribution may have a location first, which PyMC sets to zero.
    keys = _PARAMETERS[name]
    pairs = zip(keys, op.dist_params(variable.owner)[-len(keys) :], strict=True)
    return f"{name}({', '.join(f'{key}={_parameter(v, parsed)}' for key, v in pairs)})"


def _variables(
    variables: Sequence[Variable], user_model: UserModel, parsed: ParsedModel
) -> list[list[str]]:
    shifts, items = user_model.intercept_shifts(parsed.layout), []
    for name in (variable.name for variable in variables):
        items.append(lines := [f"{name} ~ {_prior(parsed.model[name], parsed)}"])
        if parsed.layout.slices[name].start in shifts:
            lines.append("with the other columns at their means; results give it at zero")
        if parsed.layout.shapes[name]:
            labels = [
                text[len(name) + 1 : -1] for text in parsed.labels[parsed.layout.slices[name]]
            ]
            if any(", " in label for label in labels):  # as those of a matrix all do
                labels = [f"[{label}]" for label in labels]
            more = f", ... ({len(labels)} in all)" if len(labels) > 5 * _MOST_SHOWN else ""
            lines.append(f"{', '.join(labels[: 5 * _MOST_SHOWN])}{more}")
    return items


def describe(model: Any = None) -> str:
    """Say how a model is read: its link, its size, its terms and their priors.

    A model with hyperparameters also has those listed, and its factors with their levels.

    Parameters
    ----------
    model : pymc.Model or bambi.Model, optional
        By default, the model of the enclosing ``with`` block.

    Returns
    -------
    str
        A notebook shows it as a table.

    Raises
    ------
    UnsupportedModelError
        If the model is not read, or has no posterior.

    Examples
    --------
    >>> br.describe(br.build_model(*br.datasets.load("plasma")))
    Binary regression with n = 32 rows and p = 3 coefficients
    Likelihood
      y: Bernoulli, logit link, 32 rows
        6 successes in 32 trials; the success is '1'
    Terms and priors
      beta_std ~ Cauchy(centre=0, scale=[10, 2.5, 2.5])
        Intercept, fibrinogen, globulin
    """
    user_model = UserModel.of(model)
    parsed = user_model.read()
    n_rows = sum(outcome.weights.size for outcome in parsed.outcomes)
    title = f"Binary regression with n = {n_rows} rows and p = {parsed.layout.size} coefficients"
    level = user_model.success_level()
    sections = {"Likelihood": [_outcome(outcome, parsed, level) for outcome in parsed.outcomes]}
    sections["Likelihood"] += [
        [f"{potential.name}: Potential", "on the general path"]
        for potential in parsed.model.potentials
    ]
    if parsed.hyper is None:
        sections[_TERMS] = _variables(parsed.model.free_RVs, user_model, parsed)
        return Description.of(title, sections)

    roles, count = parsed.hyper.roles, parsed.hyper.theta_layout.size
    size = sum(math.prod(parsed.layout.shapes[v.name]) for v in roles.coefficients)
    is_binary = len(parsed.binomials) == len(sections["Likelihood"])
    title = (
        f"{'Binary regression' if is_binary else 'Model'} with n = {n_rows} rows, p = {size} "
        f"coefficients and {count} hyperparameter{'s' * (count != 1)}"
    )
    sections["Factors"] = [
        _factor(factor, outcome, len(parsed.outcomes) > 1)
        for outcome in parsed.outcomes
        for factor in factors_of(parsed, outcome.name)
    ]
    sections[_TERMS] = _variables(roles.coefficients, user_model, parsed)
    sections["Hyperparameters"] = _variables(roles.hyperparameters, user_model, parsed)
    return Description.of(title, {heading: items for heading, items in sections.items() if items})
