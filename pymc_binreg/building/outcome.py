"""The likelihood of a built model, written so that PyMC's own samplers are safe in the tails."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_binreg._pickled import Bernoulli, Binomial, WeightedBinomial


def _log_odds(predictor: Variable, link: str, df: float | None) -> Variable:
    if link == "logit":
        return predictor
    if link == "cloglog":
        return pt.log1mexp(-pt.exp(predictor)) + pt.exp(predictor)
    if link == "probit":
        # One tail through erfcx gives both logarithms, with no branch that overflows.
        side = pt.switch(predictor < 0, -1.0, 1.0)
        size = side * predictor / np.sqrt(2.0)
        log_tail = pt.log(0.5 * pt.erfcx(size)) - size**2
        return side * (pt.log1mexp(log_tail) - log_tail)
    student = pm.StudentT.dist(np.float64(df), mu=0.0, sigma=1.0)
    return pm.logcdf(student, predictor) - pm.logcdf(student, -predictor)


def add_outcome(
    predictor: Variable,
    link: str,
    df: float | None,
    outcome: np.ndarray | Variable,
    data: dict[str, Variable],
) -> None:
    """Add the observed variable "y" to the current model."""
    chance = pt.sigmoid(_log_odds(predictor, link, df))
    shared = {"observed": outcome, "dims": "obs", "shape": predictor.shape}
    if "weights" in data:
        WeightedBinomial("y", data.get("trials", 1), chance, data["weights"], **shared)
    elif "trials" in data:
        Binomial("y", data["trials"], chance, **shared)
    else:
        Bernoulli("y", chance, **shared)
