"""The route for many small groups: their effects are integrated out, and drawn afterwards.

Chains sample what remains, as in `joint.py`. The rule of integration is checked against a much
finer one, both before the draws and on them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core.doubts import About, Doubt
from pymc_binreg.core.joint_density import JointDensity
from pymc_binreg.core.level_integrals import LevelIntegrals, LevelTerms
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.small_levels import small_levels
from pymc_binreg.sampling.moves.chains import Chains, carry_over
from pymc_binreg.sampling.routes.joint import JointPlan
from pymc_binreg.sampling.targets.joint import JointTarget, Workspaces

_FINER, _FOR_EFFECTS = 2.0, 1.5  # the second is still in single precision
_MANY_LEVELS, _FEW_TRIALS = 1000, 3  # the second for each level; found on the sweep of designs
_TOLERANCE = 0.01  # in the log likelihood of all the levels
_PARTS, _ROWS_DRAWN_AT_ONCE = 8, 512


def has_many_small_levels(model: Multilevel) -> bool:
    """Say whether they are too many for it to be worth trying a Gaussian first."""
    levels = small_levels(model) if model.size >= _MANY_LEVELS else None
    if levels is None or model.is_linked:
        return False
    return levels.integrated.size >= max(
        _MANY_LEVELS, levels.reduced.likelihood[-1].size / _FEW_TRIALS
    )


class IntegratedPlan(JointPlan):
    """Its targets lack the integrated effects, until `complete` draws them."""

    def __init__(
        self, model: Multilevel, rng: np.random.Generator, other_mode: Doubt | None = None
    ) -> None:
        levels = small_levels(model)
        assert levels is not None
        super().__init__(levels.reduced, rng, other_mode)
        self._integrated, self.is_brief = levels.integrated, False

    def _refined(self, factor: float) -> tuple[Multilevel, LevelTerms]:
        *others, terms = self.model.likelihood
        assert isinstance(terms, LevelTerms)
        terms = replace(terms, fineness=factor * terms.fineness)
        return replace(self.model, likelihood=[*others, terms]), terms

    def _features(self, points: Array) -> Array:
        """Return the features at as many rows as there are lanes, or fewer."""
        (coefficient, multiplier), split = self.model.features, self.model.n_hyperparameters
        points = np.resize(points, (LANES, points.shape[1]))
        values = np.vstack([points[:, split:].T, np.ones(LANES)])[coefficient]
        return values * self.model.evaluate_hyperprior(points[:, :split])[1][multiplier]

    def _error(self, points: Array) -> float:
        totals, features = np.zeros((2, LANES)), self._features(points)
        for factor, own in zip((1.0, _FINER), totals, strict=True):
            LevelIntegrals(self._refined(factor)[1]).add(features, own, None)
        return float(np.abs(totals[0] - totals[1]).mean())

    def warm_up(self, rngs: Sequence[np.random.Generator], draws: int) -> list[Chains[JointTarget]]:
        batches = super().warm_up(rngs, draws)
        target = batches[0].target
        if self._error(target.to_model(batches[0].points)) > 0.3 * _TOLERANCE:
            self.model = self._refined(_FINER)[0]
            carry_over(batches, replace(target, workspaces=Workspaces(JointDensity.of(self.model))))
        return batches

    def doubts(self, target: JointTarget | None, points: Array) -> list[Doubt | None]:
        error = self._error(points[:: max(len(points) // LANES, 1)])
        finding = f"The integral over the group effects errs by {error:.2g} in the log likelihood."
        remedy = "Give their scale and the other coefficients narrower priors."
        doubt = None if error < _TOLERANCE else Doubt(About.DRAWS, finding, remedy)
        return [*super().doubts(target, points), doubt]

    def reduce(self, points: Array) -> Array:
        return np.delete(points, self.model.n_hyperparameters + self._integrated, axis=1)

    def complete(self, draws: Array, rng: np.random.Generator) -> Array:
        points, split = draws.reshape(-1, draws.shape[-1]), self.model.n_hyperparameters
        whole = np.empty((len(points), points.shape[1] + self._integrated.size))
        whole[:, np.delete(np.arange(whole.shape[1]), split + self._integrated)] = points
        integrals = LevelIntegrals(self._refined(_FOR_EFFECTS)[1], _ROWS_DRAWN_AT_ONCE)

        @np.errstate(all="ignore")
        def fill(task: tuple[int, np.random.Generator]) -> None:
            for first in range(task[0] * LANES, len(points), _PARTS * LANES):
                rows = slice(first, first + LANES)
                effects = integrals.draw(self._features(points[rows]), task[1])
                whole[rows, split + self._integrated] = effects.T[: len(points[rows])]
                workers.advance(LANES)

        workers.begin("Drawing the group effects", len(points))
        workers.share(fill, enumerate(rng.spawn(_PARTS)))
        return whole.reshape(*draws.shape[:2], -1)
