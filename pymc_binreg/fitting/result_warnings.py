"""Warnings about results: the figure that is in doubt, and what to use instead."""

from typing import Protocol

import numpy as np

from pymc_binreg.approximation.accuracy import estimated_accuracy
from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE, expectation_propagation
from pymc_binreg.approximation.fit import Fit
from pymc_binreg.approximation.ridges import find_ridges
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.errors import warn
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.regression import Regression
from pymc_binreg.fitting.remedies import use_sample
from pymc_binreg.reading.model import ParsedModel
from pymc_binreg.reading.refusals import listed
from pymc_binreg.sampling.diagnostics.mixing import mixing
from pymc_binreg.sampling.spike_and_slab import has_mixture
from pymc_binreg.selection.overall_evidence import RELIABLE_ERROR

# The least overlap with the posterior that passes, for the worst coefficient.
LEAST_ACCURACY = 0.8
# The series understates a large skew, so the overlap of even the best Gaussian has its own bar.
_LEAST_GAUSSIANITY = 0.85
_WIDEST_GAP = 0.3
_WORST_PARETO_K = 0.7  # Vehtari and others (2024)
_EVEN_WEIGHTS, _LEAST_EFFICIENCY = 0.5, 0.1
_FEWEST_FAMILIES, _LEAST_ACCEPTANCE = 20, 0.05
_MOST_DIVERGENT = 0.01
# Trajectories that hit the wall of separated data are rejected, and harmless if all else passes.
_MOST_REBOUNDS = 0.05
_SHORTEST_JUDGED, _LEAST_ESS = 20, 100
# Somewhat short of what `sample` aims for, so that a near miss passes.
_LEAST_BULK, _LEAST_TAIL, _WORST_R_HAT = 1000, 400, 1.01
_LEAST_DRAWS_A_WALKER = 2.5
_WORST_EVIDENCE_ERROR = 0.1
_WIDEST_DISAGREEMENT, _WORST_INCLUSION_ERROR = 0.2, 0.05


class Subject(Protocol):
    """A regression with a name for each coefficient."""

    @property
    def regression(self) -> Regression: ...

    @property
    def labels(self) -> list[str]: ...


def warn_if_unsettled(method: str, job: Subject, fit: Fit) -> None:
    """Warn if the iterations ran out, or ended somewhere other than at a peak."""
    if not fit.converged:
        warn(
            f"{method} did not converge in {fit.iterations} iterations. "
            f"{use_sample(job.regression)}"
        )
    elif fit.is_indefinite:
        warn(
            f"{method} stopped where the Hessian is indefinite: at a saddle or on a flat ridge, "
            "not at a peak, so its spread and evidence are unreliable. The posterior may have "
            "several modes, as with nearly equal columns under heavy-tailed priors, or outliers "
            "under the robit link. Drop redundant columns, or use Normal priors and the logit."
        )


def warn_if_inaccurate(method: str, job: Subject, ep: Fit, judged: Gaussian) -> None:
    """Warn if some coefficient's marginal is estimated to be far from the posterior's."""
    if warn_of_shape(method, job, ep):
        return
    best, accuracy = estimated_accuracy(job.regression, ep, [ep.gaussian, judged])
    if not (best.min() >= _LEAST_GAUSSIANITY and accuracy.min() >= LEAST_ACCURACY):
        worst = int(accuracy.argmin())
        remedy = use_sample(job.regression)
        if best.min() >= _LEAST_GAUSSIANITY:
            module = "br" if job.regression.is_in_memory else "pymc_binreg.distributed"
            remedy += f" Or use `{module}.fit_ep()`, which is closer than this."
        warn_of_poor_marginal(method, job.labels[worst], accuracy[worst], remedy)


def warn_of_poor_marginal(method: str, label: str, accuracy: float, remedy: str) -> None:
    warn(
        f"{method} is a poor approximation here: its marginal of {label} has an estimated accuracy "
        f"of only {accuracy:.2f}, where 1 is exact. {remedy}"
    )


def warn_if_beyond_correction(method: str, job: Subject, ep: Fit, means: Array) -> None:
    """Warn about improved marginals with these means. EP's means are reliable even under skew."""
    if warn_of_shape(method, job, ep):
        return
    gaps = np.abs(means - ep.gaussian.mean) / ep.gaussian.sd
    if not gaps.max() < _WIDEST_GAP:
        warn(
            f"{method} is a poor approximation here: its mean of {job.labels[gaps.argmax()]} "
            f"is {gaps.max():.2f} standard deviations from that of plain EP. "
            f"{use_sample(job.regression)}"
        )


def warn_of_shape(method: str, job: Subject, ep: Fit, is_whole: bool = True) -> bool:
    """Warn if the posterior has tails or modes that only `sample` reaches; say if it has."""
    if has_mixture(job.regression):
        remedy = use_sample(job.regression, "moves between them", is_whole=is_whole)
        warn(
            "A spike-and-slab prior gives the posterior several modes of very different widths. "
            f"{method} does not capture them. {remedy}"
        )
        return True
    if (ridges := find_ridges(job.regression, ep, probe_all=False)) is not None:
        remedy = use_sample(job.regression, "covers them", is_whole=is_whole, is_heavy=True)
        warn(
            f"The posterior has heavy tails, as in "
            f"{listed(job.labels[j] for j in ridges.index)}: the data are separated or "
            f"silent there, so the prior's tail remains. {method} misses such tails. {remedy}"
        )
    return ridges is not None


def warn_of_weights(job: Subject, draws: Draws) -> None:
    """Warn if importance weights are uneven, or have a heavy tail that shows."""
    found = draws.diagnostics
    factor, k = found["efficiency_factor"], found["pareto_k"]
    # When all weights are nearly equal k can be high, and is then harmless.
    is_heavy = k > _WORST_PARETO_K and factor < _EVEN_WEIGHTS
    if is_heavy or not factor >= _LEAST_EFFICIENCY:
        warn(
            f"The importance weights are unreliable: the efficiency factor is {factor:.1%} and "
            f"Pareto k is {k:.2f}. {use_sample(job.regression)}"
        )


def warn_of_collapse(draws: Draws) -> None:
    """Warn if few of SMC's first particles have descendants, or its moves were all refused."""
    found = draws.diagnostics
    families, acceptance = found["families"], found.get("acceptance", 1.0)
    if not (families >= _FEWEST_FAMILIES and acceptance >= _LEAST_ACCEPTANCE):
        warn(
            f"SMC has collapsed: its {found['particles']} particles descend from about "
            f"{families:.0f}, and {acceptance:.0%} of the last moves were accepted. Raise "
            "`particles` or `threshold`, or use `br.sample()`."
        )


def warn_of_divergences(draws: Draws, remedy: str, most: float = _MOST_DIVERGENT) -> None:
    diverging = draws.statistics.get("diverging")
    if diverging is not None and diverging.mean() > most:
        warn(f"{diverging.sum()} of {diverging.size} trajectories diverged. {remedy}")


def warn_of_mixing(parsed: ParsedModel, draws: Draws, remedy: str) -> None:
    """Warn if the chains are stuck or disagree by more than their length explains."""
    chains, length, _ = draws.coefficients.shape
    if length < _SHORTEST_JUDGED:
        return
    found = mixing(draws.coefficients)
    worst, total = int(found.bulk_ess.argmin()), chains * length
    # Independent draws give an R-hat of up to about 1 + 10 / length by chance.
    enough, highest = min(_LEAST_ESS, total / 10), 1.05 + 10 / length
    if not (found.bulk_ess[worst] >= enough and found.r_hat.max() <= highest):
        warn(
            f"The chains mix poorly: {parsed.labels[worst]} has an effective sample size of "
            f"{found.bulk_ess[worst]:.0f} in {total} draws, and the largest R-hat is "
            f"{found.r_hat.max():.2f}. {remedy}"
        )


def warn_if_short_of_standards(draws: Draws, nuts_call: str) -> None:
    """Warn if `sample` spent its budget before its own checks passed."""
    found, remedy = draws.diagnostics, "Ask for more `draws`, or use priors with lighter tails."
    if found.get("misses_a_tail"):
        warn(
            f"The hyperparameter '{found['unreached']}' has a tail that the draws do not reach, so "
            "its far quantiles and the evidence may be wrong. That happens where the data do not "
            "bound a vague prior. Give it a narrower one, such as `pm.HalfNormal` for a scale."
        )
    if "largest_r_hat" in found:
        bulk, tail, r_hat = (
            found[name] for name in ("smallest_bulk_ess", "smallest_tail_ess", "largest_r_hat")
        )
        if not (bulk >= _LEAST_BULK and tail >= _LEAST_TAIL and r_hat < _WORST_R_HAT):
            warn(
                f"Sampling stopped at its budget with a bulk ESS of {bulk:.0f}, a tail ESS of "
                f"{tail:.0f} and an R-hat of {r_hat:.3f}. {remedy}"
            )
        # Far out on a ridge HMC is expected to fail, and the other moves take over.
        if not found["heavy_tailed"]:
            warn_of_divergences(
                draws, f"Compare with {nuts_call}, or use narrower priors.", _MOST_REBOUNDS
            )
    if not np.isnan(draws.evidence.value):  # which has a warning of its own
        warn_of_rough_evidence(draws, remedy)


def warn_of_stuck_walkers(parsed: ParsedModel, draws: Draws) -> None:
    """Warn if each walker is worth about one draw, so that their shares of any modes are chance."""
    found = draws.diagnostics
    if found["smallest_bulk_ess"] < _LEAST_DRAWS_A_WALKER * found["walkers"]:
        where = ""
        if draws.coefficients.shape[1] >= _SHORTEST_JUDGED:
            where = f" in {parsed.labels[mixing(draws.coefficients).bulk_ess.argmin()]}"
        warn(
            f"The walkers disagree{where}, and hardly move. The posterior may have several modes "
            "that they do not cross, or a narrow ridge, and the draws are unreliable. Centre the "
            "columns and drop any that nearly repeat others, or compare with `pm.sample()`."
        )


def warn_of_rough_evidence(draws: Draws, remedy: str, worst: float = _WORST_EVIDENCE_ERROR) -> None:
    if not (error := draws.evidence.standard_error) < worst:
        warn(
            f"The log evidence is rough: its standard error is {error:.2f}. The draws are not "
            f"affected. {remedy}"
        )


def warn_of_selection(parsed: ParsedModel, draws: Draws) -> None:
    """Warn if the chains disagree on some inclusion probability, or a subset's tails are missed."""
    assert draws.inclusion is not None
    error, gap = draws.inclusion.error, draws.diagnostics.get("disagreement", 0.0)
    if gap > _WIDEST_DISAGREEMENT or not error.max() < _WORST_INCLUSION_ERROR:
        warn(
            f"The inclusion probabilities are unreliable: the chains disagree by up to {gap:.2f}, "
            f"and that of {parsed.labels[error.argmax()]} has an error of {error.max():.3f}. Ask "
            "for more `draws`, set `max_active`, or try another `method`."
        )
    remedy = "Set or lower `max_active`." if draws.method == "smc" else 'Use `method="smc"`.'
    skew = "It can also be too low by several such errors."
    warn_of_rough_evidence(draws, f"{skew} {remedy}", RELIABLE_ERROR)
    assert draws.inclusion.best_subsets is not None
    _warn_of_separation(parsed, np.flatnonzero(draws.inclusion.best_subsets[0]))


def _warn_of_separation(parsed: ParsedModel, index: Indices) -> None:
    if not (index.size and parsed.regression.prior.independent):
        return
    best = parsed.regression.restricted_to(index)
    ridges = find_ridges(best, expectation_propagation(best, tolerance=CALIBRATION_TOLERANCE))
    if ridges is not None:
        warn(
            "The most probable subset separates the data, which leaves heavy tails in "
            f"{listed(parsed.labels[j] for j in index[ridges.index])}. Their draws and the "
            "evidence miss those tails. Use Gaussian priors, or `br.sample()` on that subset."
        )
