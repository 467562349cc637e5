"""The likelihood of a built model, written so that PyMC's own samplers are safe in the tails."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_binreg._pickled import Bernoulli, Binomial, WeightedBinomial
from pymc_binreg.core.links import fixed_link


def _log_odds(predictor: Variable, link: str, df: float | None) -> Variable:
    if df is None:
        return fixed_link(link).log_odds(predictor, pt)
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
    probability = pt.sigmoid(_log_odds(predictor, link, df))
    shared = {"observed": outcome, "dims": "obs", "shape": predictor.shape}
    if "weights" in data:
        WeightedBinomial("y", data.get("trials", 1), probability, data["weights"], **shared)
    elif "trials" in data:
        Binomial("y", data["trials"], probability, **shared)
    else:
        Bernoulli("y", probability, **shared)
