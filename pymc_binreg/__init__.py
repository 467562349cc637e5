"""Fast Bayesian binary regression for PyMC.

The names in `__all__` are the public interface. Every subpackage but `datasets` is internal.
"""

from pymc_binreg import datasets
from pymc_binreg._version import __version__
from pymc_binreg.bridge.build import build_model
from pymc_binreg.core.errors import ApproximationWarning, UnsupportedModelError
from pymc_binreg.fitting.approximate import fit_ep, fit_laplace
from pymc_binreg.steps.random_walk import EPCalibratedRWMH
from pymc_binreg.workflow.describe import describe
from pymc_binreg.workflow.evidence import compare_evidence, log_evidence

__all__ = [
    "ApproximationWarning",
    "EPCalibratedRWMH",
    "UnsupportedModelError",
    "__version__",
    "build_model",
    "compare_evidence",
    "datasets",
    "describe",
    "fit_ep",
    "fit_laplace",
    "log_evidence",
]
