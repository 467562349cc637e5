import numpy as np
import pytest
from scipy import stats

import pymc_binreg as br
from pymc_binreg.sampling.moves import gibbs
from tests.support import BOUND, benchmark_model


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("margin", [-1e4, -40.0, -1.0, 0.0, 0.5, 8.0])
def test_truncated_normals_far_in_the_tails(margin, sign):
    draws = np.random.default_rng(0).standard_exponential((1, 5000))
    gibbs.truncate_normals(np.full((1, 5000), sign * margin), np.full(5000, sign), draws)
    assert stats.kstest(sign * draws[0], stats.truncnorm(-margin, np.inf, margin).cdf).pvalue > 1e-3


@pytest.mark.parametrize("shape", [0.1, 0.5, 1.0, 2.5, 3.0, 40.5, 101.0, 1000.0])
@pytest.mark.parametrize("tilt", [0.01, 2.0, 19.0, -30.0, 36.0, 1e4])
def test_polya_gamma_moments(shape, tilt):
    count = 1_000_000 if (shape, tilt) == (0.5, 0.01) else 10_000
    draws = gibbs.polya_gamma(np.full(count, shape), np.full(count, tilt), np.random.default_rng(0))
    ratio = np.tanh(tilt / 2)
    mean, variance = (
        shape * ratio / (2 * tilt),
        shape * (2 * ratio - tilt * (1 - ratio**2)) / (4 * tilt**3),
    )
    assert abs(draws.mean() - mean) < BOUND * np.sqrt(variance / count)
    squares = (draws - mean) ** 2
    assert abs(squares.mean() - variance) < BOUND * squares.std() / np.sqrt(count)


def test_gibbs_names_the_method_that_takes_what_it_refuses():
    with pytest.raises(br.UnsupportedModelError, match=r"br\.PolyaGammaGibbs"):
        br.ProbitGibbs(model=benchmark_model("plasma"))
    weighted = br.build_model(*br.datasets.load("plasma"), link="probit", weights=0.5)
    with pytest.raises(br.UnsupportedModelError, match=r"whole weights.*br\.sample\(\)"):
        br.sample_gibbs(model=weighted)
