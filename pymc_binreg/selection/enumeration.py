"""Every subset, with its evidence by importance sampling.

    p(γ | y) ∝ p(γ) Z(γ),

for a subset γ with the evidence Z(γ) (section 6 of the paper). The estimates are independent, so
the delta method gives the errors of the inclusion probabilities. It serves for few candidates.
"""

import numpy as np
from scipy import special

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.sampling import weights
from pymc_binreg.sampling.indicators.space import Subsets
from pymc_binreg.selection import summary
from pymc_binreg.selection.evidence import estimate
from pymc_binreg.selection.fits import Subproblems

MOST_SUBSETS = 1 << 18
_SUBSETS_PER_TASK = 256


def enumerate_subsets(
    problem: Subproblems, draws: int, chains: int, rng: np.random.Generator
) -> Draws:
    """Estimate every subset roughly, then again with effort in proportion to its probability."""
    space, total = problem.space, max(draws * chains, 4000)
    fullest = np.arange(space.size)[None] < space.most_active
    guide = problem.linear_model(estimate(problem, fullest, problem.linear_model(), rng).sites)
    blocks = list(space.every_subset(_SUBSETS_PER_TASK))

    def first_pass(block: Subsets, own: np.random.Generator) -> Array:
        found = estimate(problem, block, guide, own)
        workers.advance(len(block))
        return np.stack([found.log_evidence + space.log_prior(block), found.variance])

    workers.begin("Enumerating subsets", space.n_subsets)
    logs, variance = np.hstack(workers.share_seeded(first_pass, blocks, rng))
    subsets = np.concatenate(blocks)
    pools: dict[int, Array] = {}

    def fill_pools(wanted: Array, update: bool) -> None:
        """Give each subset at least so many draws of its coefficients, from fresh particles."""
        rows = np.flatnonzero(wanted > 0)
        picks = 2 ** np.ceil(np.log2(np.maximum(wanted[rows], 1.0))).astype(int)
        tasks: list[tuple[Indices, int]] = []
        for count in np.unique(picks).tolist():
            alike, stride = rows[picks == count], max(1, _SUBSETS_PER_TASK // count)
            tasks += [(part, count) for part in np.split(alike, range(stride, alike.size, stride))]
        results = workers.share_seeded(
            lambda task, own: estimate(problem, subsets[task[0]], guide, own, task[1]), tasks, rng
        )
        for (part, _), found in zip(tasks, results, strict=True):
            pools.update(zip(part.tolist(), found.coefficients, strict=True))
            if update:
                logs[part] = found.log_evidence + space.log_prior(subsets[part])
                variance[part] = found.variance

    expected = total * special.softmax(logs)
    fill_pools(np.where(expected > 0.5, expected, 0.0), update=True)
    chosen = rng.permutation(weights.systematic(logs, draws * chains, rng))
    counts = np.bincount(chosen, minlength=len(subsets))
    held = [len(pools.get(k, ())) for k in range(len(subsets))]
    fill_pools(np.where(counts > held, counts, 0), update=False)
    coefficients = np.empty((chosen.size, problem.regression.size))
    coefficients[np.argsort(chosen)] = np.concatenate(
        [pools[k][: counts[k]] for k in np.flatnonzero(counts).tolist()]
    )

    mass = special.softmax(logs)
    noise = mass**2 * variance
    probability, noise_within = (
        np.array([values[flags].sum() for flags in subsets.T]) for values in (mass, noise)
    )
    error = np.sqrt(
        noise_within * (1.0 - probability) ** 2
        + np.maximum(noise.sum() - noise_within, 0.0) * probability**2
    )
    best = np.argsort(-mass)[: summary.N_BEST]
    return Draws(
        "enumerate",
        coefficients.reshape(chains, draws, -1),
        None,
        Evidence(weights.log_sum(logs), float(np.sqrt(noise.sum()))),
        diagnostics={"subsets": len(subsets)},
        inclusion=summary.inclusion(
            space,
            subsets[chosen].reshape(chains, draws, -1),
            np.minimum(probability, 1.0),
            error,
            (subsets[best], mass[best]),
        ),
    )
