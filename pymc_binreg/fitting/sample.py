"""`sample`, the main call: exact draws and the evidence, by whichever method suits."""

from typing import Any

from pymc_binreg._compat import Result
from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE, expectation_propagation
from pymc_binreg.core.draws import Draws
from pymc_binreg.fitting import result_warnings
from pymc_binreg.fitting.multilevel import sample_exactly
from pymc_binreg.fitting.remedies import (
    SELECT_INSTEAD,
    is_too_large_a_mixture,
)
from pymc_binreg.fitting.run import Job, fitting_function, run
from pymc_binreg.reading.multilevel.model import ParsedMultilevel
from pymc_binreg.reading.refusals import refuse
from pymc_binreg.sampling.automatic import sample_automatically
from pymc_binreg.sampling.convergence import evidence_goal
from pymc_binreg.sampling.spike_and_slab import (
    MOST_COEFFICIENTS,
    has_mixture,
    sample_spike_and_slab,
)


def _sample(job: Job) -> Draws:
    regression = job.regression
    if is_too_large_a_mixture(regression):
        raise refuse(
            f"Spike-and-slab priors are sampled for up to {MOST_COEFFICIENTS} coefficients, and "
            f"this model has {regression.size}",
            f"use {SELECT_INSTEAD}",
        )
    ep = expectation_propagation(regression, tolerance=CALIBRATION_TOLERANCE)
    sampler = sample_spike_and_slab if has_mixture(regression) else sample_automatically
    return sampler(
        regression, ep, job.draws, job.chains, job.rng, evidence_goal(job.parsed.layout.size)
    )


@fitting_function
def sample(draws: int = 1000, **shared: Any) -> Result:
    """Draw from the exact posterior and estimate the evidence, by whichever method suits it.

    EP is fitted first. If its importance weights are tame, they give the draws. Otherwise split
    HMC does, with extra moves where separation leaves heavy tails or a spike-and-slab prior
    several modes, and runs until the effective sample sizes, R-hat and the evidence's error meet
    fixed standards. Hyperparameters, such as the scales of group effects, are sampled jointly with
    the coefficients.

    Parameters
    ----------
    {shared}

    Returns
    -------
    {result}

    Warns
    -----
    ApproximationWarning
        If the standards are not met within the budget.

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"))
    >>> idata = br.sample(model=model, random_seed=1)
    >>> idata.posterior["beta"].shape, round(br.log_evidence(idata).value, 1)
    ((4, 1000, 8), -256.4)
    """

    def method(job: Job, parsed: ParsedMultilevel | None = None) -> Draws:
        result = job.in_row_space(_sample) if parsed is None else sample_exactly(job, parsed)
        nuts_call = "`pm.sample()`" if job.user_model.bambi is None else "the model's own `fit()`"
        result_warnings.warn_if_short_of_standards(result, nuts_call)
        return result

    return run(method, draws, shared, method)
