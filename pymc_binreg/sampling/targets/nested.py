"""The joint posterior in the coordinates (t, z) that make its approximation standard normal.

θ is the transport of t, and the coefficients are z unwhitened by the Gaussian at that θ. The two
are then nearly independent, so there is no funnel whether the data are weak or strong.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_binreg.approximation.multilevel.conditionals import LOG_JACOBIAN, LaneGaussians
from pymc_binreg.approximation.multilevel.nested import NestedFit
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES, lanes_to_rows
from pymc_binreg.compute.vector_math import HALF_LOG_2PI
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.multilevel_density import LaneDensity
from pymc_binreg.sampling.target import State, Target

_NUMBERS_AT_ONCE = 1 << 18


@dataclass
class GivenTheta:
    """The density of z, with one θ held in each lane. `base` has all that z does not enter."""

    density: LaneDensity
    gaussians: LaneGaussians
    base: Array

    def evaluate(self, state: State, with_gradient: bool, with_density: bool) -> None:
        self.gaussians.unwhiten(state.position, self.density.coefficients)
        found = self.density.evaluate(self.gaussians.multipliers, with_gradient, with_density)
        if with_density:
            np.add(self.base, found, out=state.log_density)
            state.log_density[self.base == -np.inf] = -np.inf
        if with_gradient:
            self.gaussians.pull_back(self.density.gradient, state.position, state.gradient)

    def take_from(self, other: "GivenTheta", chosen: np.ndarray) -> None:
        self.gaussians.take_from(other.gaussians, chosen)
        self.base = np.where(chosen, other.base, self.base)


@dataclass(frozen=True, eq=False)
class NestedTarget(Target):
    """A point is t and then z. In the model's coordinates it is θ and then the coefficients."""

    nested: NestedFit

    @property
    def model(self) -> Multilevel:
        return self.nested.joint.model

    @property
    def size(self) -> int:
        return self.split + self.model.size

    @property
    def cost(self) -> int:
        return self.model.cost + int(self.model.pattern.work)

    @property
    def split(self) -> int:
        """Where t ends and z begins."""
        return self.nested.transport.size

    def given(self, t: Array, density: LaneDensity) -> Iterator[tuple[slice, GivenTheta]]:
        """Yield rows of t by lanes, each with the log density of (t, z) over that of t's normal."""
        theta, log_jacobian = self.nested.transport(t)
        extra = np.zeros(len(t) + LANES)
        extra[: len(t)] = (
            log_jacobian + 0.5 * np.einsum("ij,ij->i", t, t) + self.size * HALF_LOG_2PI
        )
        for rows, gaussians, log_prior, _ in self.nested.joint.batches(theta):
            base = log_prior + gaussians.logs[LOG_JACOBIAN] + extra[rows.start : rows.start + LANES]
            yield rows, GivenTheta(density, gaussians, np.fmax(base, -np.inf))

    def log_proposal(self, t: Array) -> Array:
        """Return the log density that the transport gives to the θ of each row, less a constant."""
        return -0.5 * np.einsum("ij,ij->i", t, t) - self.nested.transport(t)[1]

    def weigh(self, whitened: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Keep θ and the coefficients, which would take a second factorisation to find later."""
        logs = self.log_weights(whitened, whitened[:, self.split :])
        whitened[:, : self.split] = self.nested.transport(whitened[:, : self.split])[0]
        return logs, whitened

    def log_weights(self, whitened: Array, coefficients: Array | None = None) -> Array:
        """Also fill the rows of `coefficients`, if given."""
        t, z = whitened[:, : self.split], whitened[:, self.split :]
        logs = 0.5 * np.einsum("ij,ij->i", z, z)
        state = State.zeros(z.shape[1], LANES)
        for rows, given in self.given(t, LaneDensity(self.nested.joint.model)):
            count = rows.stop - rows.start
            state.position[:, :count] = z[rows].T
            with np.errstate(invalid="ignore"):
                given.evaluate(state, False, True)
            logs[rows] += state.log_density[:count]
            if coefficients is not None:
                lanes_to_rows(given.density.coefficients, coefficients[rows])
        return logs

    def judged(self, points: Array) -> Array:
        return self.model.judged(points)

    def to_model(self, whitened: Array) -> Array:
        points = whitened.copy()
        stride = LANES * max(_NUMBERS_AT_ONCE // (LANES * points.shape[1]), 1)

        def convert(start: int) -> None:
            t, z = np.split(points[start : start + stride], [self.split], axis=1)
            t[:] = self.nested.transport(t)[0]
            self.nested.joint.unwhiten(t, z)

        workers.share(convert, range(0, len(points), stride))
        return points

    def whiten(self, points: Array) -> Array:
        theta, coefficients = np.split(points, [self.split], axis=1)
        z = self.nested.joint.whiten(theta, coefficients)
        return np.hstack([self.nested.transport.inverse(theta), z])
