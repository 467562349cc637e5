"""Effective sample sizes and R-hat (Vehtari and others, 2021).

These decide when a run may stop, so they sit on the hot path. They match ArviZ's, and take a
small part of its time because the autocorrelations stop at the first negative pair.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices, lean_kernel, use_widest_vectors

_COEFFICIENTS_AT_ONCE = 8
_TAIL_SCORE = float(special.ndtri(0.95))


class Mixing(NamedTuple):
    """One entry per coefficient."""

    bulk_ess: Array
    tail_ess: Array
    r_hat: Array


@lean_kernel
def _measure(series: Array, out: Array) -> None:
    """Fill in each series' effective size, and its pooled variance over that within chains.

    The autocorrelations are summed as Geyer's initial monotone sequence. `series` is used up.
    """
    use_widest_vectors()
    n_chains, length = series.shape[1:]
    count = n_chains * length
    for s in range(len(series)):
        grand = between = 0.0
        for chain in range(n_chains):
            values, mean = series[s, chain], 0.0
            for t in range(length):
                mean += values[t] / length
            for t in range(length):
                values[t] -= mean
            step = mean - grand
            grand += step / (chain + 1)
            between += step * (mean - grand) / (n_chains - 1)

        time, bound, pair, within, pooled = -1.0, 2.0, 0.0, 0.0, 0.0
        for lag in range(length - 1):
            products = 0.0
            for chain in range(n_chains):
                early, late = series[s, chain, : length - lag], series[s, chain, lag:]
                for t in range(late.size):
                    products += early[t] * late[t]
            if lag == 0:
                within, pooled = products / (count - n_chains), products / count + between
            pair += 1.0 - (within - products / count) / pooled if lag else 1.0
            if lag % 2:
                if not pair > 0.0:
                    break
                bound = min(bound, pair)
                time, pair = time + 2.0 * bound, 0.0
        out[s, 0] = count / max(time, 1.0 / math.log10(count)) if pooled > 0.0 else 1.0
        out[s, 1] = pooled / within


def _halves(draws: Array) -> Array:
    """Turn (chain, draw, series) into (series, half chain, draw)."""
    half = draws.shape[1] // 2
    halves = np.empty((draws.shape[-1], 2, len(draws), half))
    halves[:, 0] = np.moveaxis(draws[:, :half], -1, 0)
    halves[:, 1] = np.moveaxis(draws[:, -half:], -1, 0)
    return halves.reshape(len(halves), -1, half)


def effective_size(draws: Array) -> Array:
    """Return the effective size for the mean of each series, indexed (chain, draw, series)."""
    if draws.shape[1] < 4:
        return np.full(draws.shape[-1], float(draws.shape[0]))
    found = np.empty((draws.shape[-1], 2))
    _measure(_halves(draws), found)
    return found[:, 0]


@lru_cache(maxsize=2)
def _scores(count: int) -> Array:
    return special.ndtri((np.arange(1, count + 1) - 0.375) / (count + 0.25))


@lean_kernel
def _transform(series: Array, order: Indices, scores: Array, out: Array) -> None:
    """Fill in normal scores, those of the distance from the median, and both tails' indicators."""
    count = order.size
    high = count // 2
    low, median = high - 1, series[order[high]]
    for rank in range(count):
        out[0, order[rank]] = scores[rank]
        is_lower = high == count or (
            low >= 0 and median - series[order[low]] < series[order[high]] - median
        )
        out[1, order[low if is_lower else high]] = scores[rank]
        low, high = low - is_lower, high + 1 - is_lower
    for k in range(count):
        out[2, k], out[3, k] = out[0, k] < -_TAIL_SCORE, out[0, k] > _TAIL_SCORE


def _judge(draws: Array) -> Array:
    chains = _halves(draws)
    count = chains[0].size
    shuffled, forms = np.random.default_rng(0).permutation(count), np.empty((4, count))
    found = np.empty((len(chains), 4, 2))
    for series, own in zip(chains.reshape(-1, count), found, strict=True):
        # Effects whose scale underflows are all zero. Ranked by time, they would seem to drift.
        _transform(series, shuffled[series[shuffled].argsort()], _scores(count), forms)
        _measure(forms.reshape(4, *chains.shape[1:]), own)
    sizes, ratios = found.T
    spans = np.ptp(chains, axis=-1)  # ties, NaN and inf would all be ranked at random
    is_stuck = ~np.all((spans > 0.0) & np.isfinite(spans), axis=-1)
    judged = [sizes[0], sizes[2:].min(axis=0), np.sqrt(ratios[:2].max(axis=0))]
    return np.where(is_stuck, [[1.0], [1.0], [np.inf]], judged)


def mixing(draws: Array) -> Mixing:
    """Judge draws indexed (chain, draw, coefficient). Each chain needs four draws or more."""
    starts = range(0, draws.shape[-1], _COEFFICIENTS_AT_ONCE)
    parts = workers.share(lambda j: _judge(draws[..., j : j + _COEFFICIENTS_AT_ONCE]), starts)
    return Mixing(*np.hstack(parts))
