"""`Target`: a posterior in coordinates where it is nearly standard normal.

An approximation to the posterior gives a map from *whitened* coordinates z to the model's own. All
samplers work on z, and are exact under any such map, since its Jacobian is counted. With p the
density of z, not normalised, the importance weight is

    w(z) = p(z) / N(z; 0, I),

whose mean under the normal is the evidence. The better the approximation, the more nearly constant
w is, and so the quicker every method here.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.compute.simd import aligned_zeros
from pymc_binreg.core.whitened import Workspace


class State(NamedTuple):
    """A batch of points, with one column for each.

    `gradient` is that of log w. `log_density` is log w - |z|²/2, which keeps its digits far out.
    """

    position: Array
    gradient: Array
    log_density: Array

    @classmethod
    def zeros(cls, size: int, width: int) -> "State":
        rows = aligned_zeros(2 * size + 1, width)
        return cls(rows[:size], rows[size:-1], rows[-1])

    @property
    def log_weights(self) -> Array:
        return self.log_density + 0.5 * np.einsum("jw,jw->w", self.position, self.position)


class Evaluator(Protocol):
    """What one thread needs to evaluate a target."""

    def evaluate(self, state: State, with_gradient: bool, with_density: bool) -> None:
        """Bring the wanted parts of the state up to date with its position."""


class Target(Protocol):
    """Points are rows."""

    @property
    def size(self) -> int:
        """The number of coordinates."""

    @property
    def cost(self) -> int:
        """About how many multiplications one evaluation takes."""

    def log_weights(self, whitened: Array) -> Array:
        """Return log w."""

    def weigh(self, whitened: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the logs of unbiased estimates of w, and the points in the model's coordinates."""
        return self.log_weights(whitened), self.to_model(whitened)

    def to_model(self, whitened: Array) -> Array:
        """Return the points in the model's own coordinates."""

    def whiten(self, points: Array) -> Array:
        """Undo `to_model`."""

    def judged(self, points: Array) -> Array:
        """Return the quantities whose mixing matters, at points in the model's coordinates."""
        return points


class SmoothTarget(Target, Protocol):
    """A target with a gradient in all its coordinates."""

    def evaluator(self, count: int) -> tuple[Evaluator | Workspace, int]:
        """Return an evaluator for `count` points, and how many of them it takes at once."""


def pilot_run(target: Target, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return standard normal points, and their log weights."""
    whitened = standard_normal(rng, count, target.size)
    return whitened, target.log_weights(whitened)
