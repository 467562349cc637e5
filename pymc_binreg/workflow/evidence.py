"""Read the evidence from results, and compare it between models."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from pymc_binreg.bridge import compat
from pymc_binreg.bridge.results import EVIDENCE_STATISTIC, outcome_digest_of, posterior_of
from pymc_binreg.core.draws import Evidence
from pymc_binreg.core.errors import warn


def log_evidence(idata: compat.Result) -> Evidence:
    """Return the log marginal likelihood of a fitted model.

    Parameters
    ----------
    idata : xarray.DataTree or arviz.InferenceData
        The result of a fitting function, or of ``pm.sample`` with one of the step methods on all
        variables, which carries EP's estimate.

    Returns
    -------
    value : float
    standard_error : float
        The Monte Carlo error. It is NaN for EP and Laplace, whose error is not random.

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"))
    >>> round(br.log_evidence(br.fit_ep(model=model)).value, 1)
    -256.4
    """
    attrs = posterior_of(idata).attrs
    if "log_evidence" in attrs:
        if not attrs["proper_prior"]:
            warn(
                "The model has a Flat prior, so its evidence has an arbitrary constant (the flat "
                "density counts as 1) and cannot be compared. Use proper priors for that."
            )
        return Evidence(float(attrs["log_evidence"]), float(attrs["log_evidence_se"]))
    statistics = compat.group(idata, "sample_stats")
    if statistics is not None and EVIDENCE_STATISTIC in statistics:
        if np.isfinite(value := float(statistics[EVIDENCE_STATISTIC].values.flat[0])):
            return Evidence(value, np.nan)
    raise ValueError(
        "This result has no evidence. That needs a fit of the whole model, with proper priors, "
        "by this package: use `br.sample()` or `br.fit_ep()`."
    )


def compare_evidence(results: Mapping[str, compat.Result]) -> pd.DataFrame:
    """Compare models of the same outcomes by their evidence.

    Parameters
    ----------
    results : dict
        Fitted results by name.

    Returns
    -------
    pandas.DataFrame
        One row a model, best first: ``log_evidence``, its ``standard_error``, the
        ``log_bayes_factor`` against the best, and the model's ``probability`` if all were equally
        likely beforehand.

    Raises
    ------
    ValueError
        If the outcomes differ, or if a prior is improper.

    Examples
    --------
    >>> X, y = br.datasets.load("pima")
    >>> fits = {k: br.fit_ep(model=br.build_model(X, y, link=k)) for k in ("probit", "logit")}
    >>> br.compare_evidence(fits)["probability"].round(2).to_dict()
    {'logit': 0.98, 'probit': 0.02}
    """
    if not isinstance(results, Mapping) or not results or hasattr(results, "posterior"):
        raise TypeError('Pass the results by name, as in `{"small": idata_1, "large": idata_2}`.')
    for name, result in results.items():
        if not posterior_of(result).attrs.get("proper_prior", True):
            raise ValueError(
                f"'{name}' has an improper (Flat) prior, so its evidence is arbitrary. Give it "
                "proper priors, or compare by `br.loo`."
            )
    table = pd.DataFrame(
        [log_evidence(result) for result in results.values()],
        index=pd.Index(results, name="model"),
    ).rename(columns={"value": "log_evidence"})
    digests = {name: outcome_digest_of(result) for name, result in results.items()}
    first = next(iter(digests))
    for name, digest in digests.items():
        if digest != digests[first]:
            raise ValueError(
                f"'{first}' and '{name}' were fitted to different outcomes, so their evidence "
                "cannot be compared. Fit both to the same rows, in the same order."
            )
    table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
    table["probability"] = special.softmax(table["log_evidence"].to_numpy())
    return table.sort_values("log_evidence", ascending=False)
