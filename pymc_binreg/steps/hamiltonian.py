"""The Hamiltonian step methods."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.integration import CpuLeapfrogIntegrator
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

from pymc_binreg.bridge.read import Point
from pymc_binreg.bridge.results import EVIDENCE_STATISTIC
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.workers import single_threaded_blas
from pymc_binreg.fitting import arguments
from pymc_binreg.sampling.hamiltonian import INTEGRATORS, Hamiltonian
from pymc_binreg.sampling.move import Move
from pymc_binreg.steps.base import CalibratedStep, ChainHooks
from pymc_binreg.steps.calibration import Calibration


class EPCalibratedHMC(CalibratedStep):
    """Hamiltonian Monte Carlo around the EP Gaussian. The step size adapts while tuning.

    Parameters
    ----------
    vars : list of variables, optional
        A block that is a binary regression given the other variables. By default, all.
    model : pymc.Model, optional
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
    stats_dtypes_shapes: dict[str, Any] = {
        "accepted": (np.float64, []),
        "diverging": (bool, []),
        "n_steps": (np.float64, []),
        "step_size": (np.float64, []),
        EVIDENCE_STATISTIC: (np.float64, []),
    }

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        n_steps: int | None = None,
        integrator: str = "split",
        rng: Any = None,
    ) -> None:
        self.n_steps = arguments.optional_count("n_steps", n_steps)
        self.integrator = arguments.choice("integrator", integrator, INTEGRATORS)
        super().__init__(vars, model, rng)

    def _new_move(self) -> Move:
        return Hamiltonian(self.integrator, self.n_steps)


class EPCalibratedNUTS(ChainHooks, pm.NUTS):
    """PyMC's NUTS, with EP's covariance as its fixed inverse mass matrix.

    Parameters
    ----------
    vars : list of variables, optional
        A block that is a binary regression given the other variables. By default, all.
    model : pymc.Model, optional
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
    stats_dtypes_shapes = pm.NUTS.stats_dtypes_shapes | {EVIDENCE_STATISTIC: (np.float64, [])}

    def __init__(self, vars: Any = None, *, model: pm.Model | None = None, **kwargs: Any) -> None:
        if refused := sorted({"potential", "scaling", "is_cov"} & set(kwargs)):
            raise TypeError(f"EP sets the mass matrix, so {refused} cannot be given.")
        self._calibration = Calibration(pm.modelcontext(model), vars)
        self._gaussian: Gaussian | None = None
        potential = QuadPotentialFull(self._calibration.latest.gaussian.covariance)
        super().__init__(self._calibration.value_vars, model=model, potential=potential, **kwargs)

    def _start_chain(self) -> None:
        self._calibration.restart()
        self._gaussian = None
        self.reset_tuning()

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Make one draw. PyMC calls this."""
        with single_threaded_blas():
            target, position = self._calibration.advance(point, self.rng, self.tune)
            if target.gaussian is not self._gaussian:
                self._gaussian = target.gaussian
                self.potential = QuadPotentialFull(target.gaussian.covariance)
                self.potential.rng = self.rng
                self.integrator = CpuLeapfrogIntegrator(self.potential, self._logp_dlogp_func)
        point, statistics = super().step(self._calibration.moved(point, position))
        statistics[0][EVIDENCE_STATISTIC] = self._calibration.log_evidence
        return point, statistics
