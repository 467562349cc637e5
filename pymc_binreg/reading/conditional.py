"""The regression of a block of variables, as a function of the model's other variables."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_binreg._compat import observed_variables
from pymc_binreg.core.regression import Regression
from pymc_binreg.reading.likelihoods.binomial import read_outcome
from pymc_binreg.reading.model import read_posterior
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.points import Point, on_their_own_scale
from pymc_binreg.reading.prior import join_distributions, read_distributions
from pymc_binreg.reading.refusals import free_variables_under
from pymc_binreg.symbolic.graph import Graph


def data_checksum(model: pm.Model) -> int:
    """Return a number that changes when the model's mutable data do."""
    checksum = 0
    outcomes = map(model.rvs_to_values.get, observed_variables(model))
    for leaf in ancestors([*model.basic_RVs, *model.potentials, *outcomes]):
        value: Any = leaf.get_value(borrow=True) if isinstance(leaf, SharedVariable) else None
        parts = [value.data, value.indices, value.indptr] if sparse.issparse(value) else [value]
        for part in parts:
            if isinstance(part, np.ndarray | np.generic):
                checksum = zlib.crc32(str(part.shape).encode(), checksum)
                checksum = zlib.crc32(np.ascontiguousarray(part), checksum)
    return checksum


class Conditional:
    """Reads the model once, and afterwards only the parts that the other variables reach."""

    def __init__(
        self,
        model: pm.Model,
        block: Sequence[Variable],
        point: Point,
        parsed: ParsedModel | None = None,
    ) -> None:
        others = [variable for variable in model.free_RVs if variable not in block]
        self._given = on_their_own_scale(model, others)
        self.parsed = parsed = parsed or read_posterior(model, block, self._given(point))
        model = parsed.model  # in which a weighted Potential is an observed variable
        self.model, self.block = model, block

        # A graph lists each variable after its inputs, so one pass finds all that can change.
        changing: set[Variable] = set(others)
        for variable in parsed.graph.values:
            is_computed = variable.owner is not None and variable not in model.basic_RVs
            if is_computed and not changing.isdisjoint(variable.owner.inputs):
                changing.add(variable)
        self._fixed = {v: x for v, x in parsed.graph.values.items() if v not in changing}

        self._observed = observed = [model[outcome.name] for outcome in parsed.outcomes]
        self.likelihood_varies = any(not changing.isdisjoint(v.owner.inputs) for v in observed)
        prior_varies = any(free_variables_under(v.owner.inputs, model) for v in block)
        self.varies = self.likelihood_varies or prior_varies

    def regression(self, point: Point) -> Regression:
        """Return the block's posterior given the other variables in `point`."""
        whole = self.parsed.regression
        if not self.varies:
            return whole
        graph = Graph(self._fixed | self._given(point))
        prior = join_distributions(
            [dist for v in self.block for dist in read_distributions(v, graph)[1]]
        )
        if not self.likelihood_varies:
            return Regression(whole.likelihood, prior, whole.log_constant)
        # Rows are not merged, so that each keeps its place and its site between calls.
        outcomes = [read_outcome(variable, self.model, graph) for variable in self._observed]
        likelihood = [terms for outcome in outcomes for terms in outcome.terms(merge=False)]
        return Regression.arranged(likelihood, prior, whole.log_constant)
