"""Step methods on the whole of a model that has hyperparameters.

Moving 32 walkers costs little more than moving one. So a chain is a population, whose walkers
hand over their draws in turn, as those of `sample` do.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.blas import single_threaded_blas
from pymc_binreg.fitting.multilevel import calibrate, has_cheap_moves
from pymc_binreg.reading.model import Point
from pymc_binreg.reading.multilevel.model import ParsedMultilevel
from pymc_binreg.sampling.convergence import WALKERS
from pymc_binreg.sampling.evidence.bridge import bridge_to_gaussian
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.moves.walkers import Walkers
from pymc_binreg.sampling.multilevel.alternation import Alternation
from pymc_binreg.sampling.multilevel.automatic import prepared, tempered_walkers, warm_up

_WARM_UP, _WARM_UP_FROM_A_POINT = 12, 60
_UNUSUAL_GAIN = 1.0  # in the log weight
_MOST_IN_TURN, _NUMBERS_AHEAD = 32, 1 << 22  # of a walker's draws, and of all their values
_CHEAP_MOVES = 3  # a move then costs less than PyMC spends on a draw
_BRIDGED, _AIM, _LARGEST_ERROR = 8, 0.05, 0.15  # iterations, and errors of the log evidence


@dataclass
class JointChain:
    """Everything that changes as one chain runs. `sampling_state` saves whatever is in here."""

    move: Alternation
    points: Any = None
    values: dict[str, np.ndarray] = field(default_factory=dict)
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    taken: int = 0
    is_warm_up: bool = True


class JointSampler:
    """What all chains share. It is fitted once, from a fixed seed, and only guides their moves."""

    def __init__(self, parsed: ParsedMultilevel) -> None:
        self._parsed, model, rng = parsed, parsed.model, np.random.default_rng(0)
        with workers.running(workers.default_cores()):
            nested, self._ridges = prepared(calibrate(parsed, rng), rng)
            self._target, populations = warm_up(nested, self._ridges, 4, rng)
            # EP's own evidence can be off by several units here, and the walkers are at hand.
            runs = workers.share(
                lambda walkers: walkers.record(self._target, _BRIDGED), populations
            )
            value, error = bridge_to_gaussian(self._target, History.join(runs, 0), rng, _AIM)
        self.log_evidence = value if error < _LARGEST_ERROR else np.nan
        self._names = {model.rvs_to_values[v].name: v.name for v in model.free_RVs}
        self._default = model.initial_point(random_seed=0)

    def _start(self, chain: JointChain, point: Point, rng: np.random.Generator) -> None:
        target, length = self._target, _WARM_UP + self._target.split
        chain.move.ridge_moves = self._ridges
        walkers = Walkers(chain.move, usual := tempered_walkers(target, None, rng).points, rng)
        if not all(np.allclose(point[name], value) for name, value in self._default.items()):
            # The user chose this start.
            inner = self._parsed.inner.from_unconstrained(
                {v: point[k] for k, v in self._names.items()}
            )
            walkers.points = np.tile(target.to_standard(inner[None]), (WALKERS, 1))
            walkers.tune(target, _WARM_UP_FROM_A_POINT)
            # Where the approximation has next to no mass, a walker can be held for very long.
            limit = target.log_weights(usual).max() + _UNUSUAL_GAIN
            is_lost = ~(target.log_weights(walkers.points) < limit)
            walkers.points[is_lost] = usual[is_lost]
        walkers.tune(target, length)
        chain.points = walkers.points

    @single_threaded_blas()
    def _run_ahead(
        self, chain: JointChain, point: Point, rng: np.random.Generator, tuning: bool
    ) -> None:
        target = self._target
        if chain.points is None:
            self._start(chain, point, rng)
        if tuning:
            chain.points, statistics = chain.move(target, chain.points, rng, True)
            points = chain.points.copy()
        else:
            length = min(max(_NUMBERS_AHEAD // chain.points.size, 2), _MOST_IN_TURN)
            moves = _CHEAP_MOVES if has_cheap_moves(target.regression) else 1
            chain.points, history = chain.move.repeat(target, chain.points, rng, length * moves)
            points = history.points[:, moves - 1 :: moves].reshape(-1, chain.points.shape[1])
            statistics = {
                name: found.reshape(-1, moves).mean(axis=1).astype(found.dtype)
                for name, found in history.statistics.items()
            }
        target.leave_standard(points)
        values = self._parsed.inner.to_unconstrained(points)
        chain.values = {
            k: np.ascontiguousarray(values[v], point[k].dtype) for k, v in self._names.items()
        }
        chain.statistics = {name: found.ravel() for name, found in statistics.items()}
        chain.taken, chain.is_warm_up = 0, tuning

    def step(
        self, chain: JointChain, point: Point, rng: np.random.Generator, tuning: bool, wanted: Any
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Return the next point, and those of its statistics that are `wanted`."""
        if chain.taken >= len(chain.statistics.get("accepted", ())) or chain.is_warm_up != tuning:
            self._run_ahead(chain, point, rng, tuning)
        k, chain.taken = chain.taken, chain.taken + 1
        moved = {name: chain.values[name][k, ...].copy() for name in point}
        return moved, {name: found[k] for name, found in chain.statistics.items() if name in wanted}
