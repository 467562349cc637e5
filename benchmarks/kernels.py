"""The link kernels."""

import numpy as np
from scipy import special

from benchmarks.common import hand_written, header, median_time, row
from pymc_binreg.bridge.read import read_posterior
from pymc_binreg.core.factor import add_log_values
from pymc_binreg.core.links import Logit, Probit
from pymc_binreg.core.workers import single_threaded_blas


def links(settings):
    """Nanoseconds a term for the log likelihood of 64 coefficient vectors on 1,000 rows."""
    rng = np.random.default_rng(0)
    x, totals = rng.normal(0, 2, (64, 1000)), np.zeros(64)
    rows = np.zeros(1000), rng.choice([-1.0, 1.0], 1000), np.ones(1000)
    header("link", "ours", "SciPy", "ratio")
    for link, peer in [(Logit(), special.log_expit), (Probit(), special.log_ndtr)]:
        ours = median_time(lambda link=link: add_log_values(link, x, *rows, totals), 200)
        theirs = median_time(lambda peer=peer: peer(x), 200)
        row(link.name, 1e9 * ours / x.size, 1e9 * theirs / x.size, theirs / ours)


def gradients(settings):
    """Microseconds for the log density and gradient of 64 vectors, over those of their products."""
    header("case", "ours", "two products", "ratio")
    pairs = [("logit", "gaussian"), ("probit", "gaussian")]
    for case, data in settings.cases(["sonar", "musk95", "dna"], pairs):
        regression = read_posterior(hand_written(case, data)).regression
        matrix = regression.likelihood[0].design.dense()
        points, transposed = (
            np.random.default_rng(0).normal(0, 0.3, (64, regression.size)),
            matrix.T.copy(),
        )
        with single_threaded_blas():
            ours = median_time(lambda r=regression, b=points: r.log_density_and_gradient(b), 200)
            products = median_time(lambda b=points, t=transposed, m=matrix: b @ t @ m, 200)
        row("-".join(case[:2]), 1e6 * ours, 1e6 * products, ours / products)


PARTS = [links, gradients]
