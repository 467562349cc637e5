"""Variable selection."""

import importlib.util

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_binreg as br
from benchmarks.common import SILENT, header, row, standardised, timed

WANTED_ERROR = 0.005


def _select(model, **options):
    result, seconds = timed(br.select_variables, model=model, **options, **SILENT)
    found = result["selection"]
    return found["inclusion_probability"].values[1:], found["inclusion_mcse"].values[1:], seconds


def _from_flags(flags, seconds):
    errors = [az.mcse(series) if series.std() else 0.0 for series in np.moveaxis(flags, -1, 0)]
    return flags.mean((0, 1)), np.ravel([float(np.squeeze(e)) for e in errors]), seconds


def _indicator_model(X, y):
    with pm.Model():
        flags = pm.Bernoulli("flags", 0.5, shape=X.shape[1])
        slopes = flags * pm.Normal("beta", 0, 5, shape=X.shape[1])
        pm.Bernoulli("y", logit_p=pm.Normal("alpha", 0, 20) + X @ slopes, observed=y)
        pm.sample(2, tune=2, chains=1, **SILENT)  # compile first
        result = pm.sample(1500, tune=500, chains=2, cores=2, random_seed=0, **SILENT)
    seconds = result.posterior.attrs["sampling_time"] * 0.75  # its warm-up is not charged
    return _from_flags(result.posterior["flags"].values.astype(float), seconds)


def _millipede(X, y):
    """Needs torch, and `millipede-regression` with `--no-deps`: it pins an old polyagamma."""
    from millipede import BernoulliLikelihoodVariableSelector

    table = pd.DataFrame(X).rename(columns=str).assign(y=y)
    runs, seconds = [], 0.0
    for seed in range(4):
        selector = BernoulliLikelihoodVariableSelector(
            table, "y", S=X.shape[1] / 2, tau=1 / 25, tau_intercept=1 / 400
        )
        seconds += timed(selector.run, T=1500, T_burnin=300, verbosity=None, seed=seed)[1]
        runs.append(selector.pip.to_numpy())
    return np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1) / 2, seconds


def time_to_error(settings):
    """Seconds to a largest error of 0.005 (logit, Gaussian prior), scaled from a shorter run.

    Enumeration's time is not scaled down. The gap is the largest from the first row's answer.
    """
    header("data", "method", "seconds run", "largest error", "seconds to 0.005", "gap")
    for case, (X, y) in settings.cases(["heart", "german"], [("logit", "gaussian")]):
        model = br.build_model(X, y, prior="gaussian")
        methods = ["enumerate"] * (case[0] == "heart") + ["smc", "gibbs"]
        for method in methods:  # load the kernels
            br.select_variables(
                model=br.build_model(X.iloc[:50, :1], y[:50], prior="gaussian"),
                method=method,
                **SILENT,
            )
        runs = {method: _select(model, method=method, random_seed=0) for method in methods}
        runs["PyMC indicators"] = _indicator_model(standardised(X), y.to_numpy())
        if importlib.util.find_spec("millipede"):
            runs["millipede"] = _millipede(standardised(X), y.to_numpy())
        for name, (found, errors, seconds) in runs.items():
            scale = 1.0 if name == "enumerate" else (errors.max() / WANTED_ERROR) ** 2
            gap = np.abs(found - runs[methods[0]][0]).max()
            row(case[0], name, seconds, float(errors.max()), float(seconds * scale), float(gap))


def _over_seeds(model, methods, seeds, **options):
    header(
        "method",
        "seeds",
        "seconds a run",
        "largest s.d. over seeds",
        "largest claimed error",
        "spread over claim",
    )
    for method in methods:
        runs = [_select(model, method=method, random_seed=seed, **options) for seed in range(seeds)]
        found, errors, seconds = (np.array(column) for column in zip(*runs, strict=True))
        spread, claim = found.std(axis=0, ddof=1), np.sqrt(np.mean(errors**2, axis=0))
        pooled = np.sqrt(np.sum(spread**2) / np.sum(claim**2))
        ratios = f"{pooled:.2f} pooled, {np.max(spread / claim):.1f} at most"
        row(method, seeds, float(seconds.max()), float(spread.max()), float(claim.max()), ratios)


def musk(settings):
    """Musk95 (probit, Gaussian prior), as in section 6 of the paper."""
    model = br.build_model(*br.datasets.load("musk95"), link="probit", prior="gaussian")
    _over_seeds(model, settings.only or ["smc", "gibbs"], max(settings.repeats, 2))


def ovarian(settings):
    """Ovarian (54 rows, 1,536 candidates, logit, Gaussian prior) with `max_active=10`."""
    if (data := settings.load("ovarian")) is not None:
        _over_seeds(br.build_model(*data, prior="gaussian"), ["smc"], 2, max_active=10)


PARTS = [time_to_error, musk, ovarian]
