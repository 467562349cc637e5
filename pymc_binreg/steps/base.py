"""A PyMC step method around one of the package's moves."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from pymc_binreg.bridge.read import Point
from pymc_binreg.bridge.results import EVIDENCE_STATISTIC
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.workers import single_threaded_blas
from pymc_binreg.sampling.move import Move
from pymc_binreg.steps.calibration import Calibration


class ChainHooks:
    """Calls `_start_chain` from whichever hook the installed PyMC has."""

    def _start_chain(self) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        """Start a chain. PyMC 5 calls this."""
        super().set_rng(rng)  # type: ignore[misc]
        self._start_chain()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a chain. PyMC 6 calls this."""
        super().setup_chain(rng, tune, draws)  # type: ignore[misc]
        self._start_chain()


class CalibratedStep(ChainHooks, BlockedStep):
    """Subclasses say which move to make; this class keeps the calibration and PyMC's protocol."""

    def __init__(self, variables: Any, model: pm.Model | None, rng: Any) -> None:
        self._calibration = Calibration(pm.modelcontext(model), variables)
        self.vars = self._calibration.value_vars
        self.var_names = [variable.name for variable in self.vars]
        self.rng = np.random.default_rng(rng)
        # A trial move loads the kernels once, before chains are forked.
        target = self._calibration.latest
        self._check(target.regression)
        with single_threaded_blas():
            self._new_move()(target, target.gaussian.mean[None], np.random.default_rng(0), True)
        self._start_chain()

    @abstractmethod
    def _new_move(self) -> Move:
        """Return the move for one chain."""

    def _check(self, regression: Regression) -> None:
        """Refuse a regression that the move cannot sample."""

    def _start_chain(self) -> None:
        self._calibration.restart()
        self._move = self._new_move()
        self.tune = True

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Make one draw. PyMC calls this."""
        with single_threaded_blas():
            target, position = self._calibration.advance(point, self.rng, self.tune)
            if self._calibration.iteration == 1:
                self._check(target.regression)
            points, statistics = self._move(target, position[None], self.rng, self.tune)
        reported = {name: values[0] for name, values in statistics.items()}
        reported[EVIDENCE_STATISTIC] = self._calibration.log_evidence
        return self._calibration.moved(point, points[0]), [reported]
