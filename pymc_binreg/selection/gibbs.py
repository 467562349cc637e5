"""The Gibbs sampler of Holmes and Held (2006).

Given the latent variables the model is linear, so the subset is updated with the coefficients
integrated out, and the coefficients are then drawn given the subset.
"""

import math
from functools import partial
from itertools import islice

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.links import Probit
from pymc_binreg.sampling.indicators.linear import LinearModel
from pymc_binreg.sampling.indicators.space import Subsets
from pymc_binreg.sampling.moves.gibbs import draw_sites
from pymc_binreg.selection import summary
from pymc_binreg.selection.evidence import estimate
from pymc_binreg.selection.fits import Subproblems
from pymc_binreg.selection.overall_evidence import overall_evidence

# Tuning constants were found by trial, unless a reason or a source is given.
_MOST_SWEEPS_PER_DRAW, _DESIGN_ENTRIES_PER_DRAW = 100, 1_200_000  # the budget is the lesser


def _prior_precision(
    problem: Subproblems, subsets: Subsets, points: Array, rng: np.random.Generator
) -> Array:
    """Draw the Student priors' precisions. A coefficient that is out has only its prior."""
    prior = problem.regression.prior
    precision = np.tile(prior.scale**-2.0, (len(points), 1))
    for terms, part in zip(prior.terms, prior.independent, strict=True):
        is_in = problem.space.per_coefficient(subsets)[:, part.index]
        standardised = np.where(
            is_in, terms.predictor(points), rng.standard_t(part.parameter, is_in.shape)
        )
        precision[:, part.index] *= draw_sites(terms, standardised, rng).precision
    return precision


def _sweeps(problem: Subproblems, count: int, rng: np.random.Generator) -> summary.Run:
    """Run so many chains from the prior."""
    blocks, model = problem.regression.likelihood, None
    subsets = problem.space.draw(count, rng)
    points = estimate(problem, subsets, problem.linear_model(), rng).coefficients[:, 0]
    while True:
        precision = _prior_precision(problem, subsets, points, rng)
        sites = [draw_sites(terms, terms.predictor(points), rng) for terms in blocks]
        if model is None or not all(isinstance(terms.factor, Probit) for terms in blocks):
            model = LinearModel.of_sites(
                problem.columns, blocks, sites, precision, problem.regression.prior.centre
            )
        else:  # probit's latent variables all have variance one, so the Gram matrix never changes
            row_gradients = problem.weight * (np.hstack([s.shift for s in sites]) - problem.offset)
            model = model._replace(shift=row_gradients @ problem.columns.T, precision=precision)
        subsets, points = model.sweep(problem.space, subsets, rng)
        yield subsets, points


def select_by_gibbs(
    problem: Subproblems, draws: int, chains: int, rng: np.random.Generator
) -> Draws:
    """Run until the inclusion probabilities are precise or the budget ends."""
    runs = chains * math.ceil(4 / chains)
    # Several chains share the interpreter's overhead, where a sweep itself is cheap.
    count = int(np.clip(200_000 // problem.columns.size, 1, 32))
    least = math.ceil(max(draws * chains, 4000) / (runs * count))
    burn_in = int(np.clip(problem.space.size**2 // 4, 100, 3000))
    workers.begin("Warming up", runs * burn_in)
    started = [_sweeps(problem, count, own) for own in rng.spawn(runs)]

    def warm_up(run: summary.Run) -> None:
        for _ in islice(run, burn_in):
            workers.advance(1)

    workers.share(warm_up, started)
    most = least * int(
        np.clip(_DESIGN_ENTRIES_PER_DRAW // problem.columns.size, 4, _MOST_SWEEPS_PER_DRAW)
    )
    return summary.sample_until_precise(
        "gibbs",
        problem.space,
        started,
        least,
        most,
        draws,
        chains,
        partial(overall_evidence, problem, rng=rng),
    )
