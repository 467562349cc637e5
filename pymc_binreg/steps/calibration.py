"""The state that every step method shares: the model as read, and the Gaussian fitted to it."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.util import get_value_vars_from_user_vars

from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE, expectation_propagation
from pymc_binreg.approximation.following import Follower
from pymc_binreg.bridge.conditional import Conditional, data_checksum
from pymc_binreg.bridge.read import Point
from pymc_binreg.bridge.refusals import listed
from pymc_binreg.core.jit import Array
from pymc_binreg.core.workers import single_threaded_blas
from pymc_binreg.fitting.doubts import warn_of_shape
from pymc_binreg.sampling.target import Target

# While tuning inside a larger model, EP is run again at these iterations.
_REFITS = frozenset([10, 30, 70, 150, 300, 600])


class Calibration:
    """Gives a step its target at each point of a chain."""

    def __init__(self, model: pm.Model, variables: Any) -> None:
        self.model = model
        chosen = (
            model.value_vars
            if variables is None
            else get_value_vars_from_user_vars(variables, model)
        )
        self.block = [v for v in model.free_RVs if model.rvs_to_values[v] in chosen]
        if len(self.block) != len(set(chosen)):
            raise ValueError(f"{listed(chosen)} are not all free variables of this model.")
        self.value_vars = [model.rvs_to_values[variable] for variable in self.block]
        self.is_whole = len(self.block) == len(model.free_RVs)
        self.iteration = 0
        self.started_from_approximation = False
        with single_threaded_blas():
            self._read({} if self.is_whole else model.initial_point(random_seed=0))

    def _read(self, point: Point) -> None:
        self.conditional = Conditional(self.model, self.block, point)
        self.layout = self.conditional.reading.layout
        self._refit(point)
        if not self.conditional.varies:
            warn_of_shape("A step method", self.conditional.reading, self._fit)
        # Last, so that a refusal is repeated for the next chain and never forgotten.
        self._checksum = data_checksum(self.model)

    def _refit(self, point: Point) -> None:
        regression = self.conditional.regression(point)
        self._fit = expectation_propagation(regression, tolerance=CALIBRATION_TOLERANCE)
        self._follower = Follower(regression, self._fit)
        self.latest = Target(regression, self._fit.gaussian)

    @property
    def log_evidence(self) -> float:
        """EP's log evidence, which exists only for a whole model with a proper prior."""
        known = self.is_whole and self.latest.regression.prior.is_proper and self._fit.converged
        return self._fit.log_evidence if known else np.nan

    def restart(self) -> None:
        """Begin a chain. The data may have been replaced since the last one."""
        self.iteration = 0
        if self.is_whole and data_checksum(self.model) != self._checksum:
            with single_threaded_blas():
                self._read({})

    def advance(self, point: Point, rng: np.random.Generator, tuning: bool) -> tuple[Target, Array]:
        """Return the target given the other variables, and the block's position."""
        if self.iteration == 0 and data_checksum(self.model) != self._checksum:
            self._read(point)
        if self.conditional.varies:
            if self.iteration == 0 or (tuning and self.iteration in _REFITS):
                self._refit(point)
            else:
                regression = self.conditional.regression(point)
                self.latest = Target(regression, self._follower(regression))
        position = self.layout.join(point)
        if self.iteration == 0:
            # A step is not told whether the user chose the start, so it compares with PyMC's.
            default = self.latest.regression.prior.centre
            self.started_from_approximation = np.allclose(position, default, rtol=1e-6, atol=0.0)
            if self.started_from_approximation:
                position = self.latest.gaussian.draw(rng)
        self.iteration += 1
        return self.latest, position

    def moved(self, point: Point, position: Array) -> dict[str, np.ndarray]:
        """Return `point` with the block at `position`, its keys in the same order."""
        moved = dict(point)
        for name, value in self.layout.split(position).items():
            moved[name] = np.asarray(value, point[name].dtype)
        return moved
