"""Where each free variable lies in the vector of coefficients."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.reading.coordinates import element_labels
from pymc_binreg.reading.labeller import Labeller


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

    def positions(self, name: str) -> Indices:
        """Return where a variable's elements lie, in its shape."""
        return np.arange(self.size)[self.slices[name]].reshape(self.shapes[name])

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
        labeller = Labeller(model)
        return [
            label
            for name, shape in self.shapes.items()
            for label in element_labels(name, labeller.axes_of(name, shape))
        ]
