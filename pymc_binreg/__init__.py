"""Fast Bayesian binary regression for PyMC.

The names in `__all__` are the public interface. Every subpackage but `datasets` and `distributed`
is internal.
"""

from pymc_binreg import _old_paths, datasets
from pymc_binreg._version import __version__
from pymc_binreg.building.model import build_model
from pymc_binreg.core.errors import ApproximationWarning, UnsupportedModelError
from pymc_binreg.fitting.approximate import (
    fit_ep,
    fit_improved_laplace,
    fit_laplace,
    fit_laplace_em,
)
from pymc_binreg.fitting.markov_chains import sample_gibbs, sample_hmc, sample_rwmh
from pymc_binreg.fitting.particles import sample_importance, sample_smc
from pymc_binreg.fitting.sample import sample
from pymc_binreg.fitting.select import select_variables
from pymc_binreg.steps.gibbs import PolyaGammaGibbs, ProbitGibbs
from pymc_binreg.steps.hamiltonian import EPCalibratedHMC, EPCalibratedNUTS
from pymc_binreg.steps.random_walk import EPCalibratedRWMH
from pymc_binreg.workflow.describe import describe
from pymc_binreg.workflow.evidence import compare_evidence, log_evidence
from pymc_binreg.workflow.loo import loo
from pymc_binreg.workflow.marginals import marginal_accuracy
from pymc_binreg.workflow.plot_groups import plot_groups
from pymc_binreg.workflow.plots import plot_calibration, plot_inclusion, plot_marginals
from pymc_binreg.workflow.predict import predict

_old_paths.register()

__all__ = [
    "ApproximationWarning",
    "EPCalibratedHMC",
    "EPCalibratedNUTS",
    "EPCalibratedRWMH",
    "PolyaGammaGibbs",
    "ProbitGibbs",
    "UnsupportedModelError",
    "__version__",
    "build_model",
    "compare_evidence",
    "datasets",
    "describe",
    "fit_ep",
    "fit_improved_laplace",
    "fit_laplace",
    "fit_laplace_em",
    "log_evidence",
    "loo",
    "marginal_accuracy",
    "plot_calibration",
    "plot_groups",
    "plot_inclusion",
    "plot_marginals",
    "predict",
    "sample",
    "sample_gibbs",
    "sample_hmc",
    "sample_importance",
    "sample_rwmh",
    "sample_smc",
    "select_variables",
]
