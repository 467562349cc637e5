"""Checks of exact draws. Each returns a `Doubt`, or None if the figure passes."""

import math

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.doubts import About, Doubt
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.sampling.diagnostics.mixing import Mixing, mixing

# Tuning constants were found by trial, unless a reason or a source is given.
MOST_DIVERGENT = 0.01  # a share of the trajectories
# Trajectories that hit the wall of separated data are rejected, and harmless if all else passes.
MOST_REBOUNDS = 0.05
_SHORTEST_JUDGED, _LEAST_ESS = 20, 100
# Somewhat short of what `sample` aims for, so that a near miss passes.
_LEAST_BULK, _LEAST_TAIL, _WORST_R_HAT = 1000, 400, 1.01
_LEAST_DRAWS_PER_CHAIN = 2.5
_OUTERMOST, _LARGEST_SCALE = 0.02, 1e15  # a share of the draws, and one over a double's precision
_WORST_EVIDENCE_ERROR, _MOST_ERRORS_APART = 0.1, 5.0  # about 10% in a Bayes factor


def of_divergences(draws: Draws, most: float = MOST_DIVERGENT) -> Doubt | None:
    diverging = draws.statistics.get("diverging")
    if diverging is None or diverging.mean() <= most:
        return None
    return Doubt(About.DRAWS, f"{diverging.sum()} of {diverging.size} trajectories diverged.")


def of_mixing(draws: Draws) -> Doubt | None:
    """Doubt chains that are stuck, or that disagree by more than their length explains."""
    chains, length, _ = draws.coefficients.shape
    if length < _SHORTEST_JUDGED:
        return None
    found = mixing(draws.coefficients)
    worst, total = int(found.bulk_ess.argmin()), chains * length
    # Independent draws give an R-hat of up to about 1 + 10 / length by chance.
    enough, highest = min(_LEAST_ESS, total / 10), 1.05 + 10 / length
    if found.bulk_ess[worst] >= enough and found.r_hat.max() <= highest:
        return None
    finding = (
        f"The chains mix poorly: {{}} has an effective sample size of {found.bulk_ess[worst]:.0f} "
        f"in {total} draws, and the largest R-hat is {found.r_hat.max():.2f}."
    )
    return Doubt(About.DRAWS, finding, coordinate=worst)


def of_necks(points: Array, accepted: Array, least: float) -> Doubt | None:
    """Doubt HMC that can hardly move at the outermost draws of some coordinate.

    That is the neck of a funnel, which is too narrow for the step, so the mass beyond it is missed.
    With many coordinates more draws count, since one stuck chain is then outermost in some.
    """
    if (count := int(_OUTERMOST * len(points) * max(math.log10(points.shape[1]), 1.0))) == 0:
        return None
    order = np.argpartition(points, [count, -count], axis=0)
    ends = np.minimum(*(accepted[end].mean(axis=0) for end in (order[:count], order[-count:])))
    if ends.min() >= least:
        return None
    finding = "The hyperparameter '{}' has a tail that the draws do not reach: a funnel's neck."
    remedy = "Write what it scales in standard variables, as in `scale * z`."
    return Doubt(About.TAIL, finding, remedy, int(ends.argmin()))


def of_overflow(theta: Array, multipliers: Array) -> Doubt | None:
    """Doubt scales so large that all else is lost in rounding, which cuts their tail off."""
    if np.abs(multipliers).max() < _LARGEST_SCALE:
        return None
    return Doubt(
        About.TAIL,
        "The hyperparameter '{}' has a tail that the draws do not reach: it overflows.",
        "The data do not bound its prior. Use a narrower one, such as `pm.HalfNormal`.",
        int(np.ptp(theta, axis=0).argmax()),
    )


def are_stuck_apart(found: Mixing, n_chains: int) -> bool:
    """Say whether each chain is worth about one draw, so that shares of any modes are chance."""
    return bool(found.bulk_ess.min() < _LEAST_DRAWS_PER_CHAIN * n_chains)


def of_criteria(found: Mixing, n_chains: int, size: int) -> Doubt | None:
    """Doubt a run of `sample` that spent its budget before its own criteria were met.

    The first `size` of the quantities that were judged are the coordinates.
    """
    bulk, tail, r_hat = found.bulk_ess.min(), found.tail_ess.min(), found.r_hat.max()
    if bulk >= _LEAST_BULK and tail >= _LEAST_TAIL and r_hat < _WORST_R_HAT:
        return None
    finding = (
        f"Sampling stopped at its budget with a bulk ESS of {bulk:.0f}, a tail ESS of {tail:.0f} "
        f"and an R-hat of {r_hat:.3f}."
    )
    if not are_stuck_apart(found, n_chains):
        return Doubt(About.DRAWS, finding)
    return Doubt(
        About.MODES,
        f"{finding} The chains disagree in {{}}, and hardly move. The posterior may have several "
        "modes that they do not cross, or a narrow ridge, and the draws and the evidence are "
        "unreliable.",
        "Use priors that fix any signs and the order of any labels, centre the columns, and drop "
        "any that nearly repeat others.",
        int(found.bulk_ess[:size].argmin()),
    )


def reconciled(tempered: Evidence, bridged: Evidence) -> Evidence:
    """Widen the error to the gap if a fair bridge disagrees, as when particles lose a region."""
    gap = abs(tempered.value - bridged.value)
    allowed = _MOST_ERRORS_APART * math.hypot(tempered.standard_error, bridged.standard_error)
    is_at_odds = bridged.standard_error < _WORST_EVIDENCE_ERROR and gap > allowed
    return Evidence(bridged.value, gap) if is_at_odds else tempered


def of_evidence(draws: Draws, worst: float = _WORST_EVIDENCE_ERROR) -> Doubt | None:
    value, error = draws.evidence
    if np.isnan(value):
        finding = (
            "The log evidence is NaN: no approximation at hand overlaps the posterior enough to "
            "estimate it. The draws are not affected."
        )
        return Doubt(About.EVIDENCE, finding, "Compare models by `br.loo`.")
    if error < worst:
        return None
    finding = f"The log evidence is rough: its standard error is {error:.2f}."
    return Doubt(About.EVIDENCE, f"{finding} The draws are not affected.")
