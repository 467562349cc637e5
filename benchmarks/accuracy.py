"""Results against the references."""

import arviz as az
import numpy as np

import pymc_binreg as br
from benchmarks.common import (
    MODERATE,
    PAPER,
    SILENT,
    hand_written,
    header,
    largest_quantile_error,
    marginal_accuracies,
    row,
    smallest_ess,
    timed,
    with_warnings,
)

EVERY_FILE = [*PAPER, "endometrial", "nodal"]


def convergence(settings):
    """Fits that converge, over links, priors, and raw or standardised columns."""
    flags = {br.fit_ep: [], br.fit_laplace: []}
    for (_, link, prior), data in settings.cases(EVERY_FILE):
        for standardize in (True, False):
            model = br.build_model(*data, link=link, prior=prior, standardize=standardize)
            for fit, found in flags.items():
                found.append(fit(2, model=model, **SILENT).posterior.attrs["converged"])
    header("method", "converged", "of")
    for fit, found in flags.items():
        row(fit.__name__, sum(found), len(found))


def ep(settings):
    """Median marginal accuracy and the evidence's error: the worst over links and priors."""
    header("data", "EP", "corrected EP", "log evidence error")
    pooled = []
    for name in MODERATE:
        figures = []
        for case, data in settings.cases([name]):
            model, truth = hand_written(case, data), settings.reference(case)
            fits = [br.fit_ep(2, model=model, correct_marginals=c, **SILENT) for c in (False, True)]
            plain, corrected = (marginal_accuracies(fit, truth) for fit in fits)
            error = abs(br.log_evidence(fits[0]).value - truth["log_evidence"])
            figures.append((np.median(plain), np.median(corrected), -error))
            pooled.extend(plain)
        if figures:
            row(name, *(f"{abs(figure):.4f}" for figure in np.min(figures, axis=0)))
    print(f"\nEP's median over all {len(pooled)} marginals: {np.median(pooled):.4f}")


def sample(settings):
    """`br.sample()` with default arguments. Quantile errors are in standard errors."""
    header(
        "case",
        "method",
        "s",
        "bulk",
        "tail",
        "R-hat",
        "quantiles",
        "evidence error",
        "its s.e.",
        "reference s.e.",
        "warned",
    )
    for case, data in settings.cases(EVERY_FILE):
        if (truth := settings.reference(case)) is None:
            continue
        model = hand_written(case, data)
        (result, warned), seconds = timed(
            with_warnings, br.sample, model=model, random_seed=0, **SILENT
        )
        value, error = br.log_evidence(result)
        row(
            "-".join(case),
            result.posterior.attrs["method"],
            seconds,
            smallest_ess(result),
            smallest_ess(result, method="tail"),
            f"{float(az.rhat(result)['beta'].max()):.4f}",
            largest_quantile_error(result, truth),
            *(f"{x:.3f}" for x in (value - truth["log_evidence"], error, truth["log_evidence_se"])),
            "yes" * warned,
        )


PARTS = [convergence, ep, sample]
