"""The posterior of θ and the partly centred coefficients, whitened by one Gaussian."""

import threading
from dataclasses import dataclass

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.gaussian import WideGaussian
from pymc_binreg.core.joint_density import JointDensity, JointWorkspace
from pymc_binreg.sampling.target import Evaluator, SmoothTarget, State


class Workspaces(threading.local):
    """Each thread's own, kept because making one touches megabytes. A pickle leaves them out."""

    def __init__(self, density: JointDensity) -> None:
        self.density, self.own = density, JointWorkspace(density)

    def __reduce__(self) -> tuple[type, tuple[JointDensity]]:
        return Workspaces, (self.density,)


@dataclass(frozen=True, eq=False)
class JointTarget(SmoothTarget):
    """A point is θ and then the partly centred coefficients, less the mean and over the root."""

    workspaces: Workspaces
    gaussian: WideGaussian

    @property
    def density(self) -> JointDensity:
        return self.workspaces.density

    @property
    def size(self) -> int:
        return self.gaussian.size

    @property
    def cost(self) -> int:
        return self.density.model.cost

    def evaluator(self, count: int) -> tuple[Evaluator, int]:
        return self, LANES

    def evaluate(self, state: State, with_gradient: bool, with_density: bool) -> None:
        position = np.ascontiguousarray(self.gaussian.unwhiten(state.position.T).T)
        gradient = np.zeros(position.shape) if with_gradient else None
        logs = self.workspaces.own.evaluate(position, gradient, with_density)
        if with_density:
            state.log_density[:] = logs - self.gaussian.log_peak
        if gradient is not None:
            np.add(self.gaussian.pull_back(gradient.T).T, state.position, out=state.gradient)

    def log_weights(self, whitened: Array) -> Array:
        state, logs = State.zeros(self.size, LANES), np.empty(len(whitened))
        for first in range(0, len(whitened), LANES):
            some = whitened[first : first + LANES]
            state.position[:, : len(some)] = some.T
            self.evaluate(state, False, True)
            logs[first : first + LANES] = state.log_weights[: len(some)]
            workers.advance()
        return logs

    def to_model(self, whitened: Array) -> Array:
        return self.density.rescaled(self.gaussian.unwhiten(whitened), -0.5)

    def whiten(self, points: Array) -> Array:
        return self.gaussian.whiten(self.density.rescaled(points, 0.5))

    def judged(self, points: Array) -> Array:
        return self.density.model.judged(points)
