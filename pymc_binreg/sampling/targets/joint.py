"""The posterior of θ and the partly centred coefficients, whitened by one Gaussian."""

import threading
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, lean_kernel, run, use_widest_vectors
from pymc_binreg.compute.simd import (
    LANES,
    aligned_zeros,
    multiply,
    multiply_transposed,
    pack,
    padded,
)
from pymc_binreg.compute.simd_values import load, store
from pymc_binreg.core.gaussian import WideGaussian
from pymc_binreg.core.joint_density import JointDensity, JointWorkspace
from pymc_binreg.sampling.target import Evaluator, SmoothTarget, State


class Workspaces(threading.local):
    """Each thread's own, kept because making one touches megabytes. A pickle leaves them out."""

    def __init__(self, density: JointDensity) -> None:
        self.density, work = density, JointWorkspace(density)
        size = density.model.n_hyperparameters + density.model.size
        self.scratch, self.log_density = aligned_zeros(3, padded(size), LANES), work.log_density
        position, gradient, _ = self.scratch[:, :size]
        self.routine = cache(lambda a, b: work.routine(position, gradient if a else None, b))

    def __reduce__(self) -> tuple[type, tuple[JointDensity]]:
        return Workspaces, (self.density,)


class _Root(NamedTuple):
    """A `WideGaussian` for kernels. `axes` is packed, and `stretches` is the widths less one."""

    mean: Array
    scales: Array
    axes: Array
    stretches: Array
    log_peak: float


@lean_kernel
def _find_stretch(root: _Root, vectors: Array, along: Array, out: Array) -> None:
    use_widest_vectors()
    multiply(root.axes, vectors, along)
    for k in range(root.stretches.size):
        store(along, k, root.stretches[k] * load(along, k))
    multiply_transposed(root.axes, along, out)


@lean_kernel
def _unwhiten(root: _Root, whitened: Array, scratch: Array) -> None:
    use_widest_vectors()
    out = scratch[0]
    _find_stretch(root, whitened, scratch[2], out)
    for j in range(len(whitened)):
        store(out, j, root.mean[j] + root.scales[j] * (load(whitened, j) + load(out, j)))


@lean_kernel
def _pull_back(root: _Root, whitened: Array, scratch: Array, out: Array) -> None:
    """Whiten the gradient, and take off a standard normal's."""
    use_widest_vectors()
    stretch, gradient = scratch[0], scratch[1][: len(out)]
    for j in range(len(out)):
        store(gradient, j, root.scales[j] * load(gradient, j))
    _find_stretch(root, gradient, scratch[2], stretch)
    for j in range(len(out)):
        store(out, j, load(gradient, j) + load(stretch, j) + load(whitened, j))


@dataclass(frozen=True, eq=False)
class JointTarget(SmoothTarget):
    """A point is θ and then the partly centred coefficients, less the mean and over the root."""

    workspaces: Workspaces
    gaussian: WideGaussian
    path: list[Array] | None = None  # gets each position that is evaluated, before whitening

    @property
    def density(self) -> JointDensity:
        return self.workspaces.density

    @property
    def size(self) -> int:
        return self.gaussian.size

    @property
    def cost(self) -> int:
        return self.density.model.cost

    @cached_property
    def _root(self) -> _Root:
        own = self.gaussian
        return _Root(own.mean, own.scales, pack(own.axes, float), own.widths - 1.0, own.log_peak)

    def evaluator(self, count: int) -> tuple[Evaluator, int]:
        return self, LANES

    def evaluate(self, state: State, with_gradient: bool, with_density: bool) -> None:
        root, own = self._root, self.workspaces
        _unwhiten(root, state.position, own.scratch)
        if self.path is not None:
            self.path.append(own.scratch[0, : self.size].copy())
        run(own.routine(with_gradient, with_density))
        if with_gradient:
            _pull_back(root, state.position, own.scratch, state.gradient)
        if with_density:
            logs = own.log_density - root.log_peak
            state.log_density[:] = np.where(np.isfinite(logs), logs, -np.inf)

    @np.errstate(all="ignore")
    def log_weights(self, whitened: Array) -> Array:
        state, logs = State.zeros(self.size, LANES), np.empty(len(whitened))
        for first in range(0, len(whitened), LANES):
            some = whitened[first : first + LANES]
            state.position[:, : len(some)] = some.T
            self.evaluate(state, False, True)
            logs[first : first + LANES] = state.log_density[: len(some)]
            workers.advance()
        return logs + 0.5 * np.einsum("ij,ij->i", whitened, whitened)

    def to_model(self, whitened: Array) -> Array:
        return self.density.to_model(self.gaussian.unwhiten(whitened))

    def whiten(self, points: Array) -> Array:
        return self.gaussian.whiten(self.density.from_model(points))

    def judged(self, points: Array) -> Array:
        return self.density.model.judged(points)
