"""Variable selection."""

import importlib.util
from functools import partial

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_binreg as br
from benchmarks.common import SILENT, header, row, standardised, timed, with_warnings

WANTED_ERROR = 0.005


def _inclusion(result):
    found = result["selection"]
    return found["inclusion_probability"].values[1:], found["inclusion_mcse"].values[1:]


def _select(model, **options):
    result, seconds = timed(br.select_variables, model=model, **options, **SILENT)
    return *_inclusion(result), seconds


def _from_flags(flags, seconds):
    errors = [az.mcse(series) if series.std() else 0.0 for series in np.moveaxis(flags, -1, 0)]
    return flags.mean((0, 1)), np.ravel([float(np.squeeze(e)) for e in errors]), seconds


def _indicator_model(X, y, draws):
    with pm.Model():
        flags = pm.Bernoulli("flags", 0.5, shape=X.shape[1])
        slopes = flags * pm.Normal("beta", 0, 5, shape=X.shape[1])
        pm.Bernoulli("y", logit_p=pm.Normal("alpha", 0, 20) + X @ slopes, observed=y)
        pm.sample(2, tune=2, chains=1, **SILENT)  # compile first
        result = pm.sample(draws, tune=draws // 3, chains=2, cores=2, random_seed=0, **SILENT)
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
        runs["PyMC indicators"] = _indicator_model(
            standardised(X), y.to_numpy(), settings.size(1500, 30)
        )
        if importlib.util.find_spec("millipede"):
            runs["millipede"] = _millipede(standardised(X), y.to_numpy())
        for name, (found, errors, seconds) in runs.items():
            scale = 1.0 if name == "enumerate" else (errors.max() / WANTED_ERROR) ** 2
            gap = np.abs(found - runs[methods[0]][0]).max()
            row(case[0], name, seconds, float(errors.max()), float(seconds * scale), float(gap))


def _over_seeds(model, methods, seeds, **options):
    """Print how far seeds differ. Return each method's probabilities, one row a seed."""
    spreads = "largest s.d. over seeds", "largest claimed error", "spread over claim"
    header("method", "seeds", "seconds a run", *spreads, "log evidence", "warned")
    probabilities = {}
    for method in methods:
        select = partial(with_warnings, br.select_variables, model=model, method=method)
        runs = [timed(select, random_seed=seed, **options, **SILENT) for seed in range(seeds)]
        results, warned = zip(*(outcome for outcome, _ in runs), strict=True)
        found, errors = np.swapaxes([_inclusion(result) for result in results], 0, 1)
        spread, claim = found.std(axis=0, ddof=1), np.sqrt(np.mean(errors**2, axis=0))
        pooled = np.sqrt(np.sum(spread**2) / np.sum(claim**2))
        row(
            method,
            seeds,
            max(seconds for _, seconds in runs),
            float(spread.max()),
            float(claim.max()),
            f"{pooled:.2f} pooled, {np.max(spread / claim):.1f} at most",
            ", ".join("{:.2f} ± {:.2f}".format(*br.log_evidence(result)) for result in results),
            sum(warned),
        )
        probabilities[method] = found
    return probabilities


def musk(settings):
    """Musk95 (probit, Gaussian prior), as in section 6 of the paper."""
    model = br.build_model(*settings.load("musk95"), link="probit", prior="gaussian")
    found = _over_seeds(model, ["smc", "gibbs"], max(settings.repeats, 2))
    means = [runs.mean(axis=0) for runs in found.values()]
    print(f"\nThe methods' means differ by at most {np.abs(means[0] - means[1]).max():.3f}.")
    figure, axes = plt.subplots(figsize=(9, 3), layout="constrained")
    for (method, runs), shift in zip(found.items(), (-0.2, 0.2), strict=True):
        ranks = np.argsort(np.argsort(means[0])) + shift + np.zeros(runs.shape)
        axes.plot(ranks.ravel(), runs.ravel(), ".", markersize=3, label=method)
    axes.set(xlabel="Columns, in order of probability", ylabel="Inclusion probability")
    axes.legend(markerscale=3)
    settings.save(figure, "selection")


def ovarian(settings):
    """Ovarian (54 rows, 1,536 candidates, logit, Gaussian prior) with `max_active=10`."""
    if (data := settings.load("ovarian")) is not None:
        model = br.build_model(*data, prior="gaussian")
        _over_seeds(model, ["smc"], max(settings.repeats, 2), max_active=10)


PARTS = [time_to_error, musk, ovarian]
