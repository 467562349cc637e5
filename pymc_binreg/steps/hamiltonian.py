"""The Hamiltonian step methods."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.integration import CpuLeapfrogIntegrator
from pymc.step_methods.hmc.nuts import NUTSState
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull
from pymc.step_methods.state import dataclass_state
from pymc.util import RandomGenerator
from pytensor.tensor import TensorVariable

from pymc_binreg.compute.blas import single_threaded_blas
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.fitting import arguments
from pymc_binreg.reading.points import Point
from pymc_binreg.results.user_model import UserModel
from pymc_binreg.sampling.moves.chains import Move
from pymc_binreg.sampling.moves.hamiltonian import INTEGRATORS, Hamiltonian
from pymc_binreg.steps.base import CalibratedStep, ChainHooks
from pymc_binreg.steps.calibration import MODEL_STATISTICS, Calibration, StatisticTypes
from pymc_binreg.steps.joint import JointChain
from pymc_binreg.steps.state import ChainState


class EPCalibratedHMC(CalibratedStep):
    """Hamiltonian Monte Carlo around the EP Gaussian. The step size adapts while tuning.

    It also takes the whole of a model with hyperparameters.

    Parameters
    ----------
    vars : list of variables, optional
        A block that is a binary regression given the other variables. By default, all.
    model : pymc.Model or bambi.Model, optional
        By default, the model of the enclosing ``with`` block.
    n_steps : int, optional
        Gradients in one trajectory. By default, as many as the step size needs.
    integrator : {"split", "leapfrog"}, default "split"
        See `sample_hmc`.
    rng : int or numpy.random.Generator, optional
        Replaced by ``pm.sample``, whose `random_seed` decides the draws.

    Examples
    --------
    >>> with br.build_model(*br.datasets.load("pima"), link="logit"):
    ...     idata = pm.sample(50, tune=50, step=br.EPCalibratedHMC(), cores=1, progressbar=False)
    """

    name = "ep_calibrated_hmc"
    default_tune_steps = 300
    # The types are those of PyMC's NUTS, since statistics that share a name must share one.
    stats_dtypes_shapes: StatisticTypes = {
        "accepted": (np.float64, []),
        "diverging": (bool, []),
        "n_steps": (np.float64, []),
        "step_size": (np.float64, []),
        **MODEL_STATISTICS,
    }

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        model: Any = None,
        n_steps: int | None = None,
        integrator: str = "split",
        rng: RandomGenerator = None,
    ) -> None:
        self.n_steps = arguments.optional_count("n_steps", n_steps)
        self.integrator = arguments.choice("integrator", integrator, INTEGRATORS)
        super().__init__(vars, model, rng)

    def _new_move(self) -> Move:
        return Hamiltonian(self.integrator, self.n_steps)

    def _new_joint_chain(self) -> JointChain:
        return JointChain(self._new_move() if self.n_steps or self.integrator != "split" else None)


@dataclass_state
class _NUTSState(NUTSState, ChainState):
    divergences: int


class EPCalibratedNUTS(ChainHooks, pm.NUTS):
    """PyMC's NUTS, with EP's covariance as its fixed inverse mass matrix.

    Parameters
    ----------
    vars : list of variables, optional
        A block that is a binary regression given the other variables. By default, all.
    model : pymc.Model or bambi.Model, optional
        By default, the model of the enclosing ``with`` block.
    **kwargs
        Options of ``pm.NUTS``, such as `target_accept`, except those that set the mass matrix.

    Examples
    --------
    >>> with br.build_model(*br.datasets.load("pima"), link="logit"):
    ...     idata = pm.sample(50, tune=50, step=br.EPCalibratedNUTS(), cores=1, progressbar=False)
    """

    name = "ep_calibrated_nuts"
    default_tune_steps = 300
    stats_dtypes_shapes = pm.NUTS.stats_dtypes_shapes | MODEL_STATISTICS
    _state_class = _NUTSState

    def __init__(
        self, vars: Sequence[TensorVariable] | None = None, *, model: Any = None, **kwargs: Any
    ) -> None:
        if refused := sorted({"potential", "scaling", "is_cov"} & set(kwargs)):
            raise TypeError(f"EP sets the mass matrix, so {refused} cannot be given.")
        self._calibration = calibration = Calibration(
            UserModel.of(model, is_whole=True), vars, type(self).__name__
        )
        potential = QuadPotentialFull(calibration.fitted.target.gaussian.covariance)
        super().__init__(
            calibration.value_vars, model=calibration.model, potential=potential, **kwargs
        )
        self._start_chain()

    def _start_chain(self) -> None:
        self._chain = self._calibration.start()
        self._gaussian: Gaussian | None = None  # the one that the potential was made from
        self.reset_tuning()

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Make one draw. PyMC calls this."""
        with single_threaded_blas():
            target, position = self._calibration.advance(self._chain, point, self.rng, self.tune)
            if target.gaussian is not self._gaussian:
                self._gaussian = target.gaussian
                self.potential = QuadPotentialFull(target.gaussian.covariance)
                self.potential.rng = self.rng
                self.integrator = CpuLeapfrogIntegrator(self.potential, self._logp_dlogp_func)
        point, statistics = super().step(self._calibration.moved(point, position))
        statistics[0].update(self._calibration.statistics)
        return point, statistics
