"""Markov chains without PyMC's loop. Each also gives the evidence, by bridge sampling."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pymc_binreg._compat import Result
from pymc_binreg.core.draws import Draws
from pymc_binreg.fitting import arguments
from pymc_binreg.fitting.job import Job
from pymc_binreg.fitting.run import run
from pymc_binreg.fitting.shared_docs import fitting_function
from pymc_binreg.sampling.diagnostics.checks import of_mixing
from pymc_binreg.sampling.fixed_length import run_chains
from pymc_binreg.sampling.moves.chains import Move
from pymc_binreg.sampling.moves.gibbs import Gibbs, check_gibbs
from pymc_binreg.sampling.moves.hamiltonian import INTEGRATORS, Hamiltonian
from pymc_binreg.sampling.moves.random_walk import RandomWalk
from pymc_binreg.sampling.targets.regression import RegressionTarget

_TUNE = {"rwmh": 100, "hmc": 200, "gibbs": 200}


def _chains(method: str, new_move: Callable[[], Move], given_tune: int | None, job: Job) -> Draws:
    # None is PyMC 6's word for the sampler's own default.
    tune = arguments.count("tune", _TUNE[method] if given_tune is None else given_tune, 0)

    def sample(target: RegressionTarget) -> Draws:
        result = run_chains(method, new_move, target, job.draws, job.chains, job.rng, tune)
        return result.doubting(remedy="Raise `tune` or `n_steps`, or use `br.sample()`.")

    result = job.on_target("This chain", sample)
    return result.doubting(
        of_mixing(result), remedy="Raise `draws` or `n_steps`, or use `br.sample()`."
    )


@fitting_function
def sample_rwmh(
    draws: int = 1000,
    *,
    tune: int | None = _TUNE["rwmh"],
    n_steps: int | None = None,
    **shared: Any,
) -> Result:
    """Run random-walk Metropolis with proposal covariance 2.38²/p times that of EP.

    Parameters
    ----------
    {shared}
    tune : int, default 100
        Draws to discard at the start of each chain.
    n_steps : int, optional
        Metropolis moves in one draw. By default about 2.5p. One gives the paper's algorithm.

    Returns
    -------
    {result}

    Warns
    -----
    ApproximationWarning
        If the chains mix poorly, or the posterior has heavy tails.

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"))
    >>> idata = br.sample_rwmh(model=model, random_seed=1)
    >>> round(float(idata.sample_stats["accepted"].mean()), 1)
    0.3
    """
    n_steps = arguments.optional_count("n_steps", n_steps)

    return run(partial(_chains, "rwmh", lambda: RandomWalk(n_steps), tune), draws, shared)


@fitting_function
def sample_hmc(
    draws: int = 1000,
    *,
    tune: int | None = _TUNE["hmc"],
    n_steps: int | None = None,
    integrator: str = "split",
    **shared: Any,
) -> Result:
    """Run Hamiltonian Monte Carlo, with the inverse of EP's covariance as the mass matrix.

    Parameters
    ----------
    {shared}
    tune : int, default 200
        Draws to discard at the start of each chain, during which the step size adapts.
    n_steps : int, optional
        Gradients in one trajectory. By default, as many as the step size needs.
    integrator : {"split", "leapfrog"}, default "split"
        "split" follows EP's Gaussian exactly, and needs far fewer gradients. "leapfrog" is the
        paper's.

    Returns
    -------
    {result}

    Warns
    -----
    ApproximationWarning
        If trajectories diverge, the chains mix poorly, or the posterior has heavy tails.

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"))
    >>> int(br.sample_hmc(model=model, random_seed=1).sample_stats["diverging"].sum())
    0
    """
    n_steps = arguments.optional_count("n_steps", n_steps)
    arguments.choice("integrator", integrator, INTEGRATORS)

    return run(
        partial(_chains, "hmc", lambda: Hamiltonian(integrator, n_steps), tune), draws, shared
    )


@fitting_function
def sample_gibbs(
    draws: int = 1000, *, tune: int | None = _TUNE["gibbs"], n_steps: int = 1, **shared: Any
) -> Result:
    """Run Gibbs sampling: Albert and Chib's for probit, and Pólya-Gamma for logit.

    It takes Gaussian, Student and flat priors, and refuses other priors and links.

    Parameters
    ----------
    {shared}
    tune : int, default 200
        Draws to discard at the start of each chain.
    n_steps : int, default 1
        Sweeps in one draw.

    Returns
    -------
    {result}

    Warns
    -----
    ApproximationWarning
        If the chains mix poorly, or the posterior has heavy tails.

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"))
    >>> br.sample_gibbs(200, model=model, random_seed=1).posterior.attrs["method"]
    'gibbs'
    """
    n_steps = arguments.count("n_steps", n_steps)

    def method(job: Job) -> Draws:
        check_gibbs(job.regression, "`br.sample()` or `br.sample_hmc()`")
        return _chains("gibbs", lambda: Gibbs(n_steps), tune, job)

    return run(method, draws, shared)
