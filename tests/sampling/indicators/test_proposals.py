from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pymc_binreg.sampling.indicators.linear import LinearModel
from pymc_binreg.sampling.indicators.proposal import NestedLogistic
from pymc_binreg.sampling.indicators.space import KEPT, SubsetSpace


@given(st.integers(0, 10**6), st.integers(1, 5), st.booleans())
def test_the_linear_models_updates_match_direct_algebra(seed, most, is_gram):
    rng = np.random.default_rng(seed)
    columns, shift, centre = rng.normal(size=(7, 4)), rng.normal(size=7), rng.normal(size=7)
    precision, gram = rng.uniform(0.2, 2, 7), columns @ columns.T
    space = SubsetSpace(
        np.array([KEPT, 0, 1, 1, 2, 3, 4]), rng.normal(size=5), rng.normal(size=most + 1)
    )
    assert special.logsumexp(
        space.log_prior(np.concatenate(list(space.every_subset(9))))
    ) == pytest.approx(0, abs=1e-9)
    model = LinearModel(gram if is_gram else columns, is_gram, shift, precision, centre)
    subsets, _, found = model.walk(space, space.draw(3, rng), 60, rng)
    for flags, value in zip(space.per_coefficient(subsets), found, strict=True):
        matrix, pull = (
            (gram + np.diag(precision))[np.ix_(flags, flags)],
            (shift + precision * centre)[flags],
        )
        own = np.sum((np.log(precision) - precision * centre**2)[flags])
        assert 2 * value == pytest.approx(
            pull @ np.linalg.solve(matrix, pull) - np.linalg.slogdet(matrix)[1] + own
        )
    assert subsets.sum(axis=1).max() <= most


def test_the_nested_logistic_law_learns_substitutes_and_draws_what_it_scores():
    rng = np.random.default_rng(0)
    first = rng.random(500) < 0.5
    dist = NestedLogistic.fit(np.column_stack([first, ~first, rng.random(500) < 0.2]))
    mass = np.exp(dist.log_mass(np.array(list(product([False, True], repeat=3)))))
    assert mass[2:6].sum() > 0.95
    counts = np.bincount(dist.draw(50_000, rng) @ [4, 2, 1], minlength=8)
    assert stats.chisquare(counts, 50_000 * mass).pvalue > 1e-3
