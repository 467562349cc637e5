"""A regression whose rows, and their sites, live on the workers of a Dask cluster.

Every task is a pure function of a block and of small arguments, so Dask can recompute whatever
a lost worker held.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from distributed import Client, Future

from pymc_binreg.compute import workers
from pymc_binreg.compute.blas import single_threaded_blas
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.regression import Regression, State, add_summaries, fold_blocks
from pymc_binreg.core.terms import Terms

_FAN_IN = 8


class Partition(NamedTuple):
    """Some rows. `y` counts the successes."""

    matrix: Array
    y: Array
    trials: Array
    weights: Array
    offset: Array


def _visit_partition(
    visit: Callable[[Terms, Any], tuple[State, Any]],
    terms_of: Callable[[Partition], list[Terms]],
    partition: Partition,
    states: Sequence[State] | None,
) -> tuple[list[State], Any]:
    with single_threaded_blas():
        return fold_blocks(visit, terms_of(partition), states)


@dataclass(frozen=True)
class RemoteRegression(Regression):
    """`partitions` are futures, which `terms_of` turns into terms. Only the prior is local."""

    client: Client = None
    partitions: Sequence[Future] = ()
    terms_of: Callable[[Partition], list[Terms]] | None = None
    total_rows: int = 0
    is_in_memory = _is_one_part = False

    @property
    def n_rows(self) -> int:
        return self.total_rows

    def fold(
        self, visit: Callable[[Terms, Any], tuple[State, Any]], states: Sequence[Any] | None = None
    ) -> tuple[list[Any], Any]:
        submit, count = self.client.submit, len(self.partitions)
        remote, local = (states[:count], states[count:]) if states else ([None] * count, None)
        visited = [
            submit(_visit_partition, visit, self.terms_of, partition, state, pure=False)
            for partition, state in zip(self.partitions, remote, strict=True)
        ]
        new_states, sums = ([submit(operator.getitem, pair, k) for pair in visited] for k in (0, 1))
        del visited
        while len(sums) > 1:  # a fixed tree, so the rounding does not depend on the schedule
            sums = [
                submit(add_summaries, *sums[k : k + _FAN_IN]) for k in range(0, len(sums), _FAN_IN)
            ]
        own_states, own = fold_blocks(visit, self.prior.terms, local)
        total = sums[0].result()
        workers.advance()
        return [*new_states, *own_states], add_summaries(total, own)
