"""Exact draws under spike-and-slab priors, whose modes HMC cannot cross.

Given which component each coefficient is in, the prior is normal, and EP's sites give a Gaussian
for that choice. A walker keeps its standard coordinates while the choice changes, so it lands in
the bulk of the new mode. Between such jumps it makes split-HMC moves within its mode.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_binreg.approximation.ep import cavities
from pymc_binreg.approximation.fit import Fit
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.vector_math import HALF_LOG_2PI
from pymc_binreg.core.draws import Draws, Evidence, Inclusion
from pymc_binreg.core.precision import as_matrix
from pymc_binreg.core.priors import SpikeAndSlab
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling.convergence import WALKERS, Recipe, run_walkers
from pymc_binreg.sampling.diagnostics.mixing import effective_size
from pymc_binreg.sampling.evidence.bridge import bridge_halves
from pymc_binreg.sampling.history import History, Statistics
from pymc_binreg.sampling.indicators.linear import LinearModel
from pymc_binreg.sampling.indicators.proposal import NestedLogistic
from pymc_binreg.sampling.indicators.small_matrices import (
    add_diagonal,
    covariance_roots,
    times_covariance,
)
from pymc_binreg.sampling.indicators.space import Subsets, SubsetSpace
from pymc_binreg.sampling.moves.hamiltonian import Hamiltonian
from pymc_binreg.sampling.moves.move import Move
from pymc_binreg.sampling.moves.walkers import Walkers
from pymc_binreg.sampling.target import Target

MOST_COEFFICIENTS = 400  # each walker factors a matrix of this size in every move
_WARM_UP = 60
_ENTRIES_AT_ONCE = 1 << 20


def has_mixture(regression: Regression) -> bool:
    return any(isinstance(part.family, SpikeAndSlab) for part in regression.prior.independent)


def slab_probabilities(regression: Regression, draws: Array) -> Inclusion:
    """Average the slab's share over draws. A coefficient with another prior counts as in."""
    prior, shares = regression.prior, np.ones(draws.shape)
    for part in prior.independent:
        if isinstance(part.family, SpikeAndSlab):
            standard = (draws[..., part.index] - prior.centre[part.index]) / prior.scale[part.index]
            shares[..., part.index] = part.family.slab_probability(standard)
    error = shares.std(axis=(0, 1)) / np.sqrt(effective_size(shares))
    return Inclusion(shares.mean(axis=(0, 1)), error)


def slab_probabilities_of_ep(regression: Regression, ep: Fit) -> Inclusion:
    """Return the slab's share of each tilted distribution, which has no Monte Carlo error."""
    shares, first = np.ones(regression.size), len(regression.likelihood)
    for part, terms, sites in zip(
        regression.prior.independent, regression.prior.terms, ep.sites[first:], strict=True
    ):
        if isinstance(part.family, SpikeAndSlab):
            mean, variance = (
                terms.predictor(ep.gaussian.mean),
                terms.design.variances(ep.gaussian),
            )
            shares[part.index] = part.family.slab_probability(
                *cavities(terms, sites, mean, variance)[:2]
            )
    return Inclusion(shares, np.full(shares.size, np.nan))


@dataclass(frozen=True)
class _Modes:
    """One mode a walker: its normal priors, and the Gaussian that approximates it.

    It stands in for both the regression and the Gaussian of a `Target`, row by row.
    """

    rest: Regression
    centre: Array
    precision: Array
    log_constant: Array
    mean: Array
    roots: Array

    def log_density(self, points: Array) -> Array:
        squares = np.sum(self.precision * (points - self.centre) ** 2, axis=1)
        return self.rest.log_density(points) + self.log_constant - 0.5 * squares

    def gradient(self, points: Array) -> Array:
        return self.rest.gradient(points) - self.precision * (points - self.centre)

    def log_density_and_gradient(self, points: Array) -> tuple[Array, Array]:
        return self.log_density(points), self.gradient(points)

    def colour(self, standard: Array) -> Array:
        return self.mean + (standard[:, None] @ self.roots)[:, 0]

    def whiten(self, points: Array) -> Array:
        return np.linalg.solve(self.roots.mT, (points - self.mean)[..., None])[..., 0]

    def pull_back(self, gradients: Array) -> Array:
        return (self.roots @ gradients[..., None])[..., 0]

    def log_joint(self, standard: Array) -> Array:
        """Return the joint log density of the mode and of these standard coordinates."""
        volume = np.log(np.einsum("wii->wi", self.roots)).sum(axis=1)
        return self.log_density(self.colour(standard)) + volume


class _Mixture:
    """The mixtures' components, and the rest of the posterior with its Gaussian stand-in."""

    def __init__(self, regression: Regression, ep: Fit) -> None:
        prior, size = regression.prior, regression.size
        mixtures = [
            (p.index, p.family) for p in prior.independent if isinstance(p.family, SpikeAndSlab)
        ]
        self.index = index = np.concatenate([members for members, _ in mixtures])
        weight, slab_mean, spike_sd = np.vstack([np.tile(f, (i.size, 1)) for i, f in mixtures]).T
        centre, scale = prior.centre[index], prior.scale[index]
        self.means = np.stack([centre, centre + scale * slab_mean])
        self.sds = np.stack([scale * spike_sd, scale])
        self.log_heights = np.log(np.stack([1.0 - weight, weight]) / self.sds) - HALF_LOG_2PI

        flat = prior.scale.copy()
        flat[index] = np.inf
        others = [part for part in prior.independent if not isinstance(part.family, SpikeAndSlab)]
        self.rest = replace(regression, prior=replace(prior, scale=flat, independent=others))
        sites = [
            block.without_negatives(terms.predictor(ep.gaussian.mean))
            for terms, block in zip(regression.terms, ep.sites, strict=True)
            if not isinstance(terms.factor, SpikeAndSlab)
        ]
        self.stand_in = self.rest.expand(
            np.zeros(size), lambda t, s: (None, s.expansion(t, t.offset)), sites
        )[1]
        self.stand_in_precision = as_matrix(self.stand_in.precision)

        # A slab is its spike plus a wider term. With the spikes integrated out, choosing
        # components is choosing which of those terms are in a linear model.
        spikes, precision = self.modes(np.zeros((1, index.size), bool)), self.stand_in_precision
        spread = spikes.roots[0] @ precision[:, index]
        gram = precision[np.ix_(index, index)] - spread.T @ spread
        shift = (self.stand_in.gradient - precision @ spikes.mean[0])[index]
        extra = np.maximum(self.sds[1] ** 2 - self.sds[0] ** 2, 1e-6 * self.sds[1] ** 2)
        self.screen = LinearModel(gram, True, shift, 1.0 / extra, self.means[1] - self.means[0])
        self.space = SubsetSpace(
            np.arange(index.size), special.logit(weight), np.zeros(index.size + 1)
        )

    def modes(self, flags: Subsets) -> _Modes:
        centre, precision = np.zeros((2, len(flags), self.rest.size))
        centre[:, self.index] = np.where(flags, self.means[1], self.means[0])
        precision[:, self.index] = np.where(flags, self.sds[1], self.sds[0]) ** -2.0
        roots = covariance_roots(
            add_diagonal(np.tile(self.stand_in_precision, (len(flags), 1, 1)), precision)
        )
        mean = times_covariance(roots, self.stand_in.gradient + precision * centre)
        constant = np.where(flags, self.log_heights[1], self.log_heights[0]).sum(axis=1)
        return _Modes(self.rest, centre, precision, constant, mean, roots)

    def draw_flags(self, points: Array, rng: np.random.Generator) -> Subsets:
        gaps = (points[:, None, self.index] - self.means) / self.sds
        spike, slab = np.moveaxis(self.log_heights - 0.5 * gaps**2, 1, 0)
        return rng.logistic(size=slab.shape) < slab - spike


class _Jumps(Move):
    """Split HMC within each walker's mode, then a jump to another."""

    def __init__(self, mixture: _Mixture) -> None:
        self.mixture, self.within = mixture, Hamiltonian()
        self.reach = 2.0 * mixture.index.size

    def __call__(
        self, target: Target, points: Array, rng: np.random.Generator, tuning: bool
    ) -> tuple[Array, Statistics]:
        mixture, space = self.mixture, self.mixture.space
        flags = mixture.draw_flags(points, rng)
        here = mixture.modes(flags)
        points, statistics = self.within(Target(here, here), points, rng, tuning)  # type: ignore[arg-type]

        # An odd or even number of flips at random, or a flag with even odds would never change.
        n_moves = int(self.reach) + int(rng.integers(2))
        proposed, before, after = mixture.screen.walk(space, flags, n_moves, rng)
        there, standard = mixture.modes(proposed), here.whiten(points)
        rise = there.log_joint(standard) - here.log_joint(standard)
        expected = after - before + space.log_prior(proposed) - space.log_prior(flags)
        taken = rise - expected > -rng.standard_exponential(len(points))
        if tuning:
            self.reach = float(np.clip(self.reach * np.exp(taken.mean() - 0.5), 2, 12 * space.size))
        return np.where(taken[:, None], there.colour(standard), points), statistics


def sample_spike_and_slab(
    regression: Regression, ep: Fit, draws: int, chains: int, rng: np.random.Generator, goal: float
) -> Draws:
    """Return exact draws and the evidence."""
    mixture, target = _Mixture(regression, ep), Target(regression, ep.gaussian)
    size, space = regression.size, mixture.space

    def start(own: np.random.Generator) -> Walkers:
        flags = mixture.screen.walk(space, space.draw(WALKERS, own), 20 * space.size, own)[0]
        walkers = Walkers(_Jumps(mixture), mixture.modes(flags).mean, own)
        walkers.tune(target, _WARM_UP)
        return walkers

    def log_ratios(
        fitted_to: Array, chains: Array, own: np.random.Generator
    ) -> tuple[Array, Array]:
        """Compare with a nested logistic law over modes, times each mode's Gaussian."""
        law, points = (
            NestedLogistic.fit(mixture.draw_flags(fitted_to, own)),
            chains.reshape(-1, size),
        )

        def log_ratio(flags: Subsets, points: Array | None) -> Array:
            modes = mixture.modes(flags)
            standard = (
                own.standard_normal((len(flags), size)) if points is None else modes.whiten(points)
            )
            normal = -0.5 * np.sum(standard**2, axis=1) - size * HALF_LOG_2PI
            workers.advance()
            return modes.log_joint(standard) - normal - law.log_mass(flags)

        blocks = np.array_split(
            points, min(len(points), 1 + points.size * size // _ENTRIES_AT_ONCE)
        )
        at_posterior = np.concatenate(
            [log_ratio(mixture.draw_flags(block, own), block) for block in blocks]
        )
        at_proposal = np.concatenate(
            [log_ratio(law.draw(len(block), own), None) for block in blocks]
        )
        return at_posterior.reshape(chains.shape[:2]), at_proposal

    def evidence(chains: History, own: np.random.Generator) -> Evidence:
        return bridge_halves(log_ratios, chains.points, own)

    return run_walkers(target, Recipe(start, evidence), draws, chains, rng, goal)
