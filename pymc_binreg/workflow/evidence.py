"""Read the evidence from results, and compare it between models."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_binreg import _compat as compat
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.draws import Evidence
from pymc_binreg.core.errors import listed, warn
from pymc_binreg.results.bridged import record_evidence
from pymc_binreg.results.labelling import EVIDENCE_STATISTIC, posterior_of
from pymc_binreg.results.outcome_checksum import (
    CHECKSUM_STATISTIC,
    as_statistic,
    finish_checksum,
    partial_checksum,
)
from pymc_binreg.results.user_model import UserModel


def _step_statistic(result: compat.Result, name: str) -> float | None:
    """Return a number that a step method reports with every draw, if it did."""
    for key, values in (compat.group(result, "sample_stats") or xr.Dataset()).items():
        # A ZarrTrace puts the step's position first, as in `sampler_0__`.
        if str(key).rpartition("__")[2] == name and values.size:
            if np.isfinite(value := float(values.values.flat[0])):
                return value
    return None


def _observations(result: compat.Result) -> Array:
    observed = compat.group(result, "observed_data") or xr.Dataset()
    return np.concatenate([np.zeros(0), *(data.values.ravel() for data in observed.values())])


def _checksum(result: compat.Result) -> float | None:
    """Return a number that identifies the outcomes, trials and weights, if they can be known."""
    posterior = posterior_of(result)
    if "outcome_digest" in posterior.attrs:
        return as_statistic(str(posterior.attrs["outcome_digest"]))
    if (reported := _step_statistic(result, CHECKSUM_STATISTIC)) is not None:
        return reported
    # The steps of earlier releases reported none. Only `build_model`'s names have a known meaning.
    won, data = _observations(result), compat.group(result, "constant_data") or xr.Dataset()
    is_built = "coef" in posterior.dims and "obs" in data.dims
    trials, weights = (
        data[name].values.astype(float) if is_built and name in data else np.ones(won.size)
        for name in ("trials", "weights")
    )
    if not won.size or np.any(won > trials):
        return None
    return as_statistic(finish_checksum([partial_checksum(won, trials - won, weights)]))


def _require_same_outcomes(results: Mapping[str, compat.Result]) -> None:
    checksums = {name: _checksum(result) for name, result in results.items()}
    for one, other in combinations(results, 2):
        if checksums[one] is None or checksums[other] is None:
            is_same = np.array_equal(_observations(results[one]), _observations(results[other]))
        else:
            is_same = checksums[one] == checksums[other]
        if not is_same:
            raise ValueError(
                f"'{one}' and '{other}' were fitted to different outcomes, trials or weights, so "
                "their evidence cannot be compared. Fit both to the same rows, in the same order."
            )
    if len(results) > 1 and (unknown := [name for name in results if checksums[name] is None]):
        warn(
            f"The numbers of trials are not recorded in {listed(unknown)}, so only the successes "
            "were compared. If the trials differ, so does the evidence. Refit to have them checked."
        )


def log_evidence(idata: compat.Result, *, model: Any = None) -> Evidence:
    """Return the log marginal likelihood of a fitted model.

    Parameters
    ----------
    idata : xarray.DataTree or arviz.InferenceData
        The result of a fitting function, or of ``pm.sample`` with one of the step methods on all
        variables, which carries EP's estimate, or with hyperparameters a bridged one. With `model`,
        that of any sampler.
    model : pymc.Model or bambi.Model, optional
        The model of a result of another sampler, such as ``pm.sample`` or Bambi's ``fit``. It may
        be any whose variables are continuous. PyMC's log density is compiled, and the evidence is
        estimated by bridge sampling. It is **recorded in** ``idata.posterior.attrs``, so that
        `compare_evidence` can then rank the result, and later calls need no model.

    Returns
    -------
    value : float
    standard_error : float
        The Monte Carlo error. It is NaN for EP and Laplace, whose error is not random.

    Raises
    ------
    ValueError
        If the result has no evidence and there is no `model`, or that is not the one fitted.

    Warns
    -----
    ApproximationWarning
        If a prior is not known to integrate to one. With `model`, also if the chains have not
        mixed, or the standard error is above 0.1.

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"))
    >>> round(br.log_evidence(br.fit_ep(model=model)).value, 1)
    -256.4
    """
    if model is not None and "pymc_binreg_format" not in posterior_of(idata).attrs:
        record_evidence(idata, UserModel.of(model), np.random.default_rng(0))
    attrs = posterior_of(idata).attrs
    if "log_evidence" in attrs:
        if not attrs["proper_prior"]:
            warn(
                "The model has a Flat prior, so its evidence has an arbitrary constant (the flat "
                "density counts as 1) and cannot be compared. Use proper priors for that."
            )
        elif "unnormalised" in attrs:
            warn(
                f"The prior of {attrs['unnormalised']} is not known to integrate to one, so the "
                "evidence may be off by a constant. It compares rightly with that of another model "
                "that has the same prior. Otherwise use PyMC's usual distributions, with their "
                "default transforms, or compare by `br.loo`."
            )
        if "several_modes" in attrs:
            warn(
                "The fit did not cross between the posterior's modes, so the evidence may be off "
                "by far more than its error. Use priors that leave one mode."
            )
        return Evidence(float(attrs["log_evidence"]), float(attrs["log_evidence_se"]))
    if (value := _step_statistic(idata, EVIDENCE_STATISTIC)) is not None:
        return Evidence(value, np.nan)
    raise ValueError(
        "This result has no evidence. Estimate it with `br.log_evidence(idata, model=model)`, "
        "which records it in the result, or fit the model with `br.sample()`."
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
        If the outcomes, trials or weights differ, if a prior is improper, or if an evidence is NaN.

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
    if unknown := list(table.index[table["log_evidence"].isna()]):
        raise ValueError(
            f"The evidence of {listed(unknown)} could not be estimated. Compare by `br.loo`."
        )
    _require_same_outcomes(results)
    table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
    table["probability"] = special.softmax(table["log_evidence"].to_numpy())
    return table.sort_values("log_evidence", ascending=False)
