"""EP, Laplace and importance sampling on Dask data. Needs the `distributed` extra.

The model is that of `build_model`. Rows and their sites stay on the workers; only p × p
summaries and blocks of particles travel.
"""

from pymc_binreg.distributed._fit import fit_ep, fit_laplace, sample_importance

__all__ = ["fit_ep", "fit_laplace", "sample_importance"]
