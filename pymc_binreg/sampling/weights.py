"""Importance weights, held as logarithms: their efficiency, their tail, and resampling.

The efficiency factor is (Σw)² / (N Σw²), as in section 4.1 of the paper. The tail is judged by
Pareto k (Vehtari and others, 2024). Resampling is systematic.
"""

import math

import numpy as np

from pymc_binreg.compute.jit import Array, Indices

_LOGARITHMS_AT_ONCE = 1 << 16


def log_sums(log_values: Array) -> Array:
    """Return the log of the sum along the last axis, in a tenth of the time of SciPy's."""
    peak = log_values.max(axis=-1)
    shift = np.where(np.isfinite(peak), peak, 0.0)
    with np.errstate(divide="ignore"):
        return shift + np.log(np.exp(log_values - shift[..., None]).sum(axis=-1))


def log_sum(log_values: Array) -> float:
    return float(log_sums(log_values))


def refuse_nan(log_values: Array) -> None:
    """A NaN loses every comparison, so without this it would pass for a weight of zero."""
    if np.isnan(log_values).any():
        raise FloatingPointError(
            "The log density is NaN at some draws. Centre and scale the predictors and the offset."
        )


def efficiency(log_weights: Array) -> float:
    """Return the effective sample size over the number of particles."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights) / weights.size)


def evenly(count: int, among: int, rng: np.random.Generator) -> Indices:
    """Return `count` evenly spaced positions below `among`, from a random start."""
    return np.minimum((np.arange(count) + rng.random()) * among / max(count, 1), among - 1).astype(
        np.intp
    )


def systematic(log_weights: Array, count: int, rng: np.random.Generator) -> Indices:
    """Resample. Copies come out side by side, where an autocorrelation shows them as copies."""
    refuse_nan(log_weights)
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    # How many of the evenly spaced marks lie below each particle's end.
    below = np.minimum(
        (cumulative * (count / cumulative[-1]) + rng.random()).astype(np.intp), count
    )
    below[cumulative.searchsorted(cumulative[-1]) :] = count
    return np.bincount(below, minlength=count + 1)[:count].cumsum()


def tail_length(count: int) -> int:
    """Return how many of the largest weights form the tail (Vehtari and others, 2024)."""
    return math.ceil(min(count / 5, 3 * math.sqrt(count)))


def fit_pareto(excesses: Array) -> tuple[Array, Array]:
    """Fit a generalised Pareto distribution to each sorted row (Zhang and Stephens, 2009).

    Returns the shapes, shrunk towards 0.5 as in Pareto smoothing, and the scales.
    """
    count = excesses.shape[1]
    n_grid = 30 + math.isqrt(count)
    grid = 1.0 - np.sqrt(n_grid / (np.arange(1, n_grid + 1) - 0.5))
    with np.errstate(all="ignore"):
        quartile = excesses[:, int(count / 4 + 0.5) - 1, None]
        rates = 1.0 / excesses[:, -1:] + grid / (3.0 * quartile)
        stride = max(1, _LOGARITHMS_AT_ONCE // excesses.size)
        shapes = np.hstack(
            [
                np.log1p(-rates[:, k : k + stride, None] * excesses[:, None]).mean(axis=-1)
                for k in range(0, n_grid, stride)
            ]
        )
        profile = count * (np.log(-rates / shapes) - shapes - 1.0)
        weights = np.exp(profile - profile.max(axis=1, keepdims=True))
        rate = np.sum(weights * rates, axis=1) / weights.sum(axis=1)
        shape = np.log1p(-rate[:, None] * excesses).mean(axis=1)
        return (count * shape + 5.0) / (count + 10), -shape / rate


def pareto_k(largest_log_weights: Array, count: int) -> float:
    """Return the tail index of `count` weights, given at least their tail and one more."""
    tail = np.sort(largest_log_weights)[-tail_length(count) - 1 :]
    if tail.size < 6:
        return math.nan
    if tail[-1] - tail[0] < 1e-9:  # equal weights have no tail at all
        return 0.0
    weights = np.exp(tail - tail[-1])
    shape = float(fit_pareto((weights[1:] - weights[0])[None])[0][0])
    return shape if math.isfinite(shape) else math.inf


def log_student(squares: Array, size: int, df: float) -> Array:
    """Return the standard multivariate Student's log density, given the squared radii."""
    constant = (
        math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
    )
    return constant - (df + size) / 2 * np.log1p(squares / df)
