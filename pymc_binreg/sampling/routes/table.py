"""The routes of `sample`. A model takes the first whose condition it meets."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_binreg.approximation.multilevel.nested import NoModeError
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.regression import Regression
from pymc_binreg.sampling.driver import Plan, carry_out
from pymc_binreg.sampling.routes import integrated, joint, nested, plain, spike_and_slab, wide
from pymc_binreg.sampling.slab_probabilities import has_mixture
from pymc_binreg.sampling.targets.row_space import in_row_space

Posterior = Regression | Multilevel


class Route(NamedTuple):
    """A kind of posterior, a condition on it, and what makes the plan."""

    kind: type
    suits: Callable[..., bool]
    plan: Callable[..., Plan]


ROUTES = (
    Route(Regression, has_mixture, spike_and_slab.SpikeAndSlabPlan),
    Route(Regression, wide.has_wide_heavy_tails, wide.WidePlan),
    Route(Regression, lambda _: True, plain.PlainPlan),
    Route(Multilevel, nested.is_nearly_gaussian, nested.NestedPlan),
    Route(Multilevel, integrated.is_worth_integrating, integrated.IntegratedPlan),
    Route(Multilevel, lambda _: True, joint.JointPlan),
)


def choose(posterior: Posterior) -> Route:
    return next(r for r in ROUTES if isinstance(posterior, r.kind) and r.suits(posterior))


def plan_for(posterior: Posterior, rng: np.random.Generator) -> Plan:
    """Make the plan. Where θ has no mode for EP to be fitted at, the last route needs none."""
    try:
        return choose(posterior).plan(posterior, rng)
    except NoModeError:
        return ROUTES[-1].plan(posterior, rng)


def sample_exactly(
    posterior: Posterior, draws: int, chains: int, rng: np.random.Generator, goal: float
) -> Draws:
    """Return exact draws, and the evidence with a standard error of about `goal` or less."""

    def sample(smallest: Posterior) -> Draws:
        return carry_out(plan_for(smallest, rng), draws, chains, rng, goal)

    return in_row_space(sample, posterior, rng)
