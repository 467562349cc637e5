"""Leave-one-out densities by Pareto-smoothed importance sampling (Vehtari and others, 2017).

    p(y_i | y_-i) ≈ Σ_s w_s p(y_i | β_s) / Σ_s w_s,        w_s = 1 / p(y_i | β_s),

with the largest weights replaced by the quantiles of a fitted generalised Pareto. This is `loo`.
"""

import math

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.sampling.weights import fit_pareto, log_sums

_SHORTEST_TAIL = 5


def leave_one_out(log_likelihood: Array, efficiency: float) -> Array:
    """Return each row's leave-one-out log density, its in-sample log density, and Pareto k.

    `log_likelihood` has one column per draw, and `efficiency` is the draws' ESS over their number.
    """
    count = log_likelihood.shape[1]
    n_tail = math.ceil(min(count / 5, 3 * math.sqrt(count / efficiency)))
    if n_tail < _SHORTEST_TAIL:
        raise ValueError(f"Leave-one-out needs more than {5 * _SHORTEST_TAIL} draws.")
    # The weights are 1 / likelihood, so the least likely draws form their tail.
    ordered = np.partition(log_likelihood, n_tail, axis=1)
    ordered[:, :n_tail] = np.sort(ordered[:, :n_tail], axis=1)[:, ::-1]
    least = ordered[:, n_tail - 1, None]
    weights = np.exp(least - ordered)
    tail, cutoff = weights[:, :n_tail], weights[:, n_tail, None]

    shape, scale = fit_pareto(tail - cutoff)
    levels = (np.arange(n_tail) + 0.5) / n_tail
    with np.errstate(all="ignore"):
        smooth = cutoff + (scale / shape)[:, None] * np.expm1(-shape[:, None] * np.log1p(-levels))
        is_fitted = np.isfinite(smooth).all(axis=1)
        smooth = np.where(is_fitted[:, None], np.minimum(smooth, 1.0), tail)
        # Outside the tail, weight times likelihood is the same for every draw.
        in_tail = log_sums(np.log(smooth) + ordered[:, :n_tail])
    numerator = np.logaddexp(in_tail, least[:, 0] + math.log(count - n_tail))
    held_out = numerator - np.log(smooth.sum(axis=1) + weights[:, n_tail:].sum(axis=1))
    unfitted = np.where(cutoff[:, 0] > 0.5, 0.0, np.inf)  # no tail at all, or one too wild to fit
    within = log_sums(ordered) - math.log(count)
    return np.stack([held_out, within, np.where(is_fitted, shape, unfitted)])
