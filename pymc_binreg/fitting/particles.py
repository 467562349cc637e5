"""The exact methods that weight particles."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pymc_binreg._compat import Result
from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE
from pymc_binreg.compute import memory
from pymc_binreg.core.draws import Draws
from pymc_binreg.fitting import arguments
from pymc_binreg.fitting.job import Job
from pymc_binreg.fitting.run import run
from pymc_binreg.fitting.shared_docs import fitting_function
from pymc_binreg.sampling.diagnostics.checks import of_mixing
from pymc_binreg.sampling.importance import importance_sampling
from pymc_binreg.sampling.moves.hamiltonian import Hamiltonian
from pymc_binreg.sampling.moves.random_walk import RandomWalk
from pymc_binreg.sampling.smc import sequential_monte_carlo
from pymc_binreg.sampling.targets.regression import RegressionTarget

_CALIBRATIONS = ("ep", "laplace")
_FEWEST_PARTICLES_A_CHAIN = 8


def _on_target(
    job: Job, name: str, calibration: str, sample: Callable[[RegressionTarget], Draws]
) -> Draws:
    by_laplace = arguments.choice("calibration", calibration, _CALIBRATIONS) == "laplace"
    return job.on_target(name, sample, CALIBRATION_TOLERANCE / 10, by_laplace)


def _particles(given: int | None, job: Job, default: int) -> int:
    least = _FEWEST_PARTICLES_A_CHAIN * job.chains
    return arguments.optional_count("particles", given, least) or max(default, least)


def run_importance(job: Job, particles: int | None, qmc: bool, calibration: str) -> Draws:
    arguments.flag("qmc", qmc)
    count = _particles(particles, job, 1 << max((4 * job.draws * job.chains - 1).bit_length(), 14))

    def weigh(target: RegressionTarget) -> Draws:
        weighted = importance_sampling(target, job.draws, job.chains, job.rng, count, qmc)
        return weighted.draws.doubting(weighted.doubt)

    return _on_target(job, "Importance sampling", calibration, weigh)


@fitting_function
def sample_importance(
    draws: int = 1000,
    *,
    particles: int | None = None,
    qmc: bool = True,
    calibration: str = "ep",
    **shared: Any,
) -> Result:
    """Weight draws from a Gaussian approximation, and resample them.

    The efficiency factor and Pareto k are in ``posterior.attrs``. The weights degenerate beyond a
    few dozen coefficients, unless there are very many rows.

    Parameters
    ----------
    {shared}
    particles : int, optional
        The total over all chains. By default the power of two from four times the draws, and
        at least 16,384.
    qmc : bool, default True
        Use scrambled Sobol' points. The evidence's error then comes from at least eight
        independent scramblings.
    calibration : {"ep", "laplace"}, default "ep"
        The Gaussian that the particles are drawn from.

    Returns
    -------
    {result}

    Warns
    -----
    ApproximationWarning
        If the weights are too uneven, or the posterior has heavy tails.

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"))
    >>> idata = br.sample_importance(model=model, random_seed=1)
    >>> round(idata.posterior.attrs["efficiency_factor"], 2)
    0.98
    """
    return run(
        partial(run_importance, particles=particles, qmc=qmc, calibration=calibration),
        draws,
        shared,
    )


@fitting_function
def sample_smc(
    draws: int = 1000,
    *,
    particles: int | None = None,
    move: str = "hmc",
    threshold: float = 0.5,
    calibration: str = "ep",
    **shared: Any,
) -> Result:
    """Temper particles from a Gaussian approximation to the posterior.

    Each chain is an independent run. If one importance step is efficient enough, that is all.

    Parameters
    ----------
    {shared}
    particles : int, optional
        The total over all chains. By default one a draw, and at least 4000.
    move : {"hmc", "rwmh"}, default "hmc"
        Split HMC, or the paper's random walk with the particles' own covariance.
    threshold : float, default 0.5
        The efficiency factor that each rise in temperature keeps. Higher means more stages.
    calibration : {"ep", "laplace"}, default "ep"
        The Gaussian that the particles are drawn from.

    Returns
    -------
    {result}

    Warns
    -----
    ApproximationWarning
        If the particles collapse, or the posterior has heavy tails.

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"))
    >>> br.sample_smc(model=model, random_seed=1).posterior.attrs["temperatures"].tolist()
    [0.0, 1.0]
    """
    arguments.choice("move", move, ("hmc", "rwmh"))
    threshold = arguments.fraction("threshold", threshold)

    new_move, moves = (Hamiltonian, 3) if move == "hmc" else (partial(RandomWalk, None, True), 1)

    def method(job: Job) -> Draws:
        count = _particles(particles, job, max(job.draws * job.chains, 4000))

        def temper(target: RegressionTarget) -> Draws:
            memory.require(
                12 * count * target.size, f"{count:,} particles", "Ask for fewer `particles`."
            )
            sizes = job.draws, job.chains, job.rng, count
            return sequential_monte_carlo(target, new_move, *sizes, threshold, moves)

        result = _on_target(job, "SMC", calibration, temper)
        return result.doubting(of_mixing(result), remedy="Raise `particles`, or use `br.sample()`.")

    return run(method, draws, shared)
