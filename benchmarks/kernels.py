"""The link kernels."""

from functools import partial

import numpy as np
from scipy import special

from benchmarks.common import hand_written, header, in_turns, row
from pymc_binreg.compute.workers import single_threaded_blas
from pymc_binreg.core.factor import add_log_products, add_log_values
from pymc_binreg.core.links import Logit, Probit
from pymc_binreg.reading.model import read_posterior


def links(settings):
    """Nanoseconds a term for the log likelihood of 64 coefficient vectors on 1,000 rows."""
    rng = np.random.default_rng(0)
    x, totals = rng.normal(0, 2, (64, 1000)), np.zeros(64)
    rows = np.zeros(1000), rng.choice([-1.0, 1.0], 1000), np.ones(1000)
    header("link", "SciPy", "ours", "ratio", "with unit weights", "ratio")
    for link, peer in [(Logit(), special.log_expit), (Probit(), special.log_ndtr)]:
        calls = [
            partial(peer, x),
            partial(add_log_values, link, x, *rows, totals, None),
            partial(add_log_products, link, x, *rows[:2], totals, None),
        ]
        theirs, sums, products = 1e9 * in_turns(calls) / x.size
        row(link.name, theirs, sums, theirs / sums, products, theirs / products)


def gradients(settings):
    """Microseconds for the likelihood and gradient of 64 vectors, over those of their products."""
    header("case", "two products", "likelihood", "ratio", "with the prior", "ratio")
    pairs = [("logit", "gaussian"), ("probit", "gaussian")]
    for case, data in settings.cases(["sonar", "musk95", "musk", "dna"], pairs):
        regression = read_posterior(hand_written(case, data)).regression
        (terms,), size = regression.likelihood, regression.size
        matrix, points = terms.design.dense(), np.random.default_rng(0).normal(0, 0.3, (64, size))
        calls = [
            partial(lambda b, t, m: b @ t @ m, points, matrix.T.copy(), matrix),
            partial(terms.accumulate, points, np.zeros(64), np.zeros((64, size))),
            partial(regression.log_density_and_gradient, points),
        ]
        with single_threaded_blas():
            products, alone, whole = 1e6 * in_turns(calls)
        row("-".join(case[:2]), products, alone, alone / products, whole, whole / products)


PARTS = [links, gradients]
