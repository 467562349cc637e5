"""EP, Laplace and importance sampling on Dask data. Needs the `distributed` extra.

The model is that of `build_model`. Rows and their sites stay on the workers; only p × p
summaries and blocks of particles travel. Start at `_fit.py`.
"""

try:
    from pymc_binreg.distributed._fit import fit_ep, fit_laplace, sample_importance
except ModuleNotFoundError as error:
    raise ImportError(f"{error}. Install pymc_binreg's `distributed` extra.") from error

__all__ = ["fit_ep", "fit_laplace", "sample_importance"]
