"""A short text that identifies outcomes, whatever their names and whichever level is the success.

It is a sum over rows, so that partitions can work out their own shares. Saved results hold it:
it must never change.
"""

from collections.abc import Sequence

import numpy as np

from pymc_binreg.compute.jit import Array

CHECKSUM_STATISTIC = "outcome_digest"  # how step methods report it


def mix(bits: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def partial_checksum(won: Array, lost: Array, weights: Array, first_row: int = 0) -> np.ndarray:
    """Return these rows' share, with the outcomes as they are and swapped."""
    *counts, weight_bits = ((values + 0.0).view(np.uint64) for values in (won, lost, weights))
    rows = mix(mix(np.arange(first_row, first_row + won.size, dtype=np.uint64)) ^ weight_bits)
    return np.array([mix(mix(rows ^ a) ^ b).sum() for a, b in (counts, counts[::-1])])


def finish_checksum(shares: Sequence[np.ndarray]) -> str:
    return f"{np.sum(shares, axis=0).min():016x}"


def as_statistic(checksum: str) -> float:
    """Return the first 52 bits as a float, which every trace and file format keeps exactly."""
    return float(int(checksum[:13], 16))
