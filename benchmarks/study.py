"""Section 5 of Chopin and Ridgway (2017), redone. `selection.musk` is their section 6."""

from functools import partial

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import special

import pymc_binreg as br
from benchmarks.common import (
    MODERATE,
    SILENT,
    hand_written,
    header,
    marginal_accuracies,
    median_time,
    row,
    timed,
)
from pymc_binreg.approximation.ep import expectation_propagation
from pymc_binreg.compute.workers import single_threaded_blas
from pymc_binreg.reading.model import read_posterior
from pymc_binreg.sampling.importance import normal_source
from pymc_binreg.sampling.targets.regression import RegressionTarget
from pymc_binreg.sampling.weights import efficiency as efficiency_factor

PROBIT, LARGER = [("probit", "gaussian")], ["musk95", "sonar", "dna"]
# The efficiency factor, and the gains from Sobol' points for the means and the evidence.
PAPERS_TABLE = {
    "pima": (99.5, 28.9, 42.7),
    "german": (97.9, 13.2, 8.2),
    "heart": (95.2, 8.8, 9.3),
    "australian": (95.6, 12.0, 20.3),
    "plasma": (90.0, 2.2, 4.4),
    "breast": (82.9, 2.6, 6.2),
    "liver": (74.2, 7.6, 11.3),
    "elections": (21.4, 617.9, 3.5),
}
APPROXIMATIONS = {
    "Laplace": br.fit_laplace,
    "Laplace-EM": br.fit_laplace_em,
    "Improved Laplace": br.fit_improved_laplace,
    "EP": br.fit_ep,
    "Corrected EP": partial(br.fit_ep, correct_marginals=True),
}
SECONDS = 4.0


def _judge(fit, model, truth):
    """Return the marginal accuracies, the evidence's error and the seconds."""
    run = partial(fit, 2, model=model, cores=1, **SILENT)
    result, seconds = run(), median_time(run, 1)
    error = abs(br.log_evidence(result).value - truth["log_evidence"])
    return marginal_accuracies(result, truth), error, seconds


def approximations(settings):
    """Marginal accuracy and the evidence's error, over the moderate sets (logit, Cauchy prior)."""
    found = {name: [] for name in APPROXIMATIONS}
    for case, data in settings.cases(MODERATE, [("logit", "cauchy")]):
        for name, fit in APPROXIMATIONS.items():
            found[name].append(_judge(fit, hand_written(case, data), settings.reference(case)))

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    header("method", "median accuracy", "least", "median evidence error", "largest", "median ms")
    for position, (name, runs) in enumerate(found.items()):
        accuracies, errors, seconds = zip(*runs, strict=True)
        pooled = np.concatenate(accuracies)
        figures = np.median(errors), max(errors), 1e3 * np.median(seconds)
        row(name, f"{np.median(pooled):.3f}", f"{pooled.min():.3f}", *figures)
        left.boxplot(pooled, positions=[position], tick_labels=[name], orientation="horizontal")
        if marker := {"Laplace": "s", "Laplace-EM": "^", "EP": "o"}.get(name):
            right.plot(list(map(len, accuracies)), errors, marker, label=name)
    left.set(xlabel="Marginal accuracy")
    right.set(xlabel="Coefficients", ylabel="Error in the log evidence", yscale="log")
    right.legend()
    settings.save(figure, "approximations")


def larger_approximations(settings):
    """Median and least marginal accuracy, and the evidence's error (probit, Gaussian prior)."""
    header("data", "Laplace", "least", "evidence error", "EP", "least", "evidence error")
    for case, data in settings.cases(LARGER, PROBIT):
        cells = []
        for fit in br.fit_laplace, br.fit_ep:
            accuracies, error, _ = _judge(fit, hand_written(case, data), settings.reference(case))
            cells += [f"{np.median(accuracies):.3f}", f"{accuracies.min():.3f}", error]
        row(case[0], *cells)


def _target(model):
    regression = read_posterior(model).regression
    return RegressionTarget.around(regression, expectation_propagation(regression))


def _weighted(target, count, qmc, seed):
    """Return particles and their log weights, which the public functions would resample."""
    standard = normal_source(target.gaussian.size, qmc, np.random.default_rng(seed))(count)
    return target.gaussian.unwhiten(standard), target.log_weights(standard)


def efficiency(settings):
    """Efficiency factors, and the gains in variance from Sobol' points (probit, Gaussian prior).

    Each figure is over 30 runs of 16,384 particles. The paper's are in brackets.
    """
    header("data", "median efficiency, %", "range", "pooled", "gain for means", "for the evidence")
    for case, data in settings.cases(PAPERS_TABLE, PROBIT):
        target, variances, logs = _target(hand_written(case, data)), [], []
        for qmc in False, True:
            estimates = []
            for seed in range(settings.size(30, 3)):
                points, own = _weighted(target, 1 << 14, qmc, seed)
                estimates.append([special.logsumexp(own), *special.softmax(own) @ points])
                logs += [own] * (not qmc)
            variances.append(np.var(estimates, axis=0))
        gains, factors = np.divide(*variances), [100 * efficiency_factor(own) for own in logs]
        pooled = 100 * efficiency_factor(np.concatenate(logs))
        ours = pooled, np.median(gains[1:]), gains[0]
        cells = [f"{a:.1f} ({b})" for a, b in zip(ours, PAPERS_TABLE[case[0]], strict=True)]
        row(
            case[0],
            f"{np.median(factors):.1f}",
            f"{min(factors):.1f} to {max(factors):.1f}",
            *cells,
        )


def _nuts(draws, *, model, **options):
    """PyMC's NUTS with EP's covariance. Its compilation is not charged."""
    step = br.EPCalibratedNUTS(model=model)
    result = pm.sample(draws, tune=100, step=step, model=model, **options)
    return result, result.posterior.attrs["sampling_time"]


def _smc(draws, *, chains, **options):
    return timed(br.sample_smc, draws, chains=chains, particles=draws * chains, **options)


# Each method, and the draws of a pilot run.
SAMPLERS = {
    "Gibbs": (partial(timed, br.sample_gibbs, tune=200), 2000),
    "Random walk": (partial(timed, br.sample_rwmh, tune=20), 100),
    "Leapfrog HMC": (partial(timed, br.sample_hmc, integrator="leapfrog", tune=100), 200),
    "Split HMC": (partial(timed, br.sample_hmc, tune=100), 200),
    "NUTS": (_nuts, 100),
    "SMC, random walk": (partial(_smc, move="rwmh"), 64),
    "SMC, split HMC": (_smc, 64),
}


def _for_seconds(name, model, seconds):
    """Return the draws of a run on one core that takes about so long, and its own seconds."""
    sampler, pilot = SAMPLERS[name]
    run = partial(sampler, model=model, chains=4, cores=1, random_seed=0, **SILENT)
    if name != "NUTS":
        run(8)
    result, taken = run(pilot)
    if taken < 0.7 * seconds:
        result, taken = run(int(pilot * seconds / taken))
    return result.posterior["beta"].values, taken


def _moments(points, mean):
    """The two functions whose expectations are estimated."""
    return points, (points - mean) ** 2


def _plot(settings, name, table, label):
    """Draw one point for each dataset and method, for the means and for the variances."""
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained", sharey=True)
    for k, (axes, title) in enumerate(zip(panels, ["Means", "Variances"], strict=True)):
        for data, methods in table.items():
            axes.plot([pair[k] for pair in methods.values()], list(methods), "o", label=data)
        axes.set(xscale="log", xlabel=label, title=title)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    settings.save(figure, name)


def _cell(pair):
    return " / ".join(f"{float(f'{value:.2g}'):,g}" for value in pair)


def inefficiency(settings):
    """IRIS for means / variances: squared error times time, over that of importance sampling.

    It is the median over the coefficients (probit, Gaussian prior), from effective sample sizes.
    """
    names, table = list(SAMPLERS)[:5], {}
    header("data", *names)
    for case, data in settings.cases(MODERATE[:2] if settings.quick else MODERATE, PROBIT):
        model, table[case[0]] = hand_written(case, data), {}
        run = partial(_weighted, _target(model), 1 << 17, False, 0)
        with single_threaded_blas():
            (points, logs), seconds = run(), median_time(run, 1)
        weights = special.softmax(logs)
        mean = weights @ points
        least = [seconds * weights**2 @ (f - weights @ f) ** 2 for f in _moments(points, mean)]
        for name in names:
            draws, taken = _for_seconds(name, model, settings.size(1.0, 0.0))
            errors = [
                np.ravel([az.mcse(series) for series in np.moveaxis(f, -1, 0)])
                for f in _moments(draws, mean)
            ]
            table[case[0]][name] = np.median(taken * np.square(errors) / least, axis=1)
        row(case[0], *map(_cell, table[case[0]].values()))
    _plot(settings, "inefficiency", table, "Inefficiency over importance sampling")


def larger_sets(settings):
    """ESS a second for means / variances, in runs of about four seconds (probit, Gaussian prior).

    The ESS is the posterior variance over the squared error, pooled over the coefficients. The
    truth is 100,000 draws of `sample`.
    """
    table = {}
    header("data", *SAMPLERS)
    for case, data in settings.cases(LARGER[1:2] if settings.quick else LARGER, PROBIT):
        # PyMC's own probit gradient is not finite as far out as DNA's predictors go.
        model, table[case[0]] = br.build_model(*data, link="probit", prior="gaussian"), {}
        truth = br.sample(25_000, model=model, random_seed=1, **SILENT).posterior["beta"].values
        mean = truth.mean((0, 1))
        exact = [(f.mean((0, 1)), f.var((0, 1))) for f in _moments(truth, mean)]
        for name in SAMPLERS:
            draws, taken = _for_seconds(name, model, settings.size(SECONDS, 0.0))
            table[case[0]][name] = [
                1.0 / np.mean((f.mean((0, 1)) - value) ** 2 / variance) / taken
                for f, (value, variance) in zip(_moments(draws, mean), exact, strict=True)
            ]
        row(case[0], *map(_cell, table[case[0]].values()))
    _plot(settings, "larger-sets", table, "Effective draws a second")


PARTS = [approximations, larger_approximations, efficiency, inefficiency, larger_sets]
