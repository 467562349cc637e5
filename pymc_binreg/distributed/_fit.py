"""The fitting functions for Dask data, which run the same methods as those for PyMC models."""

from collections.abc import Callable
from functools import partial
from typing import Any

from distributed import get_client

from pymc_binreg.bridge import compat
from pymc_binreg.bridge.compat import Result
from pymc_binreg.bridge.results import label
from pymc_binreg.bridge.source import Source
from pymc_binreg.core import workers
from pymc_binreg.core.draws import Draws
from pymc_binreg.distributed._data import read_collections
from pymc_binreg.fitting import arguments
from pymc_binreg.fitting.approximate import run_ep, run_laplace
from pymc_binreg.fitting.arguments import Seed
from pymc_binreg.fitting.particles import run_importance
from pymc_binreg.fitting.progress import progress_display
from pymc_binreg.fitting.run import Job, with_shared_docs

_SHARED = """\
X : dask.array.Array or dask.dataframe.DataFrame
    Numbers and booleans, one row an observation.
y : Dask vector or series, or str
    Zeros and ones, or the name of the column of `X` that holds them.
draws, chains, random_seed, progressbar
    As in `pymc_binreg.sample`.
client : distributed.Client, optional
    By default, the current one.
**model_options
    `link`, `prior`, `intercept_prior`, `intercept`, `standardize` and `robit_df`, as in
    `pymc_binreg.build_model`."""
_RESULT = """\
xarray.DataTree or arviz.InferenceData
    What the function of the same name in `pymc_binreg` returns, without the data groups."""
_with_shared_docs = partial(with_shared_docs, shared=_SHARED, result=_RESULT)


def _run(
    method: Callable[[Job], Draws],
    X: Any,
    y: Any,
    draws: int,
    client: Any,
    chains: int,
    random_seed: Seed,
    progressbar: bool,
    model_options: dict[str, Any],
) -> Result:
    draws, chains = arguments.count("draws", draws), arguments.count("chains", chains)
    rng = arguments.generator(random_seed)
    reading, regression, digest = read_collections(client or get_client(), X, y, **model_options)
    source = Source(reading.model)
    with progress_display(bool(progressbar)) as display, workers.running(1, display):
        result = method(Job(source, reading, regression, draws, chains, rng))
    groups = label(reading, result, None, source.attrs() | {"outcome_digest": digest})
    return compat.make_result({name: data for name, data in groups.items() if "_data" not in name})


@_with_shared_docs
def fit_ep(
    X: Any,
    y: Any,
    draws: int = 1000,
    *,
    client: Any = None,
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
    X: Any,
    y: Any,
    draws: int = 1000,
    *,
    client: Any = None,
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
    X: Any,
    y: Any,
    draws: int = 1000,
    *,
    client: Any = None,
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
