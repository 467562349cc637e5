"""Gaussians at every θ from one factorisation, for large crossed factors.

Their factor has a dense block that is too costly to redo for each θ. But so many levels pin their
scales down, and a scale then matters mostly to its own effects' pivots. So only the pivots follow
θ, and the mean takes one Newton step. Samplers stay exact under any such map.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_binreg.approximation.fit import Sites
from pymc_binreg.approximation.multilevel.conditionals import (
    Entries,
    LaneGaussians,
    assemble,
    quadratic_form,
)
from pymc_binreg.compute import sparse_cholesky
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.sparse_design import SparseGaussian


class SharedFactorConditionals:
    """`gaussian` is that of these sites at the θ that has these `multipliers`."""

    def __init__(
        self,
        model: Multilevel,
        sites: Sequence[Sites],
        gaussian: SparseGaussian,
        multipliers: Array,
    ) -> None:
        self._model, self._gaussian = model, gaussian
        coefficient, multiplier = model.features
        gram, self._linear = quadratic_form(model, sites)
        self._gram, gram, count = gram.tocsr(), gram.tocoo(), coefficient.size
        self._fold = sparse.csr_array((np.ones(count), (coefficient, np.arange(count))))[:-1]
        left, right = multiplier[gram.row], multiplier[gram.col]
        # What a multiplier scales is taken for the data's share of the diagonal.
        own = (coefficient[gram.row] == coefficient[gram.col]) & (left + right > 0)
        own &= coefficient[gram.row] < model.size
        self._scaled = Entries(coefficient[gram.row[own]], left[own], right[own], gram.data[own])
        self._scaled_here = self._diagonal(np.tile(multipliers[:, None], LANES))[:, :1]
        self._prior = self._gram.diagonal()[: model.size, None]
        self._pivots = gaussian.scales[:, None] ** -2.0
        self._missed_variance = gaussian.sd[:, None] ** 2 - 1.0 / self._pivots

    def _diagonal(self, multipliers: Array) -> Array:
        diagonal = np.empty((self._model.size, LANES))
        assemble(self._scaled, multipliers, diagonal)
        return np.maximum(diagonal, 1e-200)

    @np.errstate(all="ignore")
    def __call__(self, multipliers: Array, spare: LaneGaussians | None = None) -> LaneGaussians:
        gaussian, (coefficient, multiplier) = self._gaussian, self._model.features
        stretch = np.sqrt(self._diagonal(multipliers) / self._scaled_here)
        change = self._prior * (stretch**-2.0 - 1.0)
        scales = np.maximum(self._pivots + change, 1e-12 * self._pivots) ** -0.5
        solving = gaussian.pattern, gaussian.cholesky, scales

        def at(mean: Array) -> tuple[Array, Array]:
            """Return the sites' log value, and its gradient in the features."""
            values = np.vstack([mean / stretch, np.ones(LANES)])
            features = values[coefficient] * multipliers[multiplier]
            gradients = self._linear[:, None] - self._gram @ features
            return 0.5 * np.einsum(
                "sw,sw->w", features, gradients + self._linear[:, None]
            ), gradients

        gradients = at(mean := np.tile(gaussian.mean[:, None], LANES))[1]
        step = self._fold @ (gradients * multipliers[multiplier]) / stretch
        sparse_cholesky.times_root_transposed(*solving, step)
        sparse_cholesky.over_root(*solving, mean)
        # The rise that the step predicts can be far too large where a scale is near zero.
        sparse_cholesky.times_root(*solving, moved := mean + step)

        log_volume = np.log(scales / stretch).sum(axis=0)
        # The pivots give conditional variances, and the evidence's gradient needs the marginal
        # ones.
        missed = np.sum(self._missed_variance * change * self._pivots * scales**2, axis=0)
        log_mass = at(moved)[0] - 0.5 * missed + log_volume
        logs, width = np.stack([log_mass, log_volume]), np.ones(mean.shape)
        return LaneGaussians(
            gaussian.pattern,
            multipliers,
            gaussian.cholesky,
            scales,
            mean + step,
            width,
            logs,
            1.0 / stretch,
        )
