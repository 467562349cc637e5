"""The random-walk step method."""

from typing import Any

import numpy as np

from pymc_binreg.compute.blas import single_threaded_blas
from pymc_binreg.fitting import arguments
from pymc_binreg.reading.model import Point
from pymc_binreg.sampling.moves.crank_nicolson import CrankNicolson
from pymc_binreg.sampling.moves.move import Move
from pymc_binreg.sampling.moves.random_walk import RandomWalk
from pymc_binreg.sampling.multilevel.alternation import Alternation
from pymc_binreg.steps.base import CalibratedStep
from pymc_binreg.steps.calibration import MODEL_STATISTICS

_BURN_IN = 50
_AHEAD = 25


class _WalkAhead(RandomWalk):
    """A walk with the draws that it has made in advance, last first, and the one it gave last."""

    def __init__(self, n_steps: int | None) -> None:
        super().__init__(n_steps)
        self.ahead: list[tuple[dict[str, np.ndarray], float]] = []
        self.latest: Point = {}


class EPCalibratedRWMH(CalibratedStep):
    """Random-walk Metropolis with proposal covariance 2.38²/p times that of EP.

    It needs no tuning. Chains start from different draws of the EP Gaussian, unless `initvals`
    puts them somewhere other than PyMC's default point.

    It also takes the whole of a model with hyperparameters. The coefficients' steps then leave
    EP's Gaussian as it is, so they stay long however many group effects there are.

    Parameters
    ----------
    vars : list of variables, optional
        A block that is a binary regression given the other variables. By default, all.
    model : pymc.Model or bambi.Model, optional
        By default, the model of the enclosing ``with`` block.
    n_steps : int, optional
        Metropolis moves in one draw. By default about 2.5p, which makes draws nearly
        independent. One gives the paper's algorithm.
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
    stats_dtypes_shapes: dict[str, Any] = {
        "accepted": (np.float64, []),
        **MODEL_STATISTICS,
    }

    def __init__(
        self,
        vars: Any = None,
        *,
        model: Any = None,
        n_steps: int | None = None,
        rng: Any = None,
    ) -> None:
        self.n_steps = arguments.optional_count("n_steps", n_steps)
        super().__init__(vars, model, rng)

    def _new_move(self) -> Move:
        return _WalkAhead(self.n_steps)

    def _new_joint_move(self) -> Alternation:
        return Alternation(CrankNicolson(self.n_steps))

    def stop_tuning(self) -> None:
        """End the warm-up. PyMC calls this."""
        self.tune = False
        if self._calibration.joint is None:
            self._chain.move.ahead = []

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Make one draw. PyMC calls this."""
        if not self._calibration.is_whole or self._calibration.joint is not None:
            return super().step(point)
        # With the whole model to itself the walk runs ahead, which spares most of the overhead.
        walk = self._chain.move
        if not walk.ahead or any(point[k].tobytes() != v.tobytes() for k, v in walk.latest.items()):
            self._run_ahead(point)
        walk.latest, accepted = walk.ahead.pop()
        moved = {name: walk.latest[name].copy() for name in point}
        return moved, [{"accepted": accepted, **self._calibration.statistics}]

    def _run_ahead(self, point: Point) -> None:
        calibration, chain, n_steps = self._calibration, self._chain, self.n_steps
        # There is nothing to tune, so the rest of a long warm-up is made as cheap as it can be.
        if self.tune and chain.started_from_approximation and chain.iteration * _AHEAD >= _BURN_IN:
            n_steps = n_steps or 1
        with single_threaded_blas():
            target, position = calibration.advance(chain, point, self.rng, self.tune)
            (draws,), (accepted,) = RandomWalk(n_steps).run(
                target, position[None], self.rng, _AHEAD
            )
        chain.move.ahead = [
            (calibration.moved(point, draw), share)
            for draw, share in zip(draws, accepted, strict=True)
        ][::-1]
