"""The subsets that may be chosen, and the prior over them.

A candidate is a group of coefficients that enter and leave together. A subset is a row of
flags, one per candidate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice

import numpy as np
from numpy.typing import NDArray

from pymc_binreg.compute.jit import Array, Indices

Subsets = NDArray[np.bool_]
KEPT, EXCLUDED = -1, -2


@dataclass(frozen=True)
class SubsetSpace:
    """The prior of a subset is proportional to `exp(sum of its log_odds + by_size[its size])`.

    `candidate_of` gives each coefficient's candidate, or `KEPT`, or `EXCLUDED`. Sizes past the
    end of `by_size` are impossible.
    """

    candidate_of: Indices
    log_odds: Array
    by_size: Array

    @property
    def size(self) -> int:
        """The number of candidates."""
        return self.log_odds.size

    @property
    def most_active(self) -> int:
        return self.by_size.size - 1

    @property
    def n_subsets(self) -> int:
        if self.most_active == self.size:
            return 2**self.size
        return sum(math.comb(self.size, k) for k in range(self.most_active + 1))

    @cached_property
    def members(self) -> tuple[Indices, Indices]:
        """The coefficients in order of candidate, and where each candidate's begin."""
        order = np.argsort(self.candidate_of, kind="stable")
        return order, np.searchsorted(self.candidate_of[order], np.arange(self.size + 1))

    @cached_property
    def most_coefficients(self) -> int:
        """The most coefficients that a subset can have."""
        widths = np.sort(np.diff(self.members[1]))[::-1]
        return int(widths[: self.most_active].sum() + np.sum(self.candidate_of == KEPT))

    @cached_property
    def _remaining_mass(self) -> Array:
        """Entry (j, k) is the log prior mass of the ways to go on from candidate j with k in."""
        table = np.full((self.size + 1, self.most_active + 2), -np.inf)
        table[-1, :-1] = self.by_size
        for j in range(self.size - 1, -1, -1):
            table[j, :-1] = np.logaddexp(table[j + 1, :-1], self.log_odds[j] + table[j + 1, 1:])
        return table

    def log_prior(self, subsets: Subsets) -> Array:
        sizes = np.minimum(subsets.sum(axis=1), self.most_active + 1)
        return (
            subsets @ self.log_odds + self._remaining_mass[-1, sizes] - self._remaining_mass[0, 0]
        )

    def draw(self, count: int, rng: np.random.Generator) -> Subsets:
        """Draw from the prior, exactly."""
        table, sizes = self._remaining_mass, np.zeros(count, int)
        subsets = np.empty((count, self.size), bool)
        for j in range(self.size):
            probability = np.exp(self.log_odds[j] + table[j + 1, sizes + 1] - table[j, sizes])
            subsets[:, j] = rng.random(count) < probability
            sizes += subsets[:, j]
        return subsets

    def every_subset(self, stride: int) -> Iterator[Subsets]:
        """Yield all subsets, in blocks of one size."""
        for size in range(self.most_active + 1):
            choices = combinations(range(self.size), size)
            while block := list(islice(choices, stride)):
                subsets = np.zeros((len(block), self.size), bool)
                np.put_along_axis(subsets, np.array(block, int).reshape(len(block), size), True, 1)
                yield subsets

    def per_coefficient(self, values: np.ndarray, kept: float = 1.0) -> np.ndarray:
        """Spread values from candidates to coefficients."""
        ends = np.broadcast_to(np.array([0.0, kept], values.dtype), (*values.shape[:-1], 2))
        return np.concatenate([values, ends], axis=-1)[..., self.candidate_of]
