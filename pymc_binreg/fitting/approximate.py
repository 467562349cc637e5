"""The fast approximations."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pymc_binreg._compat import Result
from pymc_binreg.approximation.corrected_ep import corrected_marginals
from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE, expectation_propagation
from pymc_binreg.approximation.fit import Fit
from pymc_binreg.approximation.improved_laplace import improved_laplace_marginals
from pymc_binreg.approximation.laplace import laplace
from pymc_binreg.approximation.laplace_em import laplace_em
from pymc_binreg.approximation.marginals import follow_marginals
from pymc_binreg.approximation.multilevel.nested import by_ep, by_laplace
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.doubts import Doubt
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.fitting import arguments, checks, multilevel
from pymc_binreg.fitting.job import Job
from pymc_binreg.fitting.remedies import refuse_hyperparameters
from pymc_binreg.fitting.run import run
from pymc_binreg.fitting.shared_docs import fitting_function
from pymc_binreg.sampling.slab_probabilities import has_mixture, slab_probabilities_of_ep


def _doubts(
    name: str, job: Job, fit: Fit, marginals: tuple[Array, Array] | None, ep: Fit | None
) -> Iterator[Doubt | None]:
    """Judge an approximation by EP, which is fitted roughly if it is not given."""
    yield checks.of_convergence(name, fit)
    if ep is None:
        if fit.is_indefinite:  # there is no peak to judge
            return
        start = fit if fit.sites else None
        ep = expectation_propagation(job.regression, start, CALIBRATION_TOLERANCE)
        yield checks.of_convergence("The EP fit that judges this one", ep)
    yield checks.of_shape(name, job.regression, job.parsed.labels, ep) or (
        checks.of_marginals(name, job.regression, ep, fit.gaussian)
        if marginals is None
        else checks.of_correction(name, ep, *marginals)
    )


def _draws(
    method: str, name: str, job: Job, fit: Fit, marginals: tuple[Array, Array] | None = None
) -> Draws:
    """Draw from a fit and judge it. `method` goes into the result, and `name` into warnings."""
    points = fit.gaussian.draw(job.rng, job.chains * job.draws)
    if marginals is not None:
        points = follow_marginals(points, fit.gaussian, *marginals)
    has_found_a_peak = fit.converged and not fit.is_indefinite
    return Draws(
        method,
        points.reshape(job.chains, job.draws, -1),
        fit.gaussian,
        Evidence(fit.log_evidence, np.nan),
        diagnostics={"iterations": fit.iterations, "converged": int(has_found_a_peak)},
        marginals=marginals,
        inclusion=slab_probabilities_of_ep(job.regression, fit)
        if method == "ep" and has_mixture(job.regression)
        else None,
    ).doubting(*_doubts(name, job, fit, marginals, fit if method == "ep" else None))


def run_ep(job: Job, correct_marginals: bool = False) -> Draws:
    if job.parsed.hyper is not None:
        if correct_marginals:
            raise refuse_hyperparameters(job.parsed, "`correct_marginals`")
        return multilevel.approximate("EP", by_ep, job)
    fit = expectation_propagation(job.regression)
    marginals = corrected_marginals(job.regression, fit) if correct_marginals else None
    return _draws("ep", "Corrected EP" if correct_marginals else "EP", job, fit, marginals)


def run_laplace(job: Job) -> Draws:
    if job.parsed.hyper is not None:
        return multilevel.approximate("Laplace", by_laplace, job)
    return _draws("laplace", "Laplace", job, laplace(job.regression))


@fitting_function
def fit_ep(draws: int = 1000, *, correct_marginals: bool = False, **shared: Any) -> Result:
    """Approximate the posterior and the evidence by expectation propagation.

    This is the most accurate Gaussian approximation here. A sweep costs O(np²). Hyperparameters
    are integrated over in the manner of INLA.

    Parameters
    ----------
    {shared}
    correct_marginals : bool, default False
        Give each coefficient a skewed marginal (Cseke and Heskes, 2011), which the draws follow
        and the ``fit`` group tabulates. It costs some twenty passes over the rows a coefficient.

    Returns
    -------
    {result}

    Warns
    -----
    ApproximationWarning
        If EP does not converge, or the posterior is far from Gaussian.

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"))
    >>> idata = br.fit_ep(model=model)
    >>> round(float(idata["fit"]["mean_vector"].sel(rows="beta_std[glu]")), 1)
    2.2
    """
    arguments.flag("correct_marginals", correct_marginals)
    method = partial(run_ep, correct_marginals=correct_marginals)
    return run(method, draws, shared, takes_hyperparameters=True)


@fitting_function
def fit_laplace(draws: int = 1000, **shared: Any) -> Result:
    """Approximate the posterior and the evidence by a Gaussian at the mode.

    A Laplace prior has no curvature at its centre, so it is rounded off over one scale.
    Hyperparameters are integrated over in the manner of INLA.

    Parameters
    ----------
    {shared}

    Returns
    -------
    {result}

    Warns
    -----
    ApproximationWarning
        If Newton's method does not reach a peak, or a rough EP fit shows the result to be poor.

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"))
    >>> round(br.log_evidence(br.fit_laplace(model=model)).value, 1)
    -256.4
    """
    return run(run_laplace, draws, shared, takes_hyperparameters=True)


@fitting_function
def fit_improved_laplace(draws: int = 1000, **shared: Any) -> Result:
    """Approximate each marginal by a Laplace fit at each of its values (Tierney and Kadane, 1986).

    The draws follow these marginals, which the ``fit`` group tabulates. Their dependence and the
    evidence are those of `fit_laplace`. It costs some twenty Laplace fits a coefficient.

    Parameters
    ----------
    {shared}

    Returns
    -------
    {result}

    Warns
    -----
    ApproximationWarning
        If a fit does not converge, or a rough EP fit shows the result to be poor.

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"))
    >>> br.fit_improved_laplace(model=model)["fit"]["density"].dims
    ('rows', 'point')
    """

    def method(job: Job) -> Draws:
        grid, density, fit = improved_laplace_marginals(job.regression, laplace(job.regression))
        return _draws("improved_laplace", "Improved Laplace", job, fit, (grid, density))

    return run(method, draws, shared)


@fitting_function
def fit_laplace_em(draws: int = 1000, **shared: Any) -> Result:
    """Approximate the posterior by the EM of Gelman and others (2008), as R's ``bayesglm`` does.

    Each Student prior is replaced by the normal prior whose variance EM finds. Without Student
    priors this is `fit_laplace`.

    Parameters
    ----------
    {shared}

    Returns
    -------
    {result}

    Warns
    -----
    ApproximationWarning
        If EM does not converge, or a rough EP fit shows the result to be poor.

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"))
    >>> br.fit_laplace_em(model=model).posterior.attrs["method"]
    'laplace_em'
    """

    def method(job: Job) -> Draws:
        return _draws("laplace_em", "Laplace-EM", job, laplace_em(job.regression))

    return run(method, draws, shared)
