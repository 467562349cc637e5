"""How to get the exact answer, worded so that the call runs on the regression at hand."""

from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.regression import Regression
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.refusals import listed, refuse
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


def has_many_hyperparameters(parsed: ParsedModel) -> bool:
    return parsed.inner.multilevel.n_hyperparameters > MOST_HYPERPARAMETERS


def refuse_hyperparameters(parsed: ParsedModel, method: str) -> UnsupportedModelError:
    if has_many_hyperparameters(parsed):
        return refuse(
            f"{method} does not take a model with more than {MOST_HYPERPARAMETERS} "
            f"hyperparameters, and this one has {parsed.inner.multilevel.n_hyperparameters} "
            f"({listed(parsed.inner.theta_layout.shapes)})",
            "use `br.sample()`",
        )
    names = list(parsed.inner.theta_layout.shapes)
    has = f"hyperparameters ({listed(names)})" if names else "priors that link its coefficients"
    return refuse(
        f"{method} takes only plain regressions, and this model has {has}",
        "use `br.sample()`, `br.fit_ep()`, `br.fit_laplace()`, or the step `br.EPCalibratedHMC()` "
        "or `br.EPCalibratedRWMH()`",
    )
