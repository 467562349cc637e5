"""What the methods of selection return, and the errors of inclusion probabilities."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.draws import Draws, Evidence, Inclusion
from pymc_binreg.sampling.diagnostics.mixing import effective_size
from pymc_binreg.sampling.indicators.space import Subsets, SubsetSpace

# Each iteration of a run gives the subsets and the coefficients of all its chains.
Run = Iterator[tuple[Subsets, Array]]
N_BEST = 20
_BATCHES = 125  # for batch means; found by trial


def error_goal(draws: int) -> float:
    """Return the Monte Carlo error to aim for: a little less than independent draws would give."""
    return 0.35 / math.sqrt(draws)


def inclusion_errors(batch_means: Array) -> Array:
    """Return the errors of the means of (chain, batch, candidate); neighbours may be correlated."""
    chains, count = len(batch_means), batch_means[..., 0].size
    squares = batch_means.var(axis=(0, 1)) / np.minimum(effective_size(batch_means), count)
    if chains > 1:
        squares = np.maximum(squares, batch_means.mean(axis=1).var(axis=0, ddof=1) / chains)
    # A candidate that was hardly ever switched may have been missed; allow for two visits.
    shares = batch_means.mean(axis=(0, 1))
    variance = shares * (1.0 - shares)
    visits = variance.sum() / squares.sum() if squares.any() else count
    return np.sqrt(np.maximum(squares, 0.5 * variance / visits) + (2.0 / visits) ** 2)


def inclusion(
    space: SubsetSpace,
    draws: Subsets,
    probability: Array,
    error: Array,
    best: tuple[Subsets, Array],
) -> Inclusion:
    """Restate a result in coefficients rather than candidates."""
    return Inclusion(
        space.per_coefficient(probability),
        space.per_coefficient(error, kept=0.0),
        space.per_coefficient(draws),
        space.per_coefficient(best[0]),
        best[1],
    )


class Record:
    """The states of one run's chains. Only active coefficients are stored, since few may be."""

    def __init__(self, space: SubsetSpace, run: Run) -> None:
        self.space, self._run = space, run
        self._flags: list[np.ndarray] = []
        self._values: list[Array] = []

    def extend(self, iterations: int) -> np.ndarray:
        """Run on. Return all states as bits, each chain's end to end, relatives side by side."""
        for subsets, coefficients in islice(self._run, iterations):
            self._flags.append(np.packbits(subsets, axis=1))
            self._values.append(coefficients[self.space.per_coefficient(subsets)])
            workers.advance(1)
        return np.stack(self._flags, axis=1).reshape(-1, self._flags[0].shape[1])

    def coefficients(self, positions: Indices) -> Array:
        """Return the coefficients at these positions among the states."""
        chains, iterations = np.divmod(positions, len(self._flags))
        found = np.zeros((positions.size, self.space.candidate_of.size))
        for iteration in np.unique(iterations):
            active = self.space.per_coefficient(_unpack(self._flags[iteration], self.space))
            everyone = np.zeros(active.shape)
            everyone[active] = self._values[iteration]
            found[iterations == iteration] = everyone[chains[iterations == iteration]]
        return found


def _unpack(packed: np.ndarray, space: SubsetSpace) -> Subsets:
    return np.unpackbits(packed, -1, space.size).view(bool)


def sample_until_precise(
    method: str,
    space: SubsetSpace,
    runs: Sequence[Run],
    least: int,
    most: int,
    draws: int,
    chains: int,
    evidence_from: Callable[[Subsets], Evidence],
) -> Draws:
    """Extend the runs by so many iterations at a time, until the errors are small enough.

    `evidence_from` is then given a thinned sample of their states.
    """
    goal, done, more = error_goal(max(draws * chains, 4000)), 0, least
    records = [Record(space, run) for run in runs]
    while more > 0:
        workers.begin("Sampling subsets", len(runs) * more)
        packed = np.stack(workers.share(partial(Record.extend, iterations=more), records))
        done += more
        batches = np.array_split(packed, min(_BATCHES, packed.shape[1]), axis=1)
        means = np.stack([_unpack(batch, space).mean(axis=1) for batch in batches], axis=1)
        error = inclusion_errors(means)
        shortfall = (error.max() / goal) ** 2
        wanted = math.ceil(done * (min(1.1 * float(shortfall), 4.0) - 1.0))
        more = min(wanted, most - done) if shortfall > 1.0 else 0

    length = packed.shape[1]
    kept = np.arange(draws * chains) * (len(records) * length) // (draws * chains)
    coefficients = [
        r.coefficients(kept[kept // length == k] % length) for k, r in enumerate(records)
    ]
    states = packed.reshape(-1, packed.shape[-1])
    keys, counts = zip(*Counter(map(bytes, states)).most_common(N_BEST), strict=True)
    best = _unpack(np.array([np.frombuffer(key, np.uint8) for key in keys]), space)
    drawn = _unpack(states[kept], space).reshape(chains, draws, -1)
    probability = np.average(means, axis=1, weights=[b.shape[1] for b in batches]).mean(axis=0)
    return Draws(
        method,
        np.concatenate(coefficients).reshape(chains, draws, -1),
        None,
        evidence_from(_unpack(states[:: max(1, len(states) // 4000)], space)),
        {},
        {"iterations": done, "disagreement": float(np.ptp(means.mean(axis=1), axis=0).max())},
        inclusion=inclusion(
            space, drawn, probability, error, (best, np.array(counts) / len(states))
        ),
    )
