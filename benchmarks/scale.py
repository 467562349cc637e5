"""Tall, wide and sparse problems, each at a tenth of its size and in full."""

import threading
import time

import arviz as az
import numpy as np
import psutil
import pymc as pm
from scipy import sparse, special
from sklearn.linear_model import LogisticRegression

import pymc_binreg as br
from benchmarks.common import SILENT, hand_written, header, row, smallest_ess, timed
from benchmarks.speed import DRAWS, nutpie_runner


def _measured(function, *args, **kwargs):
    """Return the seconds taken, and the most megabytes that were added to resident memory."""
    process, done, sizes = psutil.Process(), threading.Event(), []

    def watch():
        while not done.is_set():
            sizes.append(process.memory_info().rss)
            time.sleep(0.01)

    before, watcher = process.memory_info().rss, threading.Thread(target=watch)
    watcher.start()
    try:
        seconds = timed(function, *args, **kwargs)[1]
    finally:
        done.set()
        watcher.join()
    return seconds, max(max(sizes) - before, 0) / 1e6


def _correlated(n_rows, n_columns):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, n_columns))
    X += rng.standard_normal((n_rows, 1))
    return X, rng.binomial(1, special.expit(X @ rng.normal(0, n_columns**-0.5, n_columns)))


def _plain(X, y):
    with pm.Model() as model:
        pm.Bernoulli(
            "y",
            logit_p=pm.Normal("a", 0, 5) + X @ pm.Normal("b", 0, 2.5, shape=X.shape[1]),
            observed=y,
        )
    return model


def tall(settings):
    """100 correlated columns, beside scikit-learn's Newton-Cholesky point fit."""
    br.sample(model=_plain(*_correlated(60_000, 100)), draws=10, **SILENT)
    header("rows", "call", "seconds", "over scikit-learn", "MB added", "over the data")
    for n_rows in settings.size((100_000, 1_000_000), [10_000]):
        X, y = _correlated(n_rows, 100)
        peer = timed(LogisticRegression(solver="newton-cholesky", C=2.5**2).fit, X, y)[1]
        row(n_rows, "scikit-learn", peer, 1, "", "")
        calls = [
            ("fit_ep", br.fit_ep, _plain, X),
            ("fit_ep, built from float32", br.fit_ep, br.build_model, X.astype("float32")),
            ("sample", br.sample, _plain, X),
        ]
        for name, fit, make, data in calls:
            seconds, megabytes = _measured(fit, model=make(data, y), **SILENT)
            row(n_rows, name, seconds, seconds / peer, megabytes, 1e6 * megabytes / data.nbytes)


def wide(settings):
    """200 rows, `fit_ep(250)`."""
    header("columns", "prior", "seconds", "MB added")
    for n_columns in settings.size((2_000, 20_000), [250]):
        X, y = _correlated(200, n_columns)
        for name, prior in [
            ("Gaussian", "gaussian"),
            ("StudentT(4)", pm.StudentT.dist(4, mu=0, sigma=2.5)),
        ]:
            row(
                n_columns,
                name,
                *_measured(br.fit_ep, 250, model=br.build_model(X, y, prior=prior), **SILENT),
            )


def one_hot(settings):
    """2,000 sparse one-hot columns in four factors: `build_model` and `fit_ep` together."""
    header("rows", "seconds", "MB added")
    for n_rows in settings.size((100_000, 1_000_000), [10_000]):
        rng, count = np.random.default_rng(0), settings.size(500, 10)
        levels = rng.integers(0, count, (n_rows, 4)) + count * np.arange(4)
        X = sparse.csr_array(
            (np.ones(levels.size), levels.ravel(), np.arange(0, levels.size + 1, 4))
        )
        y = rng.binomial(1, special.expit(X @ rng.normal(0, 0.5, 4 * count)))
        row(n_rows, *_measured(lambda X=X, y=y: br.fit_ep(model=br.build_model(X, y), **SILENT)))


def ovarian(settings):
    """`br.sample()` beside nutpie on Ovarian (Gaussian prior): smallest bulk ESS a second."""
    if (data := settings.load("ovarian")) is None:
        return
    model = hand_written(("ovarian", "logit", "gaussian"), data)
    br.sample(10, model=model, **SILENT)
    ours, seconds = timed(br.sample, DRAWS, model=model, random_seed=0, **SILENT)
    rate, run = smallest_ess(ours) / seconds, nutpie_runner(model, settings.cap)
    header(
        "nutpie's adaptation", "ours", "nutpie", "ratio", "r.m.s. gap in means, in standard errors"
    )
    for adaptation in ("diag", "low_rank"):
        (peer, _), capped, theirs = run(adaptation, 0)
        if theirs is None:
            row(adaptation, rate, f"no draws in {settings.cap:g} s", "", "")
            continue
        draws = [result.posterior["beta"].values for result in (ours, theirs)]
        sizes = [np.array(az.ess(result, method="mean")["beta"]) for result in (ours, theirs)]
        gaps = (
            (draws[0].mean((0, 1)) - draws[1].mean((0, 1)))
            / draws[0].std((0, 1))
            / np.sqrt(1 / sizes[0] + 1 / sizes[1])
        )
        row(
            adaptation + " (capped)" * capped,
            rate,
            peer,
            rate / peer,
            float(np.sqrt(np.mean(gaps**2))),
        )


def ovarian_cauchy(settings):
    """`br.sample()` on Ovarian with the default Cauchy prior, on two cores."""
    if (data := settings.load("ovarian")) is None:
        return
    header("seed", "seconds", "CPU seconds", "smallest bulk ESS", "log evidence", "its error")
    model = br.build_model(*data)
    for seed in range(1 if settings.quick else 3):
        started = time.process_time()
        result, seconds = timed(br.sample, model=model, random_seed=seed, cores=2, **SILENT)
        spent = time.process_time() - started
        row(seed, seconds, spent, smallest_ess(result, ["beta_std"]), *br.log_evidence(result))


def loo(settings):
    """`br.loo` with 4,000 draws of ten coefficients."""
    header("rows", "seconds", "MB added")
    for n_rows in settings.size((20_000, 200_000), [500]):
        row(
            n_rows,
            *_measured(br.loo, br.fit_ep(model=br.build_model(*_correlated(n_rows, 9)), **SILENT)),
        )


PARTS = [tall, wide, one_hot, ovarian, ovarian_cauchy, loo]
