"""The tails and edges of hyperparameters, against weighted draws of the prior."""

import numpy as np
import pymc as pm
import pytest

import pymc_binreg as br
from pymc_binreg.sampling.diagnostics.tails import tail_masses
from pymc_binreg.sampling.routes import nested
from tests.one_factor import one_factor_model
from tests.small_models import SmallModel
from tests.support import BOUND, quantile_errors

# The approximation misses several per cent of the scale's mass in each of these.
HARD = [34, 49, 74, 98]


@pytest.mark.parametrize("seed", HARD)
@pytest.mark.slow
def test_a_tail_that_the_approximation_misses_is_sampled(seed):
    small = SmallModel.random(seed)
    small.assert_exact(br.sample(model=small.model(), random_seed=seed))


@pytest.mark.slowest
@pytest.mark.parametrize("seed", range(100, 130))
def test_random_small_models(seed):
    small = SmallModel.random(seed)
    small.assert_exact(br.sample(model=small.model(), random_seed=seed))


@pytest.mark.parametrize("side", [-1, 1])
def test_draws_that_lack_a_tail_are_warned_of(monkeypatch, side):
    def cut_off(target, draws):
        return tail_masses(
            target, draws[side * draws[:, 0] < np.quantile(side * draws[:, 0], 0.95)]
        )

    monkeypatch.setattr(nested, "tail_masses", cut_off)
    monkeypatch.setattr(nested, "needs_factorising", lambda model: True)
    with pytest.warns(br.ApproximationWarning, match="'sd' has a tail that the draws do not reach"):
        br.sample(model=one_factor_model("ordinary"), random_seed=1)


@pytest.mark.slowest
def test_the_scale_of_nearly_constant_groups():
    with pm.Model():
        effects = pm.HalfCauchy("sd", 2.5) * pm.Normal("z", shape=59)
        won = [0] * 40 + [8] * 18 + [3]
        pm.Binomial("y", 8, logit_p=pm.Normal("a", 0, 5) + effects, observed=won)
        draws = br.sample(random_seed=2).posterior["sd"].values
    assert quantile_errors(draws[..., None], [0.95], [[187.4]]).max() < BOUND  # by quadrature


@pytest.mark.slowest
def test_a_vague_gamma_keeps_its_mass_where_the_scale_underflows():
    with pm.Model():
        effects = pm.Gamma("sd", 0.001, 0.001) * pm.Normal("z", shape=4)
        pm.Binomial("y", 10, logit_p=effects, observed=[5, 5, 5, 5])
        value, error = br.log_evidence(br.sample(random_seed=1))
    # All but 0.8% of the prior lies where the scale is as good as zero, and the rest fits badly.
    assert abs(value - 4 * np.log(252 / 1024) + 0.008) < BOUND * error + 0.002
