"""The state that every step method shares: the model as read, and the Gaussian fitted to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pymc.util import get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable

from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE, expectation_propagation
from pymc_binreg.approximation.fit import Fit
from pymc_binreg.approximation.fixed_sites import FixedSites
from pymc_binreg.compute.blas import single_threaded_blas
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.doubts import warn_of
from pymc_binreg.core.errors import listed
from pymc_binreg.core.prior import Prior
from pymc_binreg.core.regression import Regression
from pymc_binreg.fitting.checks import of_shape
from pymc_binreg.fitting.remedies import refuse_hyperparameters
from pymc_binreg.reading.changed_data import warn_of_half_a_change
from pymc_binreg.reading.conditional import Conditional, data_checksum
from pymc_binreg.reading.points import Point
from pymc_binreg.results.labelling import EVIDENCE_STATISTIC, outcome_checksum
from pymc_binreg.results.outcome_checksum import CHECKSUM_STATISTIC, as_statistic
from pymc_binreg.results.user_model import UserModel
from pymc_binreg.sampling.targets.regression import RegressionTarget
from pymc_binreg.steps.joint import JointSampler

StatisticTypes = dict[str, tuple[type, list[int]]]  # each one's dtype and shape
# A step can tell `pm.sample`'s result about the model only through its statistics.
MODEL_STATISTICS: StatisticTypes = {
    EVIDENCE_STATISTIC: (np.float64, []),
    CHECKSUM_STATISTIC: (np.float64, []),
}
# While tuning inside a larger model, EP is run again at these iterations, found by trial.
_REFITS = frozenset([10, 30, 70, 150, 300, 600])


class Fitted(NamedTuple):
    """EP at one value of the other variables."""

    fit: Fit
    fixed_sites: FixedSites
    target: RegressionTarget

    @classmethod
    def to(cls, regression: Regression) -> "Fitted":
        fit = expectation_propagation(regression, tolerance=CALIBRATION_TOLERANCE)
        return cls(fit, FixedSites(regression, fit), RegressionTarget(regression, fit.gaussian))


@dataclass
class Chain:
    """Everything that changes as one chain runs. `sampling_state` saves whatever is in here."""

    move: Any
    fitted: Fitted
    iteration: int = 0
    started_from_approximation: bool = False


class Calibration:
    """Gives a step its target at each point of a chain. It changes only when the data do."""

    def __init__(
        self,
        user_model: UserModel,
        variables: Sequence[TensorVariable] | None,
        refusing: str | None = None,
    ) -> None:
        """`refusing` names a step that cannot take the whole of a model with hyperparameters."""
        self._user_model, self._refusing = user_model, refusing
        self.joint: JointSampler | None = None
        self.model = model = user_model.model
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
        # Two numbers that identify each posterior read so far, the current one last.
        self.identities: list[tuple[int, float]] = []
        self._read()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out a Bambi model, which holds every variable of the user's script, open files too.

        Chains that are not forked get the step by pickle, and need only PyMC's model.
        """
        return vars(self) | {"_user_model": UserModel(self.model)}

    @single_threaded_blas()
    def _read(self) -> None:
        parsed = self._user_model.read_posterior() if self.is_whole else None
        warn_of_half_a_change(self.model)
        if parsed is not None and parsed.hyper is not None:
            if self._refusing:
                raise refuse_hyperparameters(parsed, f"On a whole model {self._refusing}")
            self.joint = JointSampler(parsed.hyper)
            evidence = self.joint.log_evidence
            fingerprint = float(np.nan_to_num(evidence))
        else:
            point = {} if self.is_whole else self.model.initial_point(random_seed=0)
            self.conditional = conditional = Conditional(self.model, self.block, point, parsed)
            self.layout = conditional.parsed.layout
            self.fitted = Fitted.to(conditional.regression(point))
            fit = self.fitted.fit
            if not conditional.varies:
                block = conditional.parsed
                warn_of(
                    [of_shape("A step method", block.regression, block.labels, fit, self.is_whole)],
                    [],
                )
            evidence = fit.log_evidence if fit.converged else np.nan
            fingerprint = 0.0 if conditional.varies else fit.log_evidence
        self.statistics = dict.fromkeys(MODEL_STATISTICS, np.nan)
        if parsed is not None:
            self.statistics[CHECKSUM_STATISTIC] = as_statistic(outcome_checksum(parsed.outcomes))
            is_known = parsed.is_proper and not parsed.unnormalised
            self.statistics[EVIDENCE_STATISTIC] = evidence if is_known else np.nan
        # Last, so that a refusal is repeated for the next chain and never forgotten.
        self.identities.append((data_checksum(self.model), fingerprint))

    def refresh(self) -> None:
        """Read the model again if its data have been replaced."""
        if data_checksum(self.model) != self.identities[-1][0]:
            self._read()

    def constants(self) -> list[Any]:
        """Return what chains refer to but never change, so that a saved state need not hold it."""
        if self.joint is not None:
            return []
        regression, target = self.conditional.parsed.regression, self.fitted.target
        return [self.fitted, target, target.gaussian, regression, *regression.likelihood]

    def start(self, move: Any = None) -> Any:
        """Begin a chain, unless it is a joint one. The data may have been replaced by now."""
        self.refresh()
        return None if self.joint else Chain(move, self.fitted)

    def advance(
        self, chain: Chain, point: Point, rng: np.random.Generator, tuning: bool
    ) -> tuple[RegressionTarget, Array]:
        """Return the target given the other variables, and the block's position."""
        if is_first := chain.iteration == 0:
            self.refresh()
            chain.fitted = self.fitted
        target = chain.fitted.target
        if self.conditional.varies:
            regression = self.conditional.regression(point)
            if is_first or (tuning and chain.iteration in _REFITS):
                chain.fitted = Fitted.to(regression)
                target = chain.fitted.target
            else:
                target = RegressionTarget(regression, chain.fitted.fixed_sites(regression))
        position = self.layout.join(point)
        if is_first:
            # A step is not told whether the user chose the start, so it compares with PyMC's.
            # An earlier step may already have moved the variables that the prior depends on.
            priors = target.regression.prior, self.fitted.target.regression.prior
            chain.started_from_approximation = any(_is_default(position, one) for one in priors)
            if chain.started_from_approximation:
                position = target.gaussian.draw(rng)
        chain.iteration += 1
        return target, position

    def moved(self, point: Point, position: Array) -> dict[str, np.ndarray]:
        """Return `point` with the block at `position`, its keys in the same order."""
        values = self.layout.split(position)
        return {**point, **{name: np.asarray(values[name], point[name].dtype) for name in values}}


def _is_default(position: Array, prior: Prior) -> bool:
    """Say if this is where PyMC starts: at the prior's centre, or for a mixture at its mean."""
    shift = np.zeros(prior.size)
    for part in prior.independent:
        shift[part.index] = prior.scale[part.index] * getattr(part.family, "mean", 0.0)
    rounding = 1e-6 * (np.abs(prior.centre) + np.abs(shift))
    return bool(np.all(np.abs(position - prior.centre - shift) <= rounding))
