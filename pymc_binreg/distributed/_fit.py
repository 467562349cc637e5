"""The fitting functions for Dask data, which run the same methods as those for PyMC models."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import dask.dataframe as dd
from distributed import Client, get_client

from pymc_binreg._compat import Result
from pymc_binreg.building.horseshoe import is_horseshoe
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.distributed._data import read_collections
from pymc_binreg.fitting.approximate import run_ep, run_laplace
from pymc_binreg.fitting.arguments import Seed
from pymc_binreg.fitting.job import Job
from pymc_binreg.fitting.options import SHARED_NAMES, Options
from pymc_binreg.fitting.particles import run_importance
from pymc_binreg.fitting.run import deliver, working
from pymc_binreg.fitting.shared_docs import with_shared_docs
from pymc_binreg.results.labelling import check_var_names, label
from pymc_binreg.results.user_model import UserModel

_SHARED = """\
X : dask.array.Array or dask.dataframe.DataFrame
    Numbers and booleans, one row per observation.
y : Dask vector or series, or str
    Zeros and ones, or with `trials` the numbers of successes. A string names a column of `X`.
draws, chains, random_seed, progressbar
    As in `pymc_binreg.sample`.
client : distributed.Client, optional
    By default, the current one.
**model_options
    `link`, `prior`, `intercept_prior`, `intercept`, `standardize`, `trials`, `weights`, `offset`
    and `robit_df`, as in `pymc_binreg.build_model`. Those with a value for each row are given as
    `y` is, or as one number. Other arguments of ``pm.sample`` are treated as in
    `pymc_binreg.sample`, except that there is no pointwise log likelihood."""
_RESULT = """\
xarray.DataTree or arviz.InferenceData
    What the function of the same name in `pymc_binreg` returns, without the data groups."""
_with_shared_docs = partial(with_shared_docs, shared=_SHARED, result=_RESULT)


def _run(
    method: Callable[[Job], Draws],
    X: da.Array | dd.DataFrame,
    y: da.Array | dd.Series | str,
    draws: int,
    client: Client | None,
    chains: int,
    random_seed: Seed,
    progressbar: bool,
    model_options: dict[str, Any],
) -> Result:
    shared = {name: model_options.pop(name) for name in list(model_options) if name in SHARED_NAMES}
    options = Options(
        draws, chains=chains, random_seed=random_seed, progressbar=progressbar, **shared
    )
    has_groups = model_options.pop("groups", None) is not None
    if (
        has_groups
        or is_horseshoe(model_options.get("prior"))
        or "expected_nonzero" in model_options
    ):
        raise UnsupportedModelError(
            f"{'`groups`' if has_groups else 'The horseshoe prior'} cannot be fitted on Dask, "
            "which takes no hyperparameters. Load the rows, and use `br.build_model`."
        )
    if options.model is not None:
        raise TypeError("`model` cannot be honoured: the model is that of `X`, `y` and `link`.")
    if options.extras.log_likelihood:
        raise TypeError(
            "`log_likelihood` cannot be honoured, since the rows stay on the workers. Leave it out "
            "of `idata_kwargs`."
        )
    if options.cores is not None:  # the cluster decides
        options.not_needed.append("cores")
    parsed, regression, checksum = read_collections(client or get_client(), X, y, **model_options)
    user_model = UserModel(parsed.model)
    check_var_names(user_model.model, options.var_names)
    with working(options, 1):
        options.extras.check(parsed, options.draws * options.chains, options.var_names)
        result = Job(user_model, parsed, parsed, options, regression).carry_out(method)
        densities = options.extras.log_densities(parsed, result.coefficients)
    groups = label(
        parsed, result, options.var_names, user_model.attrs() | {"outcome_digest": checksum}
    )
    without_data = {name: data for name, data in groups.items() if "_data" not in name}
    return deliver(without_data | densities, user_model, options)


@_with_shared_docs
def fit_ep(
    X: da.Array | dd.DataFrame,
    y: da.Array | dd.Series | str,
    draws: int = 1000,
    *,
    client: Client | None = None,
    chains: int = 4,
    random_seed: Seed = None,
    progressbar: bool = True,
    **model_options: Any,
) -> Result:
    """Approximate the posterior and the evidence by EP. A sweep is one pass over the rows.

    Parameters
    ----------
    {shared}

    Returns
    -------
    {result}
    """
    return _run(run_ep, X, y, draws, client, chains, random_seed, progressbar, model_options)


@_with_shared_docs
def fit_laplace(
    X: da.Array | dd.DataFrame,
    y: da.Array | dd.Series | str,
    draws: int = 1000,
    *,
    client: Client | None = None,
    chains: int = 4,
    random_seed: Seed = None,
    progressbar: bool = True,
    **model_options: Any,
) -> Result:
    """Approximate the posterior and the evidence by a Gaussian at the mode.

    Parameters
    ----------
    {shared}

    Returns
    -------
    {result}
    """
    return _run(run_laplace, X, y, draws, client, chains, random_seed, progressbar, model_options)


@_with_shared_docs
def sample_importance(
    X: da.Array | dd.DataFrame,
    y: da.Array | dd.Series | str,
    draws: int = 1000,
    *,
    client: Client | None = None,
    chains: int = 4,
    random_seed: Seed = None,
    progressbar: bool = True,
    particles: int | None = None,
    qmc: bool = True,
    calibration: str = "ep",
    **model_options: Any,
) -> Result:
    """Weight draws from a Gaussian approximation, and resample them.

    Parameters
    ----------
    {shared}
    particles, qmc, calibration
        As in `pymc_binreg.sample_importance`.

    Returns
    -------
    {result}
    """
    return _run(
        partial(run_importance, particles=particles, qmc=qmc, calibration=calibration),
        X,
        y,
        draws,
        client,
        chains,
        random_seed,
        progressbar,
        model_options,
    )
