"""How to get the exact answer, worded so that the call runs on the regression at hand."""

from pymc_binreg.core.errors import UnsupportedModelError, listed
from pymc_binreg.core.regression import Regression
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.refusals import refuse
from pymc_binreg.sampling.routes.nested import MOST_HYPERPARAMETERS
from pymc_binreg.sampling.routes.spike_and_slab import MOST_COEFFICIENTS, SELECT_INSTEAD
from pymc_binreg.sampling.routes.wide import has_wide_heavy_tails
from pymc_binreg.sampling.slab_probabilities import has_mixture

BETTER_EVIDENCE = "runs until the error is small"


def use_sample(
    regression: Regression, merit: str = "is exact", is_whole: bool = True, is_heavy: bool = False
) -> str:
    """Recommend `sample`, with whatever must change for it to take this regression."""
    if has_mixture(regression) and regression.size > MOST_COEFFICIENTS:
        return f"Use {SELECT_INSTEAD}."
    advice = f"Use `br.sample()`, which {merit}"
    if not regression.is_in_memory:
        advice += ", on `br.build_model` of as many rows as fit in memory"
    if not is_whole:
        advice += ", on a model of this regression alone"
    if is_heavy and regression.is_wide and not has_wide_heavy_tails(regression):
        advice += ", with one link and only Normal, Cauchy or StudentT priors"
    return f"{advice}."


def is_beyond_approximation(parsed: ParsedModel) -> bool:
    model = parsed.inner.multilevel
    return model.n_hyperparameters > MOST_HYPERPARAMETERS or not model.likelihood


def refuse_hyperparameters(parsed: ParsedModel, method: str) -> UnsupportedModelError:
    names, model = list(parsed.inner.theta_layout.shapes), parsed.inner.multilevel
    steps = "the step `br.EPCalibratedHMC()` or `br.EPCalibratedRWMH()`"
    if is_beyond_approximation(parsed):
        cause = (
            f"more than {MOST_HYPERPARAMETERS} hyperparameters, and this one has "
            f"{model.n_hyperparameters} ({listed(names)})"
            if model.likelihood
            else "no link of a linear predictor (see `br.describe`)"
        )
        return refuse(
            f"{method} does not take a model with {cause}", f"use `br.sample()`, or {steps}"
        )
    has = f"hyperparameters ({listed(names)})" if names else "priors that link its coefficients"
    if len(parsed.binomials) < len(parsed.outcomes) + len(parsed.model.potentials):
        has = "other terms (see `br.describe`)"
    return refuse(
        f"{method} takes only plain regressions, and this model has {has}",
        f"use `br.sample()`, `br.fit_ep()`, `br.fit_laplace()`, or {steps}",
    )
