"""The Gibbs sampler of Holmes and Held (2006).

Given the latent variables the model is linear, so the subset is updated with the coefficients
integrated out, and the coefficients are then drawn given the subset.
"""

import math
from functools import partial

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.links import Probit
from pymc_binreg.sampling.indicators.linear import LinearModel
from pymc_binreg.sampling.moves.gibbs import draw_sites
from pymc_binreg.selection import summary
from pymc_binreg.selection.evidence import estimate
from pymc_binreg.selection.fits import Subproblems
from pymc_binreg.selection.overall_evidence import overall_evidence

# Tuning constants were found by trial, unless a reason or a source is given.
_MOST_SWEEPS_PER_DRAW, _DESIGN_ENTRIES_PER_DRAW = 100, 1_200_000  # the budget is the lesser


class _Chains:
    def __init__(
        self, problem: Subproblems, count: int, burn_in: int, rng: np.random.Generator
    ) -> None:
        self.problem, self.space, self.rng = problem, problem.space, rng
        self.subsets = self.space.draw(count, rng)
        self.points = estimate(problem, self.subsets, problem.linear_model(), rng).coefficients[
            :, 0
        ]
        self.record = summary.Record(self.space)
        self._model: LinearModel | None = None
        for _ in range(burn_in):
            self._sweep()

    def _prior_precision(self) -> Array:
        """Draw the Student priors' precisions. A coefficient that is out has only its prior."""
        prior = self.problem.regression.prior
        precision = np.tile(prior.scale**-2.0, (len(self.points), 1))
        for terms, part in zip(prior.terms, prior.independent, strict=True):
            is_in = self.space.per_coefficient(self.subsets)[:, part.index]
            standardised = np.where(
                is_in,
                terms.predictor(self.points),
                self.rng.standard_t(part.parameter, is_in.shape),
            )
            precision[:, part.index] *= draw_sites(terms, standardised, self.rng).precision
        return precision

    def _sweep(self) -> None:
        regression, columns = self.problem.regression, self.problem.columns
        blocks, precision = regression.likelihood, self._prior_precision()
        sites = [draw_sites(terms, terms.predictor(self.points), self.rng) for terms in blocks]
        if self._model is None or not all(isinstance(terms.factor, Probit) for terms in blocks):
            self._model = LinearModel.of_sites(
                columns, blocks, sites, precision, regression.prior.centre
            )
        else:  # probit's latent variables all have variance one, so the Gram matrix never changes
            row_gradients = [
                t.weight * (s.shift - t.offset) for t, s in zip(blocks, sites, strict=True)
            ]
            self._model = self._model._replace(
                shift=np.hstack(row_gradients) @ columns.T, precision=precision
            )
        self.subsets, self.points = self._model.sweep(self.space, self.subsets, self.rng)
        workers.advance(1)

    def sample(self, sweeps: int) -> summary.Record:
        for _ in range(sweeps):
            self._sweep()
            self.record.add(self.subsets, self.points)
        return self.record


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
    started = workers.share(lambda own: _Chains(problem, count, burn_in, own), rng.spawn(runs))
    most = least * int(
        np.clip(_DESIGN_ENTRIES_PER_DRAW // problem.columns.size, 4, _MOST_SWEEPS_PER_DRAW)
    )
    samplers = [batch.sample for batch in started]
    return summary.sample_until_precise(
        "gibbs", samplers, least, most, draws, chains, partial(overall_evidence, problem, rng=rng)
    )
