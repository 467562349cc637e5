"""`select_variables`: the posterior over subsets of the coefficients."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from scipy import special

from pymc_binreg._compat import Result
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.errors import listed
from pymc_binreg.fitting import arguments, checks
from pymc_binreg.fitting.candidates import find_groups
from pymc_binreg.fitting.extras import Extras
from pymc_binreg.fitting.job import Job
from pymc_binreg.fitting.run import run
from pymc_binreg.fitting.shared_docs import fitting_function
from pymc_binreg.reading.refusals import refuse
from pymc_binreg.sampling.indicators.space import EXCLUDED, KEPT, SubsetSpace
from pymc_binreg.sampling.moves.gibbs import check_gibbs
from pymc_binreg.selection.enumeration import MOST_SUBSETS, enumerate_subsets
from pymc_binreg.selection.fits import Subproblems, transposed_design
from pymc_binreg.selection.gibbs import select_by_gibbs
from pymc_binreg.selection.smc import select_by_smc
from pymc_binreg.symbolic.elementwise import NotReadable
from pymc_binreg.symbolic.graph import Graph, distribution, parameters

_METHODS = {"enumerate": enumerate_subsets, "smc": select_by_smc, "gibbs": select_by_gibbs}
_MOST_SUBSETS_BY_DEFAULT = 1 << 13  # SMC estimates about this many subsets, however few there are
_PRIOR_FORMS = "one probability, one for each coefficient, or `pm.Beta.dist(alpha, beta)`"


def _check_priors(job: Job) -> None:
    prior, labels = job.regression.prior, job.parsed.labels
    if not prior.is_proper:
        flat = listed(labels[j] for j in np.flatnonzero(np.isinf(prior.scale)))
        raise refuse(
            f"Selection compares evidence, which the Flat prior of {flat} leaves arbitrary",
            "give it a proper prior",
        )
    if prior.correlated:
        joint = listed(labels[j] for block in prior.correlated for j in block.index)
        raise refuse(
            f"Selection needs independent priors, but {joint} have an MvNormal", "use `pm.Normal`"
        )
    if "inclusion" in job.user_model.model.named_vars:
        raise refuse("The model has a variable called 'inclusion', as the result has", "rename it")


def _beta_parameters(prior: Variable) -> list[float]:
    with suppress(NotReadable, ValueError):
        if prior.owner is not None and distribution(prior) == "Beta":
            values = [float(value.item()) for value in parameters(prior, Graph({}))]
            if min(values) > 0.0:
                return values
    raise ValueError(f"`prior_inclusion` must be {_PRIOR_FORMS}, with two positive numbers.")


def _probabilities(prior: Any, job: Job, is_kept: np.ndarray) -> Array:
    """Return one prior probability a coefficient."""
    if isinstance(prior, pd.Series | Mapping):
        raise TypeError(f"`prior_inclusion` must be {_PRIOR_FORMS}. Pass them as an array.")
    given, probabilities = np.asarray(prior, float), np.ones(is_kept.size)
    if given.shape not in ((), is_kept.shape, (np.count_nonzero(~is_kept),)):
        raise ValueError(
            f"`prior_inclusion` must be {_PRIOR_FORMS}. It has shape {given.shape}, and there "
            f"are {is_kept.size} coefficients, of which {is_kept.sum()} are kept."
        )
    if not np.all((given >= 0.0) & (given <= 1.0)):
        raise ValueError(f"`prior_inclusion` must lie between 0 and 1, not {prior!r}.")
    probabilities[~is_kept] = given[~is_kept] if given.shape == is_kept.shape else given
    return probabilities


def _space(
    job: Job, leader: Indices, is_kept: np.ndarray, prior: Any, max_active: int | None
) -> SubsetSpace:
    beta = _beta_parameters(prior) if isinstance(prior, Variable) else None
    probabilities = _probabilities(0.5 if beta else prior, job, is_kept)
    if (split := np.flatnonzero(probabilities != probabilities[leader])).size:
        raise ValueError(
            f"{listed(job.parsed.labels[j] for j in [leader[split[0]], split[0]])} code one "
            "predictor and enter together, so give them the same `prior_inclusion`."
        )
    is_free = (probabilities > 0.0) & (probabilities < 1.0)
    leaders = np.unique(leader[is_free])
    if leaders.size == 0:
        raise ValueError("Every coefficient is kept or ruled out: nothing is left to select.")
    fixed = np.where(probabilities == 1.0, KEPT, EXCLUDED)
    candidate_of = np.where(is_free, np.searchsorted(leaders, leader), fixed)
    sizes = np.arange(min(leaders.size, max_active or leaders.size) + 1)
    # With a Beta prior the odds are even, and the size is beta-binomial.
    by_size = (
        special.betaln(beta[0] + sizes, beta[1] + leaders.size - sizes)
        if beta
        else np.zeros(sizes.size)
    )
    return SubsetSpace(candidate_of, special.logit(probabilities[leaders]), by_size)


@fitting_function
def select_variables(
    draws: int = 1000,
    *,
    keep: Sequence[str] | str | None = None,
    prior_inclusion: Any = 0.5,
    max_active: int | None = None,
    method: str = "auto",
    **shared: Any,
) -> Result:
    """Find the probability that each coefficient belongs in the model.

    A coefficient is either exactly zero or has its prior in the model, which must be proper and
    independent of the others'. The indicator columns of a categorical predictor count as one
    candidate. More `draws` make the probabilities more precise.

    Parameters
    ----------
    {shared}
    keep : list of str, optional
        Variables, columns or single coefficients that are always in. By default the intercept,
        meaning any constant column. A list replaces the default, so name the intercept in it.
    prior_inclusion : float, array_like or unnamed Beta distribution, default 0.5
        The prior probability of being in: one for all, or one a coefficient. With
        ``pm.Beta.dist(alpha, beta)`` it is unknown, which makes the model's size beta-binomial.
    max_active : int, optional
        The most candidates that may be in, besides those kept.
    method : {"auto", "enumerate", "smc", "gibbs"}, default "auto"
        "auto" enumerates up to 8,192 subsets, and uses SMC beyond. "enumerate" refuses more than
        262,144. "gibbs" takes logit and probit with Gaussian and Student priors.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        ``posterior`` has model-averaged draws, and ``inclusion``. The group ``selection`` has
        ``inclusion_probability`` and ``inclusion_mcse``, and the twenty most probable ``subsets``
        with their ``subset_probability``. `log_evidence` gives the evidence over all subsets.

    Warns
    -----
    ApproximationWarning
        If the chains disagree, or the errors stay large.

    Examples
    --------
    >>> model = br.build_model(*br.datasets.load("pima"), link="probit", prior="gaussian")
    >>> chances = br.select_variables(model=model, random_seed=1)["selection"].inclusion_probability
    >>> chances.coef[chances > 0.5].values.tolist()
    ['Intercept', 'npreg', 'glu', 'bmi', 'ped']
    """
    arguments.choice("method", method, ["auto", *_METHODS])
    max_active = arguments.optional_count("max_active", max_active)
    if Extras(shared.get("idata_kwargs")).log_prior:
        raise TypeError(
            "`log_prior` cannot be honoured, since selection's prior has a mass at zero and so no "
            "density. Leave it out of `idata_kwargs`."
        )

    def select(job: Job) -> Draws:
        _check_priors(job)
        columns = transposed_design(job.regression)
        leader, is_kept = find_groups(job.user_model, job.parsed, columns, keep)
        space = _space(job, leader, is_kept, prior_inclusion, max_active)
        name = method
        if name == "auto":
            name = "enumerate" if space.n_subsets <= _MOST_SUBSETS_BY_DEFAULT else "smc"
        if name == "enumerate" and space.n_subsets > MOST_SUBSETS:
            raise ValueError(
                f"{space.size} candidates give more than the {MOST_SUBSETS:,} subsets that are "
                'enumerated. Use `method="smc"`, or lower `max_active`.'
            )
        if name == "gibbs":
            check_gibbs(job.regression, '`method="smc"`')
        problem = Subproblems(job.regression, space, columns)
        result = _METHODS[name](problem, job.draws, job.chains, job.rng)
        found = result.inclusion
        assert found is not None
        assert found.best_subsets is not None
        return result.doubting(
            checks.of_inclusion(found.error, result.diagnostics.get("disagreement", 0.0)),
            checks.of_evidence_over_subsets(result),
            checks.of_best_subset(
                job.regression, job.parsed.labels, np.flatnonzero(found.best_subsets[0])
            ),
        )

    return run(select, draws, shared)
