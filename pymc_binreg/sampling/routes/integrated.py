"""The route for small groups: their effects are integrated out, and drawn afterwards.

What remains is sampled as in `joint.py`. The rule of integration is checked against a much finer
one, both before the draws and on them.
"""

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.doubts import About, Doubt
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.small_levels import SmallLevels, finest_levels, integrated_out
from pymc_binreg.sampling.routes.joint import JointPlan
from pymc_binreg.sampling.targets.joint import JointTarget

# Found on the sweep of designs: trials in a level, and coordinates that remain.
_FEW_TRIALS, _FEW_OTHERS = 12, 20
_TOLERANCE = 0.01  # in the log likelihood of all the levels


def is_worth_integrating(model: Multilevel) -> bool:
    """A row then costs ten times as much. So the levels must be small, or their effects huge.

    A huge effect is stopped by its level's outcomes as by a wall, which HMC takes short steps for.
    Levels that are constant both ways show such effects, and so do any under heavy tails.
    """
    if model.is_linked or (finest := finest_levels(model)) is None:
        return False
    are_both_ways = np.any(finest.won == 0.0) and np.any(finest.won == finest.trials)
    are_huge = finest.are_constant and (finest.has_heavy_tails or are_both_ways)
    return bool(finest.trials.mean() <= _FEW_TRIALS or are_huge)


def helps_approximations(model: Multilevel) -> bool:
    """They gain only from skewed effects, and stay quick only if little else remains."""
    if not (is_worth_integrating(model) and (finest := finest_levels(model))):
        return False
    others = model.n_hyperparameters + model.size - finest.trials.size
    return finest.are_constant and others <= _FEW_OTHERS


class IntegratedPlan(JointPlan):
    """Its targets and its draws lack the integrated effects."""

    levels: SmallLevels

    def __init__(
        self, model: Multilevel, rng: np.random.Generator, other_mode: Doubt | None = None
    ) -> None:
        self.levels = integrated_out(model)
        super().__init__(self.levels.reduced, rng, other_mode)
        chains = self.batches[0]
        if not self.levels.error(chains.target.to_model(chains.points)) < 0.7 * _TOLERANCE:
            self.levels = self.levels.refined()
            super().__init__(self.levels.reduced, rng, other_mode)

    def doubts(self, target: JointTarget | None, points: Array) -> list[Doubt | None]:
        error = self.levels.error(points)
        finding = f"The integral over the group effects errs by {error:.2g} in the log likelihood."
        remedy = "If a level lies far out, widen the prior of their scale. Otherwise narrow it."
        doubt = None if error < _TOLERANCE else Doubt(About.DRAWS, finding, remedy)
        return [*super().doubts(target, points), doubt]
