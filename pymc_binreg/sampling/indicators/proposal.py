"""The nested logistic proposal of Schäfer and Chopin (2013).

Each flag is a logistic regression on a few earlier ones, those most correlated with it. That
captures the columns which stand in for each other.

    q(γ) = Π_j Bernoulli(γ_j; logistic(a_j + b_j' γ_parents(j))).

It proposes subsets in the SMC of section 6.1 of the paper, and for the evidence over subsets.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.sampling.indicators.space import Subsets

# Tuning constants were found by trial, unless a reason or a source is given.
_MOST_PARENTS = 4
_RARE = 0.02  # flags this near to always or never have too few cases for a regression
_NEWTON_STEPS = 6


@dataclass(frozen=True)
class NestedLogistic:
    """Flag j has log odds `intercepts[j] + slopes[j] @ flags[parents[j]]`."""

    intercepts: Array
    parents: Indices
    slopes: Array

    @classmethod
    def fit(cls, subsets: Subsets) -> "NestedLogistic":
        count, size = subsets.shape
        # The pseudo-count keeps every subset possible, yet adds only about one flag in all.
        pseudo = min(0.5, count / (2.0 * size))
        shares = (subsets.sum(axis=0) + pseudo) / (count + 2.0 * pseudo)
        intercepts = special.logit(shares)
        parents, slopes = np.zeros((size, _MOST_PARENTS), np.intp), np.zeros((size, _MOST_PARENTS))
        varied = np.flatnonzero((np.abs(shares - 0.5) < 0.5 - _RARE) & (subsets.std(axis=0) > 0))
        if varied.size < 2:
            return cls(intercepts, parents, slopes)

        flags = subsets[:, varied].T.astype(float)
        strength = np.tril(np.abs(np.corrcoef(flags)), -1)
        best = np.argsort(-strength, axis=1)[:, :_MOST_PARENTS]
        is_parent = np.take_along_axis(strength, best, 1) > 3.0 / np.sqrt(count)
        inputs = np.concatenate(
            [np.ones((varied.size, 1, count)), flags[best] * is_parent[..., None]], 1
        )
        ridge = np.diag([0.05] + [0.25] * best.shape[1])
        start = np.column_stack([intercepts[varied], np.zeros(best.shape)])
        fitted = start.copy()
        for _ in range(_NEWTON_STEPS):
            probabilities = special.expit((fitted[:, None] @ inputs)[:, 0])
            gradient = (
                inputs @ (flags - probabilities)[..., None] - ridge @ (fitted - start)[..., None]
            )
            curvature = (
                inputs * (probabilities * (1.0 - probabilities))[:, None]
            ) @ inputs.mT + ridge
            fitted += np.clip(np.linalg.solve(curvature, gradient)[..., 0], -2.0, 2.0)
        intercepts[varied], used = fitted[:, 0], slice(best.shape[1])
        parents[varied, used], slopes[varied, used] = (
            varied[best] * is_parent,
            fitted[:, 1:] * is_parent,
        )
        return cls(intercepts, parents, slopes)

    def draw(self, count: int, rng: np.random.Generator) -> Subsets:
        noise = rng.logistic(size=(count, self.intercepts.size))
        subsets = noise < self.intercepts
        for j in np.flatnonzero(self.slopes.any(axis=1)):
            subsets[:, j] = (
                noise[:, j] < self.intercepts[j] + subsets[:, self.parents[j]] @ self.slopes[j]
            )
        return subsets

    def log_mass(self, subsets: Subsets) -> Array:
        nested = self.slopes.any(axis=1)
        plain = self.intercepts[~nested]
        odds = self.intercepts[nested] + np.einsum(
            "njk,jk->nj", subsets[:, self.parents[nested]], self.slopes[nested]
        )
        logs = special.log_expit(np.where(subsets[:, nested], odds, -odds)).sum(axis=1)
        return logs + subsets[:, ~nested] @ plain + special.log_expit(-plain).sum()
