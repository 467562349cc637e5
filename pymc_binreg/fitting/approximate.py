"""The fast approximations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE, expectation_propagation
from pymc_binreg.approximation.fit import Fit
from pymc_binreg.approximation.laplace import laplace
from pymc_binreg.bridge.compat import Result
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.fitting import doubts
from pymc_binreg.fitting.arguments import Seed
from pymc_binreg.fitting.run import Job, run, with_shared_docs


def _draws(method: str, job: Job, fit: Fit) -> Draws:
    return Draws(
        method,
        fit.gaussian.draw(job.rng, job.chains * job.draws).reshape(job.chains, job.draws, -1),
        fit.gaussian,
        Evidence(fit.log_evidence, np.nan),
        diagnostics={"iterations": fit.iterations, "converged": int(fit.converged)},
    )


@with_shared_docs
def fit_ep(
    draws: int = 1000,
    *,
    chains: int = 4,
    model: Any = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
) -> Result:
    """Approximate the posterior and the evidence by expectation propagation."""

    def method(job: Job) -> Draws:
        fit = expectation_propagation(job.regression)
        doubts.warn_if_unconverged("EP", fit)
        doubts.warn_if_inaccurate("EP", job.reading, fit, fit.gaussian)
        return _draws("ep", job, fit)

    return run(method, draws, chains, model, random_seed, cores, progressbar, var_names)


@with_shared_docs
def fit_laplace(
    draws: int = 1000,
    *,
    chains: int = 4,
    model: Any = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
) -> Result:
    """Approximate the posterior and the evidence by a Gaussian at the mode."""

    def method(job: Job) -> Draws:
        fit = laplace(job.regression)
        doubts.warn_if_unconverged("Laplace", fit)
        ep = expectation_propagation(job.regression, fit, CALIBRATION_TOLERANCE)
        doubts.warn_if_inaccurate("Laplace", job.reading, ep, fit.gaussian)
        return _draws("laplace", job, fit)

    return run(method, draws, chains, model, random_seed, cores, progressbar, var_names)
