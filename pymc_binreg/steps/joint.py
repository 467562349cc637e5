"""Step methods on the whole of a model that has hyperparameters.

Moving a batch of 32 chains costs little more than moving one. So each of PyMC's chains is such a
batch, whose members hand over their draws in turn, as those of `sample` do.
"""

import copy
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.blas import single_threaded_blas
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.doubts import warn_of
from pymc_binreg.reading.multilevel.inner import InnerCoordinates
from pymc_binreg.reading.points import Point
from pymc_binreg.sampling.driver import FEWEST_DRAWS
from pymc_binreg.sampling.evidence.bridge import bridge_to_normal
from pymc_binreg.sampling.history import History
from pymc_binreg.sampling.moves.alternation import Alternation
from pymc_binreg.sampling.moves.chains import Chains
from pymc_binreg.sampling.routes.table import plan_for

# Tuning constants were found by trial, unless a reason or a source is given.
_WARM_UP, _WARM_UP_FROM_A_POINT = 12, 60
_UNUSUAL_RISE = 1.0  # in the log weight
_MOST_IN_TURN, _NUMBERS_AHEAD = 32, 1 << 22  # of a member's draws, and of all their values
_CHEAP_MOVES = 3  # a move then costs less than PyMC spends on a draw
_BRIDGED, _AIM, _LARGEST_ERROR = 8, 0.05, 0.15  # iterations, and errors of the log evidence


@dataclass
class JointChain:
    """Everything that changes as one chain runs. `sampling_state` saves whatever is in here."""

    move: Any = None  # HMC with the user's settings. Without any, it becomes the move of `sample`.
    repeats: int = 1  # moves in a draw
    points: Any = None
    values: dict[str, np.ndarray] = field(default_factory=dict)
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    taken: int = 0
    is_warm_up: bool = True


class JointSampler:
    """What all chains share. It is fitted once, from a fixed seed, and only guides their moves."""

    def __init__(self, hyper: InnerCoordinates) -> None:
        self._hyper, model, rng = hyper, hyper.model, np.random.default_rng(0)
        with workers.running(workers.default_cores()):
            self._plan = plan_for(hyper.multilevel, rng).successor(rng)
            batches = self._plan.warm_up(rng.spawn(4), FEWEST_DRAWS)
            self._target, self._tuned = batches[0].target, batches[0]
            # EP's own evidence can be off by several units here, and the chains are at hand.
            run = History.join(workers.share(lambda chains: chains.record(_BRIDGED), batches), 0)
            value, error = bridge_to_normal(self._target, run, rng, _AIM)
        warn_of(
            self._plan.doubts(self._target, np.concatenate(run.in_model(self._target))),
            hyper.labels,
        )
        self.log_evidence = value if error < _LARGEST_ERROR else np.nan
        self._names = {model.rvs_to_values[v].name: v.name for v in model.free_RVs}
        self._default = model.initial_point(random_seed=0)

    def _start(self, chain: JointChain, point: Point, rng: np.random.Generator) -> None:
        target, plan, usual = self._target, self._plan, self._tuned.points
        if chain.move is None:
            chain.move = copy.deepcopy(self._tuned.move)
        elif isinstance(self._tuned.move, Alternation):
            chain.move = Alternation(chain.move)
        if not all(np.allclose(point[name], value) for name, value in self._default.items()):
            # The user chose this start. A copy of the move serves, since far out its step
            # collapses.
            start = self._hyper.from_unconstrained({v: point[k] for k, v in self._names.items()})
            start = target.whiten((start[plan.levels.kept] if plan.levels else start)[None])
            scouts = Chains(target, copy.deepcopy(chain.move), np.tile(start, (LANES, 1)), rng)
            scouts.tune(_WARM_UP_FROM_A_POINT)
            # Where the approximation has next to no mass, a chain can be held for very long.
            rises = scouts.log_weights() - np.median(known := target.log_weights(usual))
            is_found = np.abs(rises) < np.ptp(known) + _UNUSUAL_RISE
            usual = np.where(is_found[:, None], scouts.points, usual)
        chains = Chains(target, chain.move, usual, rng)
        chains.tune(_WARM_UP + getattr(target, "split", 0))
        chain.points = chains.points

    @single_threaded_blas()
    def _run_ahead(
        self, chain: JointChain, point: Point, rng: np.random.Generator, tuning: bool
    ) -> None:
        target = self._target
        if chain.points is None:
            self._start(chain, point, rng)
        chains, moves = Chains(target, chain.move, chain.points, rng), 1
        if tuning:
            history = chains.tuning_step()
        else:
            length = min(max(_NUMBERS_AHEAD // chain.points.size, 2), _MOST_IN_TURN)
            moves = chain.repeats * (_CHEAP_MOVES if self._plan.is_brief else 1)
            history = chain.move.run(chains, length * moves)
        chain.points, points = chains.points, history.every(moves).in_model(target)
        points, levels = points.reshape(-1, target.size), self._plan.levels
        values = self._hyper.to_unconstrained(levels.complete(points, rng) if levels else points)
        chain.values = {
            k: np.ascontiguousarray(values[v], point[k].dtype) for k, v in self._names.items()
        }
        chain.statistics = {
            name: found.reshape(-1, moves).mean(axis=1).astype(found.dtype)
            for name, found in history.statistics.items()
        }
        chain.taken, chain.is_warm_up = 0, tuning

    def step(
        self,
        chain: JointChain,
        point: Point,
        rng: np.random.Generator,
        tuning: bool,
        wanted: Container[str],
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Return the next point, and those of its statistics that are `wanted`."""
        if chain.taken >= len(chain.statistics.get("accepted", ())) or chain.is_warm_up != tuning:
            self._run_ahead(chain, point, rng, tuning)
        k, chain.taken = chain.taken, chain.taken + 1
        moved = {name: chain.values[name][k, ...].copy() for name in point}
        return moved, {name: found[k] for name, found in chain.statistics.items() if name in wanted}
