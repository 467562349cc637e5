"""The time to one answer."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from itertools import product

import numpy as np
import pymc as pm
from scipy import special, stats
from threadpoolctl import threadpool_limits

import pymc_binreg as br
from benchmarks.common import (
    SILENT,
    hand_written,
    header,
    in_turns,
    median_time,
    row,
    standardised,
    timed,
)

PIMA = ("pima", "logit", "gaussian")
FIRST_RESULT = """
import time, numpy as np, pymc as pm
rng = np.random.default_rng(0)
X = rng.normal(size=(500, 7))
y = rng.random(500) < 1 / (1 + np.exp(-X[:, 0]))
started = time.perf_counter()
with pm.Model() as model:
    a, b = pm.Normal("a", 0, 5), pm.Normal("b", 0, 2.5, shape=7)
    pm.Bernoulli("y", logit_p=a + X @ b{groups}, observed=y)
    {call}
print(time.perf_counter() - started)
"""
GROUPS = {
    "plain": "",
    "with 50 groups": " + (pm.HalfNormal('s') * pm.Normal('z', shape=50))[np.arange(500) % 50]",
}
CALLS = {
    "br.sample": "import pymc_binreg as br; br.sample(progressbar=False)",
    "nutpie": "import nutpie; compiled = nutpie.compile_pymc_model(model); "
    "nutpie.sample(compiled, chains=4, progress_bar=False)",
}


def repeat_call(settings):
    """Seconds for a repeat call with default arguments on Pima."""
    options = {"model": hand_written(PIMA, br.datasets.load("pima")), **SILENT}
    ours = median_time(partial(br.sample, **options), 15)
    theirs = median_time(partial(pm.sample, nuts_sampler="pymc", **options), settings.repeats)
    header("br.sample", "pm.sample with PyMC's NUTS", "ratio")
    row(ours, theirs, theirs / ours)


def first_result(settings):
    """Seconds to the first result in a new process, after `import pymc`."""
    header("model", "sampler", "empty caches", "warm caches")
    for (kind, groups), (name, call) in settings.some(product(GROUPS.items(), CALLS.items())):
        with tempfile.TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            command = [sys.executable, "-c", FIRST_RESULT.format(call=call, groups=groups)]
            run = partial(subprocess.check_output, command, env=os.environ | caches, text=True)
            row(kind, name, *(float(run().split()[-1]) for _ in range(2)))


def importance(settings):
    """Seconds for the paper's 500,000 particles on Pima, beside plain NumPy and SciPy."""
    header("link", "NumPy", "one core", "two cores", "NumPy over one core", "one over two")
    for case, data in settings.cases(["pima"], [("logit", "gaussian"), ("probit", "gaussian")]):
        log_link = special.log_expit if case[1] == "logit" else special.log_ndtr
        _importance(case, data, log_link, settings.size(500_000, 4000))


def _importance(case, data, log_link, count):
    (X, y), model = data, hand_written(case, data)
    fit = br.fit_ep(model=model)["fit"]
    dist = stats.multivariate_normal(fit["mean_vector"], fit["covariance_matrix"], seed=0)
    signed = (2 * y.to_numpy() - 1)[:, None] * np.column_stack([np.ones(len(y)), standardised(X)])

    def plain():
        for _ in range(count // 2000):
            points = dist.rvs(2000)
            prior = stats.norm.logpdf(points, 0, [20] + [5] * 7).sum(axis=1)
            special.logsumexp(log_link(points @ signed.T).sum(axis=1) + prior - dist.logpdf(points))

    with threadpool_limits(1):
        peer = timed(plain)[1]
    run = partial(br.sample_importance, model=model, particles=count, qmc=False, **SILENT)
    one, two = in_turns([partial(run, cores=cores) for cores in (1, 2)], 30, 1)
    row(case[1], peer, one, two, peer / one, one / two)


def evidence(settings):
    """Seconds to the log evidence, and its error (logit, Gaussian prior)."""
    header("data", "br.sample", "its error", "pm.sample_smc", "its error", "ratio")
    for case, data in settings.cases(["sonar", "musk95"], [PIMA[1:]]):
        options, truth = (
            {"model": hand_written(case, data), **SILENT},
            settings.reference(case)["log_evidence"],
        )
        br.sample(**options)
        ours, seconds = timed(br.sample, random_seed=0, **options)
        theirs, peer = timed(pm.sample_smc, settings.size(2000, 100), random_seed=0, **options)
        # Each chain lists its stages, with NaN in all but the last.
        logs = np.hstack(list(theirs.sample_stats["log_marginal_likelihood"].values.ravel()))
        logs = logs.astype(float)
        row(
            case[0],
            seconds,
            br.log_evidence(ours).value - truth,
            peer,
            float(np.nanmean(logs) - truth),
            peer / seconds,
        )


PARTS = [repeat_call, first_result, importance, evidence]
