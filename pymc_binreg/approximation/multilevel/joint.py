"""An approximation to the joint posterior: a density for θ, and a Gaussian given each θ.

    q(θ, β) = q(θ) N(β; m(θ), Q(θ)⁻¹).

m and Q come from the sites of one fit (`conditionals.py`). `Drift` corrects them, and q(θ), by
interpolating between fits at a few other values of θ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_binreg.approximation.fit import Fit, Sites
from pymc_binreg.approximation.laplace import laplace
from pymc_binreg.approximation.multilevel.conditionals import (
    LOG_JACOBIAN,
    LOG_MASS,
    Conditionals,
    ExactConditionals,
    LaneGaussians,
)
from pymc_binreg.approximation.multilevel.shared_factor import SharedFactorConditionals
from pymc_binreg.approximation.multilevel.transport import Transport
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd import LANES, lanes_to_rows
from pymc_binreg.compute.simd_values import add_to, load, store, zero_for
from pymc_binreg.compute.vector_math import exp
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.factor import evaluate
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.prior import Prior
from pymc_binreg.core.priors import Normal
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.sparse_design import SparseGaussian

# Tuning constants were found by trial, unless a reason or a source is given.

# A factorisation for each θ is given up once it takes more multiplications than both of these.
_MOST_WORK, _MOST_WORK_PER_ROW = 1e7, 300
_HOLD = 0.6  # the share of a normal's precision that `lasting_sites` keeps
# Under a prior so much wider, a row that is pinned down keeps this share of its site's precision.
_WIDENING, _LEAST_SHARE, _LOOSE_TOLERANCE = 100.0, 0.1, 0.03
_MULTIPLIERS_AT_ONCE = 1 << 19
PROBE = 1.3  # how far out the approximation is fitted again, in θ's whitened coordinates
_LARGE_DRIFT = 3.0  # a squared distance that a probe's Gaussian is moved by
_REACH = 4.5  # in those coordinates, where the drift stops


class Drift(NamedTuple):
    """How the fit changes as its sites follow θ, from probes at these `places` on a map's axes.

    The first column of `centres`, `log_widths` and `residuals` is for the map's origin. The rest
    are the changes at the probes, by place and then by axis, and are interpolated linearly. On each
    axis the log mass changes by a parabola through the first two places, and by `residuals`.
    """

    probe_map: Transport
    places: Array
    centres: Array
    log_widths: Array
    linear: Array
    quadratic: Array
    residuals: Array

    def at(self, theta: Array) -> tuple[Array, Array]:
        """Return the weight of each column, and the change in the log mass, for each row."""
        place = np.clip(self.probe_map.inverse(theta).T, -_REACH, _REACH)
        knots = np.append(self.places, 0.0)
        order = np.argsort(knots)
        cell = np.clip(knots[order].searchsorted(place), 1, self.places.size)
        low, high = order[cell - 1], order[cell]
        share, each = (place - knots[low]) / (knots[high] - knots[low]), np.arange(self.places.size)
        hats = (each[:, None, None] == low) * (1.0 - share) + (each[:, None, None] == high) * share
        shares = np.vstack([np.ones(len(theta)), hats.reshape(-1, len(theta))])
        parabola = self.linear @ (place / PROBE) + self.quadratic @ (place / PROBE) ** 2
        return shares, parabola + self.residuals @ shares


class Batch(NamedTuple):
    """Some rows of θ, which fill the first lanes. The vectors have one entry per lane."""

    rows: slice
    gaussians: LaneGaussians
    log_prior: Array
    drift_in_log_mass: Array


def lasting_sites(regression: Regression, fit: Fit) -> list[Sites]:
    """Return the fit's sites, made safe to use at other values of θ.

    Where a scale shrinks, a prior's site stands alone, and must hold its coefficient in as the
    prior does. Far in a tail it has no curvature, so it gets some of a normal's with that gradient.
    """
    lasting = []
    for k, (terms, sites) in enumerate(zip(regression.terms, fit.sites, strict=True)):
        mean, least = terms.predictor(fit.gaussian.mean), np.zeros(())
        if k >= len(regression.likelihood):
            typical = np.sqrt(mean**2 + terms.design.variances(fit.gaussian))
            least = -_HOLD * evaluate(terms.factor, typical, terms.parameter)[1] / typical
        lasting.append(sites.without_negatives(mean, least))
    return lasting


def is_quick_to_factorise(model: Multilevel) -> bool:
    n_rows = sum(terms.size for terms in model.likelihood)
    return model.pattern.work <= max(_MOST_WORK, _MOST_WORK_PER_ROW * n_rows)


def gaussian_of_sites(regression: Regression, sites: list[Sites]) -> Gaussian | None:
    point = np.zeros(regression.size)
    _, total = regression.expand(point, lambda t, own: (None, own.expansion(t, t.offset)), sites)
    return total.gaussian(point)


@dataclass(frozen=True)
class JointApproximation:
    """It is made from `fit`, which approximates `regression`, the model at `anchor`."""

    model: Multilevel
    anchor: Array
    regression: Regression
    fit: Fit
    sites: list[Sites]
    conditionals: Conditionals
    drift: Drift | None = None

    @classmethod
    def around(
        cls, model: Multilevel, anchor: Array, regression: Regression, fit: Fit
    ) -> "JointApproximation":
        sites = lasting_sites(regression, fit)
        conditionals: Conditionals
        if model.is_linked or is_quick_to_factorise(model):  # no one factor serves a map
            conditionals = ExactConditionals(model, sites)
        else:
            gaussian = gaussian_of_sites(regression, sites) or fit.gaussian
            assert isinstance(gaussian, SparseGaussian)
            multipliers = model.evaluate_hyperprior(anchor[None])[1][:, 0]
            conditionals = SharedFactorConditionals(model, sites, gaussian, multipliers)
        return cls(model, anchor, regression, fit, sites, conditionals)

    @cached_property
    def drifts_far(self) -> bool:
        """Whether the posterior's shape changes much with θ, as where groups are all successes."""
        return self.drift is not None and bool(
            np.max(np.sum(self.drift.centres**2 + 2.0 * self.drift.log_widths**2, axis=0)[1:])
            > _LARGE_DRIFT
        )

    @cached_property
    def partly_centred(self) -> "JointApproximation":
        """Return Gaussians that hold only the predictors which the data pin down at any scale.

        As a scale grows, a group with both outcomes keeps its predictor, while one with a single
        outcome follows its prior. The sites of a fit under a far wider prior tell the two apart.
        """
        if not isinstance(self.conditionals, ExactConditionals):  # too large to factorise again
            return replace(self, drift=None)
        regression, prior = self.regression, self.regression.prior
        likelihood = [
            replace(t, weight=t.weight / _WIDENING**2) if isinstance(t.factor, Normal) else t
            for t in regression.likelihood
        ]
        wide = Regression(likelihood, Prior(prior.centre, _WIDENING * prior.scale))
        try:
            fit = laplace(wide, self.fit.gaussian.mean, _LOOSE_TOLERANCE)
        except UnsupportedModelError:  # so wide that it is lost in rounding
            return replace(self, drift=None)
        sites = list(self.sites)
        for k, (usual, found) in enumerate(zip(sites, fit.sites, strict=False)):
            is_pinned = found.precision > _LEAST_SHARE * usual.precision
            sites[k] = Sites(is_pinned * usual.precision, is_pinned * usual.shift)
        return replace(self, conditionals=ExactConditionals(self.model, sites), drift=None)

    def batches(self, theta: Array) -> Iterator[Batch]:
        """Yield the Gaussians at these rows. Each batch may overwrite the one before."""
        gaussians = None
        count = int(self.model.features.multiplier.max()) + 1
        stride = LANES * max(_MULTIPLIERS_AT_ONCE // (LANES * count), 1)
        for start in range(0, len(theta), stride):
            some = theta[start : start + stride]
            some = np.concatenate([some, np.tile(self.anchor, (-len(some) % LANES, 1))])
            with np.errstate(all="ignore"):
                log_prior, multipliers = self.model.evaluate_hyperprior(some)
                shares, corrections = (
                    self.drift.at(some) if self.drift else (some, np.zeros(len(some)))
                )
            for first in range(0, len(some), LANES):
                lanes = slice(first, first + LANES)
                gaussians = self.conditionals(multipliers[:, lanes].copy(), gaussians)
                if (drift := self.drift) is not None:
                    _follow(gaussians, drift.centres, drift.log_widths, shares[:, lanes].copy())
                rows = slice(start + first, min(start + first + LANES, len(theta)))
                yield Batch(rows, gaussians, log_prior[lanes], corrections[lanes])
                workers.advance()

    def log_marginal(self, theta: Array) -> Array:
        """Return the log density of each row, up to a constant."""
        logs = np.empty(len(theta))
        for rows, gaussians, log_prior, correction in self.batches(theta):
            logs[rows] = (log_prior + gaussians.logs[LOG_MASS] + correction)[
                : rows.stop - rows.start
            ]
        return np.where(np.isfinite(logs), logs, -np.inf)

    def is_lost(self, theta: Array) -> np.ndarray:
        """Flag the rows that the prior allows, but where rounding leaves no Gaussian."""
        flags = [
            (b.log_prior > -np.inf) & np.isnan(b.gaussians.logs[LOG_JACOBIAN])
            for b in self.batches(theta)
        ]
        return np.concatenate(flags)[: len(theta)]

    def unwhiten(self, theta: Array, whitened: Array) -> None:
        """Turn rows of standard normals into coefficients at these θ, in place."""
        lanes = np.zeros((self.model.size, LANES))
        for rows, gaussians, *_ in self.batches(theta):
            used = lanes[:, : rows.stop - rows.start]
            used[:] = whitened[rows].T
            gaussians.unwhiten(lanes, lanes)
            lanes_to_rows(lanes, whitened[rows])
            lanes[:] = 0.0

    def whiten(self, theta: Array, coefficients: Array) -> Array:
        """Undo `unwhiten`."""
        whitened, lanes = np.empty(coefficients.shape), np.zeros((self.model.size, LANES))
        for rows, gaussians, *_ in self.batches(theta):
            lanes[:, : rows.stop - rows.start] = coefficients[rows].T
            lanes_to_rows(gaussians.whiten(lanes), whitened[rows])
        return whitened

    def carried(self, points: Array, theta: Array) -> tuple[Array, Array]:
        """Move rows of θ and coefficients to another θ, keeping their places in the Gaussians.

        Return the new rows, and the log Jacobians.
        """
        split, moved = theta.shape[1], np.empty(points.shape)
        moved[:, :split], log_jacobians = theta, np.empty(len(points))
        lanes = np.zeros((self.model.size, LANES))
        for old, new in zip(self.batches(points[:, :split]), self.batches(theta), strict=True):
            count = old.rows.stop - old.rows.start
            lanes[:, :count] = points[old.rows, split:].T
            new.gaussians.unwhiten(whitened := old.gaussians.whiten(lanes), whitened)
            moved[old.rows, split:] = whitened.T[:count]
            log_jacobians[old.rows] = (
                new.gaussians.logs[LOG_JACOBIAN] - old.gaussians.logs[LOG_JACOBIAN]
            )[:count]
        return moved, log_jacobians

    def following(
        self, probe_map: Transport, places: Array, theta: Array, fits: list[Fit]
    ) -> "JointApproximation":
        """Return it with the drift that these fits show: at the anchor, and then at the probes."""
        centres = self.whiten(theta, np.array([fit.gaussian.mean for fit in fits])).T.copy()
        log_widths = np.empty(centres.shape)
        for rows, gaussians, *_ in self.batches(theta):
            scales = gaussians.scales * (1.0 if gaussians.shrink is None else gaussians.shrink)
            log_widths[:, rows] = -np.log(scales[:, : rows.stop - rows.start])
        for column, fit in zip(log_widths.T, fits, strict=True):
            assert isinstance(fit.gaussian, SparseGaussian)
            column += np.log(fit.gaussian.scales)
        corrections = np.array([fit.log_evidence for fit in fits]) - self.log_marginal(theta)
        is_usable = np.isfinite(corrections) & [fit.converged for fit in fits]
        is_usable &= np.isfinite(centres + log_widths).all(axis=0)
        for changes in (centres, log_widths, corrections[None]):
            changes[:, 1:] = np.where(is_usable[1:], changes[:, 1:] - changes[:, :1], 0.0)
        by_place = corrections[1:].reshape(places.size, -1)
        linear, quadratic = (by_place[0] - by_place[1]) / 2.0, (by_place[0] + by_place[1]) / 2.0
        parabolas = np.outer(places / PROBE, linear) + np.outer((places / PROBE) ** 2, quadratic)
        residuals = np.append(0.0, by_place - parabolas) * is_usable
        drift = Drift(probe_map, places, centres, log_widths, linear, quadratic, residuals)
        return replace(self, drift=drift)


@lean_kernel
def _follow(gaussians: LaneGaussians, centres: Array, log_widths: Array, shares: Array) -> None:
    use_widest_vectors()
    width = gaussians.width
    for j in range(np.uintp(len(width))):
        shift, log_width = zero_for(shares), zero_for(shares)
        for k in range(len(shares)):
            shift += centres[j, k] * load(shares, k)
            log_width += log_widths[j, k] * load(shares, k)
        add_to(gaussians.centre, j, shift)
        add_to(gaussians.logs, LOG_JACOBIAN, log_width)
        store(width, j, log_width)
        for w in range(LANES):
            width[j, w] = exp(width[j, w])
