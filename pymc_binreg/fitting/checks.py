"""Checks of approximations and of selection. Each returns a `Doubt`, or None if all is well."""

from collections.abc import Sequence

import numpy as np

from pymc_binreg.approximation.accuracy import estimated_accuracy
from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE, expectation_propagation
from pymc_binreg.approximation.fit import Fit
from pymc_binreg.approximation.ridges import find_ridges
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.doubts import About, Doubt
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.errors import listed
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.regression import Regression
from pymc_binreg.fitting.remedies import use_sample
from pymc_binreg.sampling.diagnostics.checks import of_evidence
from pymc_binreg.sampling.slab_probabilities import has_mixture
from pymc_binreg.selection.overall_evidence import RELIABLE_ERROR

# The least overlap with the posterior that passes, for the worst coefficient.
LEAST_ACCURACY = 0.8
# The series understates a large skew, so the overlap of even the best Gaussian has its own bar.
_LEAST_GAUSSIANITY = 0.85
_WIDEST_GAP = 0.3
_WIDEST_DISAGREEMENT, _WORST_INCLUSION_ERROR = 0.2, 0.05


def of_convergence(method: str, fit: Fit) -> Doubt | None:
    """Doubt iterations that ran out, or ended somewhere other than at a peak."""
    if not fit.converged:
        return Doubt(
            About.APPROXIMATION, f"{method} did not converge in {fit.iterations} iterations."
        )
    if not fit.is_indefinite:
        return None
    return Doubt(
        About.APPROXIMATION,
        f"{method} stopped where the Hessian is indefinite: at a saddle or on a flat ridge, "
        "not at a peak, so its spread and evidence are unreliable. The posterior may have "
        "several modes, as with nearly equal columns under heavy-tailed priors, or outliers "
        "under the robit link.",
        "Drop redundant columns, or use Normal priors and the logit.",
    )


def of_shape(
    method: str, regression: Regression, labels: Sequence[str], ep: Fit, is_whole: bool = True
) -> Doubt | None:
    """Doubt any method but `sample` on a posterior with heavy tails, or with several modes."""
    if has_mixture(regression):
        return Doubt(
            About.MODES,
            "A spike-and-slab prior gives the posterior several modes of very different widths. "
            f"{method} does not capture them.",
            use_sample(regression, "moves between them", is_whole),
        )
    if (ridges := find_ridges(regression, ep, probe_all=False)) is None:
        return None
    return Doubt(
        About.APPROXIMATION,
        f"The posterior has heavy tails, as in {listed(labels[j] for j in ridges.index)}: the data "
        f"are separated or silent there, so the prior's tail remains. {method} misses such tails.",
        use_sample(regression, "covers them", is_whole, is_heavy=True),
    )


def of_accuracy(
    method: str, accuracy: Array, remedy: str = "", least: float = LEAST_ACCURACY
) -> Doubt | None:
    if accuracy.min() >= least:
        return None
    finding = (
        f"{method} is a poor approximation here: its marginal of {{}} has an estimated accuracy "
        f"of only {accuracy.min():.2f}, where 1 is exact."
    )
    return Doubt(About.APPROXIMATION, finding, remedy, int(accuracy.argmin()))


def of_marginals(method: str, regression: Regression, ep: Fit, judged: Gaussian) -> Doubt | None:
    """Doubt a Gaussian if some coefficient's marginal seems to be far from the posterior's."""
    best, accuracy = estimated_accuracy(regression, ep, [ep.gaussian, judged])
    if not best.min() >= _LEAST_GAUSSIANITY:
        return of_accuracy(method, accuracy, least=np.inf)
    module = "br" if regression.is_in_memory else "pymc_binreg.distributed"
    closer = f"Or use `{module}.fit_ep()`, which is closer than this."
    return of_accuracy(method, accuracy, f"{use_sample(regression)} {closer}")


def of_correction(method: str, ep: Fit, grid: Array, density: Array) -> Doubt | None:
    """Doubt improved marginals whose means stray from EP's, which are reliable even under skew."""
    gaps = np.abs(np.trapezoid(grid * density, grid) - ep.gaussian.mean) / ep.gaussian.sd
    if gaps.max() < _WIDEST_GAP:
        return None
    finding = (
        f"{method} is a poor approximation here: its mean of {{}} is {gaps.max():.2f} standard "
        "deviations from that of plain EP."
    )
    return Doubt(About.APPROXIMATION, finding, coordinate=int(gaps.argmax()))


def of_inclusion(error: Array, gap: float) -> Doubt | None:
    """Doubt inclusion probabilities with large errors, or on which chains disagree by `gap`."""
    if gap <= _WIDEST_DISAGREEMENT and error.max() < _WORST_INCLUSION_ERROR:
        return None
    return Doubt(
        About.DRAWS,
        f"The inclusion probabilities are unreliable: the chains disagree by up to {gap:.2f}, "
        f"and that of {{}} has an error of {error.max():.3f}.",
        "Ask for more `draws`, set `max_active`, or try another `method`.",
        int(error.argmax()),
    )


def of_evidence_over_subsets(draws: Draws) -> Doubt | None:
    doubt = of_evidence(draws, RELIABLE_ERROR)
    remedy = "Set or lower `max_active`." if draws.method == "smc" else 'Use `method="smc"`.'
    return doubt and doubt._replace(
        remedy=f"It can also be too low by several such errors. {remedy}"
    )


def of_best_subset(regression: Regression, labels: Sequence[str], index: Indices) -> Doubt | None:
    if not (index.size and regression.prior.independent):
        return None
    best = regression.restricted_to(index)
    ridges = find_ridges(best, expectation_propagation(best, tolerance=CALIBRATION_TOLERANCE))
    if ridges is None:
        return None
    return Doubt(
        About.DRAWS,
        "The most probable subset separates the data, which leaves heavy tails in "
        f"{listed(labels[j] for j in index[ridges.index])}. Their draws and the evidence miss "
        "those tails.",
        "Use Gaussian priors, or `br.sample()` on that subset.",
    )
