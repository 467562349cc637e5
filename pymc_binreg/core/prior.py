"""The joint prior: a Gaussian part, and terms for the coefficients with any other prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.vector_math import HALF_LOG_2PI
from pymc_binreg.core.design import DenseDesign, Design, Selection
from pymc_binreg.core.precision import DiagonalPlusRows, Precision
from pymc_binreg.core.priors import Family, Normal
from pymc_binreg.core.terms import Terms


def standard_normal_terms(design: Design, centre: Array, weight: float = 1.0) -> Terms:
    """Return the terms of `-weight * |design @ (coefficients - centre)|² / 2`."""
    weights = np.full(design.shape[0], weight)
    return Terms(Normal(), design, -design.predict(centre), np.zeros(weights.size), weights)


@dataclass(frozen=True)
class Independent:
    """Coefficients whose priors are independent and of one family."""

    family: Family
    index: Indices
    parameter: Array


@dataclass(frozen=True)
class Correlated:
    """Coefficients with a joint Gaussian prior, which `whitener` maps to standard normals."""

    index: Indices
    whitener: Array


@dataclass(frozen=True)
class Prior:
    """A prior over all coefficients.

    Each has a `centre` and a `scale`. It is flat if the scale is infinite, and otherwise normal
    unless it is listed in `independent` or `correlated`.
    """

    centre: Array
    scale: Array
    independent: Sequence[Independent] = ()
    correlated: Sequence[Correlated] = ()

    @property
    def size(self) -> int:
        return self.centre.size

    @property
    def has_kinks(self) -> bool:
        return any(hasattr(part.family, "rounded") for part in self.independent)

    @property
    def is_proper(self) -> bool:
        return bool(np.isfinite(self.scale).all())

    @cached_property
    def normal_precision(self) -> Array:
        """The precision of each coefficient with an independent normal prior, zero for others."""
        precision = self.scale**-2.0
        for index in [part.index for part in self.independent] + [c.index for c in self.correlated]:
            precision[index] = 0.0
        return precision

    @cached_property
    def terms(self) -> tuple[Terms, ...]:
        """The non-Gaussian part."""
        return tuple(
            Terms(
                part.family,
                Selection(part.index, 1.0 / self.scale[part.index], self.size),
                -self.centre[part.index] / self.scale[part.index],
                part.parameter,
                np.ones(part.index.size),
            )
            for part in self.independent
        )

    @cached_property
    def log_constant(self) -> float:
        """What normalises the prior. A flat density counts as one."""
        normal = self.normal_precision[self.normal_precision > 0]
        total = np.sum(0.5 * np.log(normal) - HALF_LOG_2PI)
        for block in self.correlated:
            total += np.sum(np.log(np.diag(block.whitener)) - HALF_LOG_2PI)
        for part in self.independent:
            total += np.sum(
                part.family.log_normaliser(part.parameter) - np.log(self.scale[part.index])
            )
        return float(total)

    def gaussian_precision(self) -> Precision:
        """Return the precision matrix of the Gaussian part."""
        if not self.correlated:
            return DiagonalPlusRows(self.normal_precision)
        precision = np.diag(self.normal_precision)
        for block in self.correlated:
            precision[np.ix_(block.index, block.index)] = block.whitener.T @ block.whitener
        return precision

    @cached_property
    def gaussian_terms(self) -> tuple[Terms, ...]:
        """The Gaussian part as terms, for algorithms that treat all factors alike."""
        index = np.flatnonzero(self.normal_precision)
        designs: list[Design] = [Selection(index, 1.0 / self.scale[index], self.size)]
        if self.correlated:
            rows = [
                Selection(c.index, np.ones(c.index.size), self.size).pull_back(c.whitener)
                for c in self.correlated
            ]
            designs = [DenseDesign(np.vstack([designs[0].dense(), *rows]))]
        return tuple(standard_normal_terms(d, self.centre) for d in designs if d.shape[0])

    def gaussian_gradient(self, points: Array) -> Array:
        """Return the gradient of the Gaussian part's log density."""
        shortfall = self.centre - points
        gradients = shortfall * self.normal_precision
        for block in self.correlated:
            whitened = shortfall[..., block.index] @ block.whitener.T
            gradients[..., block.index] = whitened @ block.whitener
        return gradients

    def gaussian_part(self, points: Array) -> tuple[Array, Array]:
        """Return the Gaussian part's log density, with `log_constant` added, and its gradient."""
        gradients = self.gaussian_gradient(points)
        return self.log_constant - 0.5 * np.vecdot(self.centre - points, gradients), gradients
