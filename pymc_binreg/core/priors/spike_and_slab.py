"""The spike-and-slab prior: a mixture of a narrow normal and a wide one."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.vector_math import HALF_LOG_2PI
from pymc_binreg.core.factor import Derivatives
from pymc_binreg.core.links.logit import log_sigmoid


class SpikeAndSlab(NamedTuple):
    """A spike N(0, spike_sd²), and with probability `slab_weight` a slab N(slab_mean, 1)."""

    slab_weight: float
    slab_mean: float
    spike_sd: float

    @property
    def name(self) -> str:
        return "NormalMixture"

    @property
    def mean(self) -> float:
        """The other families are symmetric about zero."""
        return self.slab_weight * self.slab_mean

    @property
    def flattest_cavity(self) -> float:
        """A narrow spike leaves the marginal far more precise than its cavity."""
        return 1e-12

    def derivatives(self, x: float, parameter: float) -> Derivatives:
        precision, gap = 1.0 / self.spike_sd**2, x - self.slab_mean
        slab = math.log(self.slab_weight) - 0.5 * gap * gap
        spike = math.log((1.0 - self.slab_weight) / self.spike_sd) - 0.5 * precision * x * x
        log_share, in_spike, variance = log_sigmoid(slab - spike)
        value = slab - log_share if slab > spike else spike - (log_share - (slab - spike))
        contrast = precision * x - gap
        curvature = 1.0 + in_spike * (precision - 1.0) - variance * contrast * contrast
        return value, -gap - in_spike * contrast, curvature

    def log_normaliser(self, parameter: Array) -> Array:
        return np.full(parameter.shape, -HALF_LOG_2PI)

    def _components(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """Return each component's log mass under a normal cavity, its gradient and curvature."""
        shape = (2,) + (1,) * mean.ndim
        gaps = np.reshape([0.0, self.slab_mean], shape) - mean
        precisions = 1.0 / (variance + np.reshape([self.spike_sd**2, 1.0], shape))
        weights = np.reshape([1.0 - self.slab_weight, self.slab_weight], shape)
        logs = np.log(weights) + 0.5 * (np.log(precisions) - precisions * gaps**2)
        return logs, gaps * precisions, precisions

    def slab_probability(self, mean: Array, variance: Array | float = 0.0) -> Array:
        """Return the slab's share, at a point or under a cavity."""
        logs = self._components(mean, np.asarray(variance))[0]
        return special.expit(logs[1] - logs[0])

    def tilted_moments(self, mean: Array, variance: Array) -> Array:
        """Return the fields of `Tilted`, which a mixture of normals has in closed form."""
        logs, gradients, precisions = self._components(mean, variance)
        shares = special.softmax(logs, axis=0)
        gradient = np.sum(shares * gradients, axis=0)
        curvature = np.sum(shares * (precisions - (gradients - gradient) ** 2), axis=0)
        # In units of the cavity's deviation, so that a cavity of no width gives no skew.
        own = np.array([[self.spike_sd**2], [1.0]]) * precisions
        gaps = np.sqrt(variance) * (gradients - gradient)
        second = np.sum(shares * (own + gaps**2), axis=0)
        third = np.sum(shares * gaps * (3.0 * own + gaps**2), axis=0)
        fourth = np.sum(shares * (3.0 * own**2 + 6.0 * own * gaps**2 + gaps**4), axis=0)
        log_mass = np.logaddexp(*logs)
        return np.stack(
            [log_mass, gradient, curvature, third / second**1.5, fourth / second**2 - 3.0]
        )
