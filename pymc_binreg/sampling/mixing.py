"""Effective sample sizes and R-hat (Vehtari and others, 2021).

These decide when a run may stop, so they sit on the hot path. They match ArviZ's, and take a
small part of its time because the autocorrelations stop at the first negative pair.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_binreg.core import workers
from pymc_binreg.core.jit import Array, kernel

_COEFFICIENTS_AT_ONCE = 16


class Mixing(NamedTuple):
    """One entry a coefficient."""

    bulk_ess: Array
    tail_ess: Array
    r_hat: Array


@kernel
def _sum_autocorrelations(centred: Array, within: Array, pooled: Array, times: Array) -> None:
    """Geyer's initial monotone sequence, for each series of several chains."""
    n_chains, length = centred.shape[1:]
    for series in range(centred.shape[0]):
        total, bound, pair = -1.0, 2.0, 0.0
        for lag in range(length - 1):
            products = 0.0
            for chain in range(n_chains):
                early, late = centred[series, chain, : length - lag], centred[series, chain, lag:]
                for t in range(late.size):
                    products += early[t] * late[t]
            shortfall = within[series] - products / (n_chains * length)
            pair += 1.0 - shortfall / pooled[series] if lag else 1.0
            if lag % 2:
                if not pair > 0.0:
                    break
                bound = min(bound, pair)
                total, pair = total + 2.0 * bound, 0.0
        times[series] = total


def _variances(chains: Array) -> tuple[Array, Array, Array]:
    length, means = chains.shape[-1], chains.mean(axis=-1)
    centred = chains - means[..., None]
    within = np.einsum("sct,sct->s", centred, centred) / (chains.shape[1] * (length - 1))
    return centred, within, within * (length - 1) / length + means.var(axis=-1, ddof=1)


def _effective_size(centred: Array, within: Array, pooled: Array) -> Array:
    times, count = np.empty(len(centred)), centred[0].size
    _sum_autocorrelations(centred, within, pooled, times)
    return np.where(pooled > 0.0, count / np.maximum(times, 1.0 / np.log10(count)), 1.0)


def _halves(draws: Array) -> Array:
    """Turn (chain, draw, series) into (series, half chain, draw)."""
    half = draws.shape[1] // 2
    both = np.concatenate([draws[:, :half], draws[:, -half:]])
    return np.ascontiguousarray(np.moveaxis(both, -1, 0), float)


def effective_size(draws: Array) -> Array:
    """Return the effective size for the mean of each series, indexed (chain, draw, series)."""
    if draws.shape[1] < 4:
        return np.full(draws.shape[-1], float(draws.shape[0]))
    return _effective_size(*_variances(_halves(draws)))


@lru_cache(maxsize=2)
def _scores(count: int) -> Array:
    return special.ndtri((np.arange(1, count + 1) - 0.375) / (count + 0.25))


def _normal_scores(chains: Array) -> Array:
    scores = np.empty((len(chains), chains[0].size))
    for row, series in zip(scores, chains, strict=True):
        row[np.argsort(series, axis=None)] = _scores(row.size)
    return scores.reshape(chains.shape)


def _judge(draws: Array) -> Array:
    chains = _halves(draws)
    scores = _normal_scores(chains)
    median = chains.reshape(len(chains), -1)[
        np.arange(len(chains)), np.abs(scores).reshape(len(chains), -1).argmin(axis=1)
    ]
    bulk = _variances(scores)
    folded = _variances(_normal_scores(np.abs(chains - median[:, None, None])))
    edge = special.ndtri(0.95)
    tails = [_effective_size(*_variances((side * scores > edge).astype(float))) for side in (1, -1)]
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.sqrt(np.maximum(bulk[2] / bulk[1], folded[2] / folded[1]))
    is_stuck = np.any(np.ptp(chains, axis=-1) == 0.0, axis=-1)  # ties would be ranked at random
    return np.where(
        is_stuck, [[1.0], [1.0], [np.inf]], [_effective_size(*bulk), np.minimum(*tails), r_hat]
    )


def mixing(draws: Array) -> Mixing:
    """Judge draws indexed (chain, draw, coefficient). Each chain needs four draws or more."""
    starts = range(0, draws.shape[-1], _COEFFICIENTS_AT_ONCE)
    parts = workers.share(lambda j: _judge(draws[..., j : j + _COEFFICIENTS_AT_ONCE]), starts)
    return Mixing(*np.hstack(parts))
