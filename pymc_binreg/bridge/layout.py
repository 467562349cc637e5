"""Where each free variable lies in the vector of coefficients."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pymc as pm

from pymc_binreg.core.jit import Array


def element_labels(model: pm.Model, name: str, shape: tuple[int, ...]) -> list[str]:
    """Name a variable's elements as ArviZ does: `beta[age]`, or `beta[3]` without coordinates."""
    if not shape:
        return [name]
    dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
    axes = []
    for dim, length in zip(dims, shape, strict=True):
        coords = model.coords.get(dim)
        axes.append(coords if coords is not None and len(coords) == length else range(length))
    return [f"{name}[{', '.join(map(str, position))}]" for position in product(*axes)]


@dataclass(frozen=True)
class Layout:
    """The variables' shapes, in the order of the model's free variables."""

    shapes: Mapping[str, tuple[int, ...]]

    @cached_property
    def slices(self) -> dict[str, slice]:
        stops = np.cumsum([math.prod(shape) for shape in self.shapes.values()]).tolist()
        return dict(zip(self.shapes, map(slice, [0, *stops], stops), strict=False))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes.values())

    def split(self, coefficients: Array) -> dict[str, Array]:
        """Cut the last axis into the variables."""
        batch = coefficients.shape[:-1]
        return {
            name: coefficients[..., self.slices[name]].reshape(batch + shape)
            for name, shape in self.shapes.items()
        }

    def join(self, values: Mapping[str, Array], batch: tuple[int, ...] = ()) -> Array:
        """Undo `split`."""
        pieces = [np.reshape(values[name], (*batch, -1)) for name in self.shapes]
        return np.concatenate(pieces, axis=-1, dtype=float)

    def labels(self, model: pm.Model) -> list[str]:
        """Name every coefficient."""
        return [
            label
            for name, shape in self.shapes.items()
            for label in element_labels(model, name, shape)
        ]
