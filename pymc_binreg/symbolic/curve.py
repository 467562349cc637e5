"""Curves: one scalar function applied to every element of an affine tensor."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.formula import Formula, Line, compose, compute

_STEPS = np.geomspace(1e-4, 1e4, 49)
AROUND_ZERO = np.concatenate([-_STEPS[::-1], [0.0], _STEPS])


@dataclass(frozen=True, eq=False)
class Curve:
    """`formula(base)`. `lines` lists every line that enters a non-linear step, as two numbers."""

    base: Affine
    formula: Formula
    lines: frozenset[tuple[float, float]]
    is_threshold: bool = False

    @classmethod
    def of(cls, tensor: Affine) -> "Curve":
        source, scale, shift = tensor.origin
        return cls(source, Line(scale, shift), frozenset([(scale, shift)]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    def at(self, points: Array) -> Array:
        """Return the tensor's value at each row of `points`."""
        return compute(self.formula, self.base.at(points))

    def positions(self) -> Indices:
        return self.base.positions()

    def gather(self, index: Indices) -> "Curve":
        return replace(self, base=self.base.gather(index))

    def broadcast(self, shape: tuple[int, ...]) -> "Curve":
        return replace(self, base=self.base.broadcast(shape))

    def on(self, base: Affine) -> "Curve | None":
        """Return the same tensor as a curve on another base, if it is one."""
        if self.base is base:
            return self
        if (relation := self.base.relative_to(base)) is None:
            return None
        scale, shift = relation
        lines = frozenset((a * scale, a * shift + b) for a, b in self.lines)
        return Curve(base, compose(self.formula, Line(scale, shift)), lines, self.is_threshold)

    def landmarks(self) -> Array:
        """Return points at every scale around each line's zero, where any narrow feature lies."""
        spans = [(AROUND_ZERO - shift) / scale for scale, shift in self.lines if scale != 0.0]
        points = np.unique(np.concatenate([np.zeros(1), *spans]))
        zeros = np.unique([-shift / scale for scale, shift in self.lines if scale != 0.0])
        return np.union1d(points[np.isfinite(points)], (zeros[1:] + zeros[:-1]) / 2)
