"""`sample`, the main call: exact draws and the evidence, by whichever method suits."""

from typing import Any

from pymc_binreg._compat import Result
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.errors import UntraceableError
from pymc_binreg.fitting.job import Job
from pymc_binreg.fitting.nuts import decline_if_slow, sample_by_nuts
from pymc_binreg.fitting.run import run
from pymc_binreg.fitting.shared_docs import fitting_function
from pymc_binreg.sampling.driver import evidence_goal
from pymc_binreg.sampling.routes.table import sample_exactly


def _sample(job: Job) -> Draws:
    goal = evidence_goal(job.parsed.layout.size)
    result = sample_exactly(job.parsed.posterior, job.draws, job.chains, job.rng, goal)
    return result.doubting(remedy="Ask for more `draws`, or use priors with lighter tails.")


@fitting_function
def sample(draws: int = 1000, **shared: Any) -> Result:
    """Draw from the exact posterior and estimate the evidence, by whichever method suits it.

    Where the model has a linear predictor, EP is fitted first. If its importance weights are even,
    they give the draws. Otherwise split HMC does, with extra moves where separation leaves heavy
    tails or a spike-and-slab prior several modes. It runs until the effective sample sizes, R-hat
    and the evidence's error meet fixed criteria. The model may have any continuous priors and any
    other terms, beside a binary, ordinal or categorical outcome.

    A model that cannot be evaluated in batches is sampled by NUTS, which is nutpie's if that is
    installed, and its evidence is bridged to the draws. A logged line says why. Only then are
    ``tune``, ``target_accept`` and ``initvals`` used.

    Parameters
    ----------
    {shared}

    Returns
    -------
    {result}

    Warns
    -----
    ApproximationWarning
        If the criteria are not met within the budget, or if NUTS diverges or mixes poorly.

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"))
    >>> idata = br.sample(model=model, random_seed=1)
    >>> idata.posterior["beta"].shape, round(br.log_evidence(idata).value, 1)
    ((4, 1000, 8), -256.4)
    """
    try:
        return run(_sample, draws, shared, takes_hyperparameters=True, check=decline_if_slow)
    except UntraceableError as refusal:
        return sample_by_nuts(refusal, draws, shared)
