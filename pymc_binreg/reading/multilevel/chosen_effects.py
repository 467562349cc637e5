"""Which effects new rows get: their levels' own, fresh ones, or the effects' centre.

A choice is written into the rows' index, as numbers beyond any level. The low bits keep the row's
own level, whose data may still be needed, and the high ones tell fresh effects apart.
"""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_binreg.compute.jit import Indices
from pymc_binreg.core.errors import listed

_FIRST, _STRIDE = 1 << 62, 1 << 31
NO_LEVEL = _STRIDE - 1  # for a row whose level is not given
_MOST_APART = 1 << 10  # rows, whose fresh effects take 33 MB in 4,000 draws
_CHOICES = "fitted", "new", "zero"
# How to rewrite the indices of factors, by their symbols in a graph.
ChosenIndices = Mapping[Variable, Callable[[Indices], Indices]]


class ChosenEffects(NamedTuple):
    """`effects` is the user's argument, and `are_joint` says whether rows are seen together."""

    effects: str | Mapping[str, str] = "fitted"
    are_joint: bool = False

    def by_factor(self, factors: Collection[str]) -> dict[str, str]:
        """Return the choices other than "fitted"."""
        chosen = self.effects
        for choice in chosen.values() if isinstance(chosen, Mapping) else [chosen]:
            if not isinstance(choice, str) or choice not in _CHOICES:
                raise ValueError(
                    f"`effects` must be one of {listed(_CHOICES)}, or a dict of those by factor, "
                    f"not {choice!r}."
                )
        if not isinstance(chosen, Mapping):
            chosen = {} if chosen == "fitted" else dict.fromkeys(factors or [chosen], chosen)
        require_factors("effects", chosen, factors)
        return {name: choice for name, choice in chosen.items() if choice != "fitted"}

    def index_for(self, choice: str, levels: Indices) -> Indices:
        """Return the index that gives rows of these levels this choice."""
        # A summary of one row is the same whether or not others share its fresh effect.
        are_apart = self.are_joint or levels.size <= _MOST_APART
        copies = (1 + np.arange(levels.size).reshape(levels.shape) * are_apart) * (choice == "new")
        return _FIRST + _STRIDE * copies + np.minimum(levels.astype(np.int64), NO_LEVEL)


def require_factors(argument: str, names: Collection[str], factors: Collection[str]) -> None:
    if unknown := [name for name in names if name not in factors]:
        raise ValueError(
            f"`{argument}` has {listed(unknown)}, but the factors are {listed(factors)}."
            if factors
            else f"`{argument}` needs a factor, and the outcome has none: no index picks from "
            "effects that share a hyperparameter."
        )


def is_chosen(index: Indices) -> np.ndarray:
    return index >= _FIRST


def is_centre(index: Indices) -> np.ndarray:
    return is_chosen(index) & (index < _FIRST + _STRIDE)


def own_levels(index: Indices) -> Indices:
    return index % _STRIDE if is_chosen(index).any() else index
