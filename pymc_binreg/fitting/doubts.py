"""Warnings about results: the figure that is in doubt, and what to use instead."""

import numpy as np

from pymc_binreg.approximation.accuracy import estimated_accuracy
from pymc_binreg.approximation.fit import Fit
from pymc_binreg.approximation.ridges import find_ridges
from pymc_binreg.bridge.read import Reading
from pymc_binreg.bridge.refusals import listed
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.errors import warn
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.jit import Array
from pymc_binreg.sampling.mixing import mixing

USE_SAMPLE = "Use `br.sample()`, which is exact."
# The least overlap with the posterior that passes, for the worst coefficient.
_LEAST_ACCURACY = 0.8
# The series understates a large skew, so the overlap of even the best Gaussian has its own bar.
_LEAST_GAUSSIANITY = 0.85
_WIDEST_GAP = 0.3
_WORST_PARETO_K = 0.7  # Vehtari and others (2024)
_EVEN_WEIGHTS, _LEAST_EFFICIENCY = 0.5, 0.1
_FEWEST_FAMILIES, _LEAST_ACCEPTANCE = 20, 0.05
_MOST_DIVERGENT = 0.01
_SHORTEST_JUDGED, _LEAST_ESS = 20, 100
_WORST_EVIDENCE_ERROR = 0.1


def warn_if_unconverged(method: str, fit: Fit) -> None:
    if not fit.converged:
        warn(f"{method} did not converge in {fit.iterations} iterations. {USE_SAMPLE}")


def warn_if_inaccurate(method: str, reading: Reading, ep: Fit, judged: Gaussian) -> None:
    """Warn if some coefficient's marginal is estimated to be far from the posterior's."""
    if warn_of_heavy_tails(method, reading, ep):
        return
    best, accuracy = estimated_accuracy(reading.regression, ep, [ep.gaussian, judged])
    if best.min() < _LEAST_GAUSSIANITY or accuracy.min() < _LEAST_ACCURACY:
        worst = int(accuracy.argmin())
        remedy = "Use `br.fit_ep()`, or `br.sample()`, which is exact."
        warn(
            f"{method} is a poor approximation here: its marginal of {reading.labels[worst]} has "
            f"an estimated accuracy of only {accuracy[worst]:.2f}, where 1 is exact. "
            f"{remedy if best.min() >= _LEAST_GAUSSIANITY else USE_SAMPLE}"
        )


def warn_if_beyond_correction(method: str, reading: Reading, ep: Fit, means: Array) -> None:
    """Warn about improved marginals with these means. EP's means are reliable even under skew."""
    if warn_of_heavy_tails(method, reading, ep):
        return
    gaps = np.abs(means - ep.gaussian.mean) / ep.gaussian.sd
    if not gaps.max() < _WIDEST_GAP:
        warn(
            f"{method} is a poor approximation here: its mean of {reading.labels[gaps.argmax()]} "
            f"is {gaps.max():.2f} standard deviations from that of plain EP. {USE_SAMPLE}"
        )


def warn_of_heavy_tails(method: str, reading: Reading, ep: Fit) -> bool:
    """Warn if the posterior has tails that only `sample` reaches, and say whether it has."""
    if (ridges := find_ridges(reading.regression, ep)) is not None:
        warn(
            f"The posterior has heavy tails in {ridges.index.size} of its coefficients "
            f"({listed(reading.labels[j] for j in ridges.index)}): the data are separated or "
            f"silent there, so the prior's tail remains. {method} misses such tails. Use "
            "`br.sample()`, which covers them."
        )
    return ridges is not None


def warn_of_weights(draws: Draws) -> None:
    """Warn if importance weights are uneven, or have a heavy tail that shows."""
    found = draws.diagnostics
    factor, k = found["efficiency_factor"], found["pareto_k"]
    # When all weights are nearly equal k can be high, and is then harmless.
    is_heavy = k > _WORST_PARETO_K and factor < _EVEN_WEIGHTS
    if is_heavy or factor < _LEAST_EFFICIENCY:
        warn(
            f"The importance weights are unreliable: the efficiency factor is {factor:.1%} and "
            f"Pareto k is {k:.2f}. Use `br.sample()` or `br.sample_smc()`."
        )


def warn_of_collapse(draws: Draws) -> None:
    """Warn if few of SMC's first particles have descendants, or its moves were all refused."""
    found = draws.diagnostics
    families, acceptance = found["families"], found.get("acceptance", 1.0)
    if families < _FEWEST_FAMILIES or acceptance < _LEAST_ACCEPTANCE:
        warn(
            f"SMC has collapsed: its {found['particles']} particles descend from about "
            f"{families:.0f}, and {acceptance:.0%} of the last moves were accepted. Raise "
            "`particles` or `threshold`, or use `br.sample()`."
        )


def warn_of_divergences(draws: Draws, remedy: str) -> None:
    diverging = draws.statistics.get("diverging")
    if diverging is not None and diverging.mean() > _MOST_DIVERGENT:
        warn(f"{diverging.sum()} of {diverging.size} trajectories diverged. {remedy}")


def warn_of_mixing(reading: Reading, draws: Draws, remedy: str) -> None:
    """Warn if the chains are stuck or disagree by more than their length explains."""
    chains, length, _ = draws.coefficients.shape
    if length < _SHORTEST_JUDGED:
        return
    found = mixing(draws.coefficients)
    worst, total = int(found.bulk_ess.argmin()), chains * length
    # Independent draws give an R-hat of up to about 1 + 10 / length by chance.
    if (
        found.bulk_ess[worst] < min(_LEAST_ESS, total / 10)
        or found.r_hat.max() > 1.05 + 10 / length
    ):
        warn(
            f"The chains mix poorly: {reading.labels[worst]} has an effective sample size of "
            f"{found.bulk_ess[worst]:.0f} in {total} draws, and the largest R-hat is "
            f"{found.r_hat.max():.2f}. {remedy}"
        )


def warn_if_short_of_standards(draws: Draws) -> None:
    """Warn if `sample` spent its budget before its own checks passed."""
    found, remedy = draws.diagnostics, "Ask for more `draws`, or use priors with lighter tails."
    if "largest_r_hat" in found:
        bulk, tail, r_hat = (
            found[name] for name in ("smallest_bulk_ess", "smallest_tail_ess", "largest_r_hat")
        )
        if not (bulk >= 1000 and tail >= 400 and r_hat < 1.01):
            warn(
                f"Sampling stopped at its budget with a bulk ESS of {bulk:.0f}, a tail ESS of "
                f"{tail:.0f} and an R-hat of {r_hat:.3f}. {remedy}"
            )
        if not found[
            "heavy_tailed"
        ]:  # far out on a ridge HMC is expected to fail; other moves work
            warn_of_divergences(draws, "Compare with `pm.sample()`, or use narrower priors.")
    if not draws.evidence.standard_error < _WORST_EVIDENCE_ERROR:
        warn(
            f"The log evidence is rough: its standard error is "
            f"{draws.evidence.standard_error:.2f}. The draws are not affected. {remedy}"
        )
