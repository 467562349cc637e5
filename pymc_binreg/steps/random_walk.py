"""The random-walk step method."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_binreg.bridge.results import EVIDENCE_STATISTIC
from pymc_binreg.fitting import arguments
from pymc_binreg.sampling.random_walk import RandomWalk
from pymc_binreg.sampling.target import Move
from pymc_binreg.steps.base import CalibratedStep

_BURN_IN = 100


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
    stats_dtypes_shapes = {"accepted": (np.float64, []), EVIDENCE_STATISTIC: (np.float64, [])}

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

    def _current_move(self) -> Move:
        # There is nothing to tune, so the rest of a long warm-up is made as cheap as it can be.
        state = self._calibration
        settled = state.is_whole and state.started_from_approximation and state.iteration > _BURN_IN
        return RandomWalk(1) if self.tune and settled and self.n_steps is None else self._move
