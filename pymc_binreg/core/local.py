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


class Hyper(NamedTuple):
    """θ in each lane, and what follows. Lanes are rows, but columns of the features' `scales`.

    `own_terms` are what each layer's elements enter of the log prior, less a Dirichlet's density.
    """

    theta: Array
    log_prior: Array
    scales: Array
    own_terms: list[Array]


class Locals(NamedTuple):
    """`shared` are the other coordinates of θ. `evaluate` takes one row of θ for each lane."""

    layers: Sequence[Layer]
    shared: Indices
    evaluate: Callable[[Array], Hyper]


def site_of_features(model: Multilevel) -> Indices:
    coefficient = model.features.coefficient
    return np.where(coefficient < model.size, coefficient, np.arange(coefficient.size))
