"""The Gibbs step methods."""

from collections.abc import Sequence
from typing import Any

from pymc.util import RandomGenerator
from pytensor.tensor import TensorVariable

from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.regression import Regression
from pymc_binreg.fitting import arguments
from pymc_binreg.sampling.moves.chains import Move
from pymc_binreg.sampling.moves.gibbs import Gibbs, check_gibbs
from pymc_binreg.steps.base import CalibratedStep
from pymc_binreg.steps.calibration import MODEL_STATISTICS, StatisticTypes

_STEP_FOR_LINK = {"probit": "ProbitGibbs", "logit": "PolyaGammaGibbs"}


class _GibbsStep(CalibratedStep):
    _link: str
    default_tune_steps = 300
    stats_dtypes_shapes: StatisticTypes = dict(MODEL_STATISTICS)

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        model: Any = None,
        n_steps: int = 1,
        rng: RandomGenerator = None,
    ) -> None:
        self.n_steps = arguments.count("n_steps", n_steps)
        super().__init__(vars, model, rng)

    def _new_move(self) -> Move:
        return Gibbs(self.n_steps)

    def _check(self, regression: Regression) -> None:
        check_gibbs(regression, "`br.EPCalibratedHMC`")
        links = {terms.factor.name for terms in regression.likelihood}
        if others := links - {self._link}:
            instead = _STEP_FOR_LINK[min(others)] if len(links) == 1 else "EPCalibratedHMC"
            raise UnsupportedModelError(
                f"{type(self).__name__} is for the {self._link} link, but this model has "
                f"{min(others)}. Use `br.{instead}`."
            )


class ProbitGibbs(_GibbsStep):
    """Albert and Chib's sampler for probit, with Gaussian, Student or flat priors.

    Parameters
    ----------
    vars : list of variables, optional
        A block that is a binary regression given the other variables. By default, all.
    model : pymc.Model or bambi.Model, optional
        By default, the model of the enclosing ``with`` block.
    n_steps : int, default 1
        Sweeps in one draw.
    rng : int or numpy.random.Generator, optional
        Replaced by ``pm.sample``, whose `random_seed` decides the draws.

    Examples
    --------
    >>> with br.build_model(*br.datasets.load("pima"), link="probit"):
    ...     idata = pm.sample(50, tune=50, step=br.ProbitGibbs(), cores=1, progressbar=False)
    """

    name = "probit_gibbs"
    _link = "probit"


class PolyaGammaGibbs(_GibbsStep):
    """The Pólya-Gamma sampler for logit, with Gaussian, Student or flat priors.

    Parameters
    ----------
    vars : list of variables, optional
        A block that is a binary regression given the other variables. By default, all.
    model : pymc.Model or bambi.Model, optional
        By default, the model of the enclosing ``with`` block.
    n_steps : int, default 1
        Sweeps in one draw.
    rng : int or numpy.random.Generator, optional
        Replaced by ``pm.sample``, whose `random_seed` decides the draws.

    Examples
    --------
    >>> with br.build_model(*br.datasets.load("pima"), link="logit"):
    ...     idata = pm.sample(50, tune=50, step=br.PolyaGammaGibbs(), cores=1, progressbar=False)
    """

    name = "polya_gamma_gibbs"
    _link = "logit"
