"""`ParsedModel`: a PyMC model as it was read. It is the one type that all else is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pymc as pm

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.simd import LANES
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.small_levels import SmallLevels
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.likelihoods.binomial import BinomialOutcome
from pymc_binreg.reading.multilevel import normalising
from pymc_binreg.reading.multilevel.inner import InnerCoordinates
from pymc_binreg.reading.outcome import Outcome
from pymc_binreg.reading.potentials import shallow_copy
from pymc_binreg.reading.prior import PriorDistribution, join_distributions
from pymc_binreg.reading.refusals import free_variables_under
from pymc_binreg.reading.unobserved import left_out_of
from pymc_binreg.symbolic.graph import Graph

_NUMBERS_AT_ONCE = 1 << 19


@dataclass(frozen=True)
class ParsedModel:
    """A plain regression has `dists`, and its predictors are affine in the free variables.

    Any other model has `hyper`, and its predictors are affine in features. In `graph` its free
    variables are traced, and they are the `inputs`.
    """

    model: pm.Model
    layout: Layout
    outcomes: Sequence[Outcome]
    graph: Graph
    dists: Mapping[str, Sequence[PriorDistribution]]
    unnormalised: Sequence[str] = ()  # variables whose priors are not known to integrate to one
    hyper: InnerCoordinates | None = None
    inputs: Traced | None = None

    @property
    def inner(self) -> InnerCoordinates:
        """`hyper`, for what is only ever given a model that has it."""
        assert self.hyper is not None
        return self.hyper

    @cached_property
    def regression(self) -> Regression:
        """With hyperparameters, this is the regression at their starting values."""
        if self.hyper is not None:
            return self.hyper.multilevel.given(self.hyper.multilevel.hyperprior.start)
        return Regression.arranged(
            [terms for outcome in self.binomials for terms in outcome.terms()],
            join_distributions([dist for dists in self.dists.values() for dist in dists]),
            sum(float(o.weights @ o.log_coefficients) for o in self.binomials),
        )

    @property
    def binomials(self) -> list[BinomialOutcome]:
        """The outcomes that are links of linear predictors, as all of a plain regression's are."""
        return [outcome for outcome in self.outcomes if isinstance(outcome, BinomialOutcome)]

    @property
    def posterior(self) -> Regression | Multilevel:
        """What the samplers are given. A *point* is in its coordinates."""
        return self.regression if self.hyper is None else self.hyper.multilevel

    @cached_property
    def labels(self) -> list[str]:
        """Name the elements of the free variables."""
        return self.layout.labels(self.model)

    @property
    def point_labels(self) -> list[str]:
        return self.labels if self.hyper is None else self.hyper.labels

    @property
    def is_proper(self) -> bool:
        """Whether the prior has finite mass, so that the evidence means something."""
        if self.hyper is None:
            return self.regression.prior.is_proper
        return not any(
            normalising.is_flat(self.model[name], self.model) for name in self.unnormalised
        )

    def narrowed(self, names: Sequence[str] | None) -> "ParsedModel":
        """Return it with only the free variables that these variables are, or follow from."""
        model = self.model
        if names is None or self.inputs is None or not set(names).isdisjoint(left_out_of(model)):
            return self
        (model := shallow_copy(model)).free_RVs = (
            free_variables_under([*map(model.__getitem__, names)], model) or model.free_RVs
        )
        layout = Layout({v.name: self.layout.shapes[v.name] for v in model.free_RVs})
        inputs = self.inputs.tape.joined(
            [self.inputs[self.layout.slices[k]] for k in layout.shapes]
        )
        return replace(self, model=model, layout=layout, inputs=inputs)

    def to_variables(
        self,
        points: Array,
        levels: SmallLevels | None = None,
        rng: np.random.Generator | None = None,
    ) -> Array:
        """Turn points, along the last axis, into the free variables in the order of `layout`.

        The points may lack the effects of some `levels`, which are then drawn if they are needed.
        """
        if (hyper := self.hyper) is None:
            return points
        flat = points.reshape(-1, points.shape[-1])
        tensors = {name: hyper.graph[self.model[name]] for name in self.layout.shapes}
        rows, columns = np.empty((len(flat), self.layout.size)), levels.kept if levels else None
        if levels and hyper.depends_on(tensors, levels.integrated):
            workers.begin("Drawing the group effects", len(flat))
            columns = None
        stride = LANES * max(_NUMBERS_AT_ONCE // (LANES * hyper.features.coefficient.size), 1)

        def convert(start: int, own: np.random.Generator) -> None:
            some = flat[start : start + stride]
            some = levels.complete(some, own) if levels and columns is None else some
            values = hyper.values_of(some, tensors, columns)
            rows[start : start + stride] = self.layout.join(values, some.shape[:1])
            workers.advance(len(some))

        workers.share_seeded(convert, range(0, len(flat), stride), rng or np.random.default_rng(0))
        return rows.reshape(*points.shape[:-1], -1)
