"""`Locals`: the hyperparameters of a `Multilevel` that each belong to one coefficient.

A *site* is a coefficient with all its features, or one feature without a coefficient, as a bounded
slope is. It has the number of its first feature.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.multilevel import Multilevel

NO_SITE = -1


class Layer(NamedTuple):
    """A variable whose elements share no term of the log prior and no site.

    So one evaluation serves a proposal for each of them. A Dirichlet variable has a
    `concentration`, and one element more than it has `coordinates` in θ.
    """

    coordinates: Indices
    sites: Indices
    concentration: Array | None = None


class Locals(NamedTuple):
    """`shared` are the other coordinates of θ.

    `evaluate` takes rows of θ. For each it gives the log prior, the multipliers, and for each layer
    the terms of the log prior that its elements enter, apart from a Dirichlet's own density.
    """

    layers: Sequence[Layer]
    shared: Indices
    evaluate: Callable[[Array], list[Array]]


def site_of_features(model: Multilevel) -> Indices:
    coefficient = model.features.coefficient
    return np.where(coefficient < model.size, coefficient, np.arange(coefficient.size))
