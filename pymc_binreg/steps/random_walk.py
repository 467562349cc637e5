"""The random-walk step method."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_binreg.bridge.read import Point
from pymc_binreg.bridge.results import EVIDENCE_STATISTIC
from pymc_binreg.core.workers import single_threaded_blas
from pymc_binreg.fitting import arguments
from pymc_binreg.sampling.move import Move
from pymc_binreg.sampling.random_walk import RandomWalk
from pymc_binreg.steps.base import CalibratedStep

_BURN_IN = 50
_AHEAD = 25


class EPCalibratedRWMH(CalibratedStep):
    """Random-walk Metropolis with proposal covariance 2.38²/p times that of EP.

    It needs no tuning. Chains start from different draws of the EP Gaussian, unless `initvals`
    puts them somewhere other than PyMC's default point.

    Parameters
    ----------
    vars : list of variables, optional
        A block that is a binary regression given the other variables. By default, all.
    model : pymc.Model, optional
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
        EVIDENCE_STATISTIC: (np.float64, []),
    }

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        n_steps: int | None = None,
        rng: Any = None,
    ) -> None:
        self.n_steps = arguments.optional_count("n_steps", n_steps)
        super().__init__(vars, model, rng)

    def _new_move(self) -> Move:
        return RandomWalk(self.n_steps)

    def _start_chain(self) -> None:
        super()._start_chain()
        self._ahead: list[tuple[dict[str, np.ndarray], float]] = []
        self._latest: Point = {}

    def stop_tuning(self) -> None:
        """End the warm-up. PyMC calls this."""
        self.tune, self._ahead = False, []

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Make one draw. PyMC calls this."""
        state = self._calibration
        if not state.is_whole:
            return super().step(point)
        # With the whole model to itself the walk runs ahead, which spares most of the overhead.
        if not self._ahead or any(
            point[k].tobytes() != v.tobytes() for k, v in self._latest.items()
        ):
            self._run_ahead(point)
        self._latest, accepted = self._ahead.pop()
        moved = {name: self._latest[name].copy() for name in point}
        return moved, [{"accepted": accepted, EVIDENCE_STATISTIC: state.log_evidence}]

    def _run_ahead(self, point: Point) -> None:
        state, n_steps = self._calibration, self.n_steps
        # There is nothing to tune, so the rest of a long warm-up is made as cheap as it can be.
        if self.tune and state.started_from_approximation and state.iteration * _AHEAD >= _BURN_IN:
            n_steps = n_steps or 1
        with single_threaded_blas():
            target, position = state.advance(point, self.rng, self.tune)
            (draws,), (accepted,) = RandomWalk(n_steps).run(
                target, position[None], self.rng, _AHEAD
            )
        self._ahead = [
            (state.moved(point, draw), share) for draw, share in zip(draws, accepted, strict=True)
        ][::-1]
