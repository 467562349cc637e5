"""Curves: one scalar function applied to every element of an affine tensor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_binreg.bridge.affine import Affine
from pymc_binreg.core.jit import Array, Indices

_STEPS = np.geomspace(1e-4, 1e4, 49)
AROUND_ZERO = np.concatenate([-_STEPS[::-1], [0.0], _STEPS])


@dataclass(frozen=True, eq=False)
class Line:
    """The function `scale * u + shift`."""

    scale: float
    shift: float


@dataclass(frozen=True, eq=False)
class Apply:
    """An elementwise function of other formulas and of numbers."""

    function: Callable[..., Array]
    arguments: Sequence["Formula | float"]


@dataclass(frozen=True, eq=False)
class Compose:
    """A formula of a line."""

    outer: "Formula"
    inner: Line


Formula = Line | Apply | Compose


def _compute(formula: Formula | float, u: Array, known: dict[int, Array]) -> Array | float:
    if isinstance(formula, Line):
        return formula.scale * u + formula.shift
    if isinstance(formula, Compose):
        return _compute(formula.outer, formula.inner.scale * u + formula.inner.shift, {})
    if isinstance(formula, Apply):
        if id(formula) not in known:
            arguments = [_compute(argument, u, known) for argument in formula.arguments]
            known[id(formula)] = formula.function(*arguments)
        return known[id(formula)]
    return formula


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

    def __call__(self, u: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(_compute(self.formula, u, {}))

    def at(self, points: Array) -> Array:
        """Return the tensor's value at each row of `points`."""
        return self(self.base.at(points))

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
        return Curve(base, Compose(self.formula, Line(scale, shift)), lines, self.is_threshold)

    def landmarks(self) -> Array:
        """Return points at every scale around each line's zero, where any narrow feature lies."""
        spans = [(AROUND_ZERO - shift) / scale for scale, shift in self.lines if scale != 0.0]
        return np.unique(np.concatenate([np.zeros(1), *spans]))
