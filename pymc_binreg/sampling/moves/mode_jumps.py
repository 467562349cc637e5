"""Jumps between the modes that spike-and-slab priors make, which HMC cannot cross.

Given which component each coefficient is in, the prior is normal, and EP's sites give a Gaussian
for that choice. A chain keeps its whitened coordinates while the choice changes, so it lands in
the bulk of the new mode. Between such jumps it makes split-HMC moves within its mode.

The new choice comes from a walk on a linear model of the sites, and a second test corrects for
that model's error: delayed acceptance (Christen and Fox, 2005).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_binreg.approximation.fit import Fit
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.vector_math import HALF_LOG_2PI
from pymc_binreg.core.precision import as_matrix
from pymc_binreg.core.priors import SpikeAndSlab
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling.history import Statistics
from pymc_binreg.sampling.indicators.linear import LinearModel
from pymc_binreg.sampling.indicators.small_matrices import (
    add_diagonal,
    covariance_roots,
    times_covariance,
)
from pymc_binreg.sampling.indicators.space import Subsets, SubsetSpace
from pymc_binreg.sampling.moves.chains import Chains, ModelMove
from pymc_binreg.sampling.moves.hamiltonian import Hamiltonian
from pymc_binreg.sampling.moves.step_size import StepSize
from pymc_binreg.sampling.target import Evaluator, SmoothTarget, State
from pymc_binreg.sampling.targets.regression import RegressionTarget


@dataclass(frozen=True)
class Modes(SmoothTarget):
    """A different mode for each chain: its normal priors, and the Gaussian that approximates it."""

    rest: Regression
    centre: Array
    precision: Array
    log_constant: Array
    mean: Array
    roots: Array

    @property
    def size(self) -> int:
        return self.rest.size

    @property
    def cost(self) -> int:
        return (self.rest.n_rows + self.size) * self.size

    def to_model(self, whitened: Array) -> Array:
        return self.mean + (whitened[:, None] @ self.roots)[:, 0]

    def whiten(self, points: Array) -> Array:
        return np.linalg.solve(self.roots.mT, (points - self.mean)[..., None])[..., 0]

    def log_weights(self, whitened: Array) -> Array:
        """Return them for the mode and the coefficients jointly."""
        points, volume = self.to_model(whitened), np.log(np.einsum("wii->wi", self.roots)).sum(1)
        squares = np.sum(self.precision * (points - self.centre) ** 2 - whitened**2, axis=1)
        constant = self.log_constant + volume + self.size * HALF_LOG_2PI
        return self.rest.log_density(points) + constant - 0.5 * squares

    def evaluator(self, count: int) -> tuple[Evaluator, int]:
        return self, count

    def evaluate(self, state: State, with_gradient: bool, with_density: bool) -> None:
        whitened = state.position.T
        if with_density:
            state.log_density[:] = self.log_weights(whitened) - 0.5 * np.vecdot(whitened, whitened)
        if with_gradient:
            points = self.to_model(whitened)
            gradients = self.rest.gradient(points) - self.precision * (points - self.centre)
            state.gradient[:] = ((self.roots @ gradients[..., None])[..., 0] + whitened).T


class Mixture:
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
        self.log_peaks = np.log(np.stack([1.0 - weight, weight]) / self.sds) - HALF_LOG_2PI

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
        scaled = spikes.roots[0] @ precision[:, index]
        gram = precision[np.ix_(index, index)] - scaled.T @ scaled
        shift = (self.stand_in.gradient - precision @ spikes.mean[0])[index]
        extra = np.maximum(self.sds[1] ** 2 - self.sds[0] ** 2, 1e-6 * self.sds[1] ** 2)
        self.screen = LinearModel(gram, True, shift, 1.0 / extra, self.means[1] - self.means[0])
        self.space = SubsetSpace(
            np.arange(index.size), special.logit(weight), np.zeros(index.size + 1)
        )

    def modes(self, flags: Subsets) -> Modes:
        centre, precision = np.zeros((2, len(flags), self.rest.size))
        centre[:, self.index] = np.where(flags, self.means[1], self.means[0])
        precision[:, self.index] = np.where(flags, self.sds[1], self.sds[0]) ** -2.0
        roots = covariance_roots(
            add_diagonal(np.tile(self.stand_in_precision, (len(flags), 1, 1)), precision)
        )
        mean = times_covariance(roots, self.stand_in.gradient + precision * centre)
        constant = np.where(flags, self.log_peaks[1], self.log_peaks[0]).sum(axis=1)
        return Modes(self.rest, centre, precision, constant, mean, roots)

    def draw_flags(self, points: Array, rng: np.random.Generator) -> Subsets:
        gaps = (points[:, None, self.index] - self.means) / self.sds
        spike, slab = np.moveaxis(self.log_peaks - 0.5 * gaps**2, 1, 0)
        return rng.logistic(size=slab.shape) < slab - spike


class ModeJumps(ModelMove[RegressionTarget]):
    """Split HMC within each chain's mode, and then a jump to another."""

    def __init__(self, mixture: Mixture) -> None:
        self.mixture, self.within, count = mixture, Hamiltonian(), mixture.index.size
        self.flips = StepSize(2.0 * count, 0.5, 2.0, 12.0 * count)

    def adapt(self, statistics: Statistics) -> None:
        self.within.adapt(statistics)
        self.flips.update(self._taken)

    def step(self, chains: Chains[RegressionTarget], points: Array) -> tuple[Array, Statistics]:
        mixture, space, rng = self.mixture, self.mixture.space, chains.rng
        here = mixture.modes(flags := mixture.draw_flags(points, rng))
        moved = self.within.run(inner := Chains(here, self.within, here.whiten(points), rng), 1)

        # An odd or even number of flips at random, or a flag with even odds would never change.
        n_flips = int(self.flips.value) + int(rng.integers(2))
        proposed, before, after = mixture.screen.walk(space, flags, n_flips, rng)
        there, whitened = mixture.modes(proposed), inner.points
        rise = there.log_weights(whitened) - inner.log_weights()
        expected = after - before + space.log_prior(proposed) - space.log_prior(flags)
        self._taken = rise - expected > -rng.standard_exponential(len(points))
        points = np.where(self._taken[:, None], there.to_model(whitened), here.to_model(whitened))
        return points, {name: values[:, 0] for name, values in moved.statistics.items()}
