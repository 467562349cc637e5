"""The fast approximations."""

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
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.fitting import arguments, multilevel, result_warnings
from pymc_binreg.fitting.remedies import refuse_hyperparameters
from pymc_binreg.fitting.run import Job, fitting_function, run
from pymc_binreg.reading.multilevel.model import ParsedMultilevel
from pymc_binreg.sampling.spike_and_slab import has_mixture, slab_probabilities_of_ep


def _draws(method: str, job: Job, fit: Fit, marginals: tuple[Array, Array] | None = None) -> Draws:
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
    )


def _means(grid: Array, density: Array) -> Array:
    return np.asarray(np.trapezoid(grid * density, grid))


def _yardstick(job: Job, start: Fit | None = None) -> Fit:
    """Return a rough EP fit, by which the Laplace family is judged."""
    fit = expectation_propagation(job.regression, start, CALIBRATION_TOLERANCE)
    result_warnings.warn_if_unsettled("The EP fit that judges this one", job, fit)
    return fit


def run_ep(job: Job, correct_marginals: bool = False) -> Draws:
    fit = expectation_propagation(job.regression)
    result_warnings.warn_if_unsettled("EP", job, fit)
    if not correct_marginals:
        result_warnings.warn_if_inaccurate("EP", job, fit, fit.gaussian)
        return _draws("ep", job, fit)
    marginals = corrected_marginals(job.regression, fit)
    result_warnings.warn_if_beyond_correction("Corrected EP", job, fit, _means(*marginals))
    return _draws("ep", job, fit, marginals)


def run_laplace(job: Job) -> Draws:
    fit = laplace(job.regression)
    result_warnings.warn_if_unsettled("Laplace", job, fit)
    if not fit.is_indefinite:  # there is no peak to judge
        result_warnings.warn_if_inaccurate("Laplace", job, _yardstick(job, fit), fit.gaussian)
    return _draws("laplace", job, fit)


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

    def nested(job: Job, parsed: ParsedMultilevel) -> Draws:
        if correct_marginals:
            raise refuse_hyperparameters(parsed, "`correct_marginals`")
        return multilevel.approximate("EP", by_ep, job, parsed)

    return run(partial(run_ep, correct_marginals=correct_marginals), draws, shared, nested)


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
    return run(run_laplace, draws, shared, partial(multilevel.approximate, "Laplace", by_laplace))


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
        fit = laplace(job.regression)
        grid, density, fit = improved_laplace_marginals(job.regression, fit)
        name = "Improved Laplace"
        result_warnings.warn_if_unsettled(name, job, fit)
        if not fit.is_indefinite:
            result_warnings.warn_if_beyond_correction(
                name, job, _yardstick(job, fit), _means(grid, density)
            )
        return _draws("improved_laplace", job, fit, (grid, density))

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
        fit = laplace_em(job.regression)
        result_warnings.warn_if_unsettled("Laplace-EM", job, fit)
        if not fit.is_indefinite:
            result_warnings.warn_if_inaccurate("Laplace-EM", job, _yardstick(job), fit.gaussian)
        return _draws("laplace_em", job, fit)

    return run(method, draws, shared)
