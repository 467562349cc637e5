"""The random-walk step method."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.util import RandomGenerator
from pytensor.tensor import TensorVariable

from pymc_binreg.compute.blas import single_threaded_blas
from pymc_binreg.fitting import arguments
from pymc_binreg.reading.points import Point
from pymc_binreg.sampling.importance import proposal_df
from pymc_binreg.sampling.moves.chains import Move
from pymc_binreg.sampling.moves.random_walk import RandomWalk
from pymc_binreg.sampling.moves.screened_walk import screened_walk, stretch_for
from pymc_binreg.steps.base import CalibratedStep
from pymc_binreg.steps.calibration import MODEL_STATISTICS, StatisticTypes
from pymc_binreg.steps.joint import JointChain

# Tuning constants were found by trial, unless a reason or a source is given.
_BURN_IN = 50
_AHEAD, _NUMBERS_AHEAD = 25, 2000  # the fewest draws, and the values of many small ones


class _WalkAhead(RandomWalk):
    """A walk with the draws that it has made in advance, of which `taken` have been given out."""

    def __init__(self, n_steps: int | None) -> None:
        super().__init__(n_steps)
        self.values: dict[str, np.ndarray] = {}
        self.accepted: list[float] = []
        self.taken = 0


class EPCalibratedRWMH(CalibratedStep):
    """Random-walk Metropolis with proposal covariance 2.38²/p times that of EP.

    It needs no tuning. Chains start from different draws of the EP Gaussian, unless `initvals`
    puts them somewhere other than PyMC's default point.

    It also takes the whole of a model with hyperparameters. A random walk would crawl among so many
    effects, so it then makes the Hamiltonian moves of `sample`, `n_steps` of them in a draw.

    Parameters
    ----------
    vars : list of variables, optional
        A block that is a binary regression given the other variables. By default, all.
    model : pymc.Model or bambi.Model, optional
        By default, the model of the enclosing ``with`` block.
    n_steps : int, optional
        Metropolis moves in one draw. One gives the paper's algorithm. By default there are 2.5p to
        7p, which makes draws nearly independent, and on small data the likelihood judges a
        stretch of them at once.
    rng : int or numpy.random.Generator, optional
        Replaced by ``pm.sample``, whose `random_seed` decides the draws.

    Examples
    --------
    >>> with br.build_model(*br.datasets.load("pima")):
    ...     idata = pm.sample(200, step=br.EPCalibratedRWMH(), cores=1, progressbar=False)
    >>> bool(0.2 < idata.sample_stats["accepted"].mean() < 0.35)
    True
    """

    name = "ep_calibrated_rwmh"
    default_tune_steps = _BURN_IN
    stats_dtypes_shapes: StatisticTypes = {
        "accepted": (np.float64, []),
        **MODEL_STATISTICS,
    }

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        model: Any = None,
        n_steps: int | None = None,
        rng: RandomGenerator = None,
    ) -> None:
        self.n_steps = arguments.optional_count("n_steps", n_steps)
        super().__init__(vars, model, rng)

    def _new_move(self) -> Move:
        return _WalkAhead(self.n_steps)

    def _new_joint_chain(self) -> JointChain:
        return JointChain(repeats=self.n_steps or 1)

    def stop_tuning(self) -> None:
        """End the warm-up. PyMC calls this."""
        self.tune = False
        if self._calibration.joint is None:
            self._chain.move.accepted = []

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Make one draw. PyMC calls this."""
        if not self._calibration.is_whole or self._calibration.joint is not None:
            return super().step(point)
        # With the whole model to itself the walk runs ahead, which spares most of the overhead.
        walk, k = self._chain.move, self._chain.move.taken
        is_spent = k >= len(walk.accepted)
        for name, values in walk.values.items():
            is_spent = is_spent or point[name].tobytes() != values[k - 1].tobytes()
        if is_spent:
            self._run_ahead(point)
        k, walk.taken = walk.taken, walk.taken + 1
        moved = {name: walk.values[name][k, ...].copy() for name in point}
        return moved, [{"accepted": walk.accepted[k], **self._calibration.statistics}]

    def _run_ahead(self, point: Point) -> None:
        calibration, chain, n_steps = self._calibration, self._chain, self.n_steps
        # There is nothing to tune, so the rest of a long warm-up is made as cheap as it can be.
        is_settled = chain.started_from_approximation and chain.iteration * _AHEAD >= _BURN_IN
        with single_threaded_blas():
            target, position = calibration.advance(chain, point, self.rng, self.tune)
            count = max(_NUMBERS_AHEAD // position.size, _AHEAD)
            count = _AHEAD if self.tune and not is_settled else count
            n_steps = n_steps or (1 if self.tune and is_settled else None)
            if n_steps is None and (stretch := stretch_for(target)):
                draws, accepted = screened_walk(
                    target,
                    position,
                    self.rng,
                    count,
                    stretch,
                    proposal_df(target.regression.prior, target.size),
                )
            else:
                (draws,), (accepted,) = RandomWalk(n_steps).walk(
                    target, position[None], self.rng, count
                )
        values = calibration.layout.split(draws)
        chain.move.values = {k: np.ascontiguousarray(values[k], point[k].dtype) for k in values}
        chain.move.accepted, chain.move.taken = accepted.tolist(), 0
