"""`Outcome`: an observed variable as it was read, whatever its family."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.terms import Terms
from pymc_binreg.reading.refusals import REMEDIES, refuse
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.curve import Curve
from pymc_binreg.symbolic.elementwise import NON_LINEAR, NotReadable, Value
from pymc_binreg.symbolic.features import FeatureSpace
from pymc_binreg.symbolic.graph import MASKED, Graph
from pymc_binreg.symbolic.op_identity import op_name


class Reading(NamedTuple):
    """A model whose coefficients are features in `graph`, and whose hyperparameters are traced.

    It `is_fitted` if it is read again for the sake of single rows, as by `loo`.
    """

    model: pm.Model
    space: FeatureSpace
    graph: Graph
    is_fitted: bool


@dataclass(frozen=True)
class Outcome(ABC):
    """Its log likelihood is the sum of its `feature_terms` and its `log_terms`.

    `shape` is that of its rows, and `weights` has one number for each.
    """

    name: str
    shape: tuple[int, ...]
    weights: Array

    @property
    @abstractmethod
    def family(self) -> str:
        """A name for the likelihood. Saved results hold it, so it must never change."""

    @property
    @abstractmethod
    def counts(self) -> tuple[Array, Array]:
        """Two numbers that identify each observation: successes and failures, or `as_counts`."""

    def feature_terms(self) -> list[Terms]:
        """Return the part that the tuned kernels and EP take: factors of linear predictors."""
        return []

    @abstractmethod
    def log_terms(self) -> list[Value]:
        """Return the rest, which is constant or traced from the hyperparameters."""

    @abstractmethod
    def summary(self) -> list[str]:
        """Return what `describe` calls it, and then any notes."""


@dataclass(frozen=True)
class PointwiseOutcome(Outcome):
    """One that gives each row's density. After a fit, any other is read again as a general one."""

    predictor: Affine  # one number for each row, on which its density depends

    @abstractmethod
    def log_densities(self, rows: slice | Indices, predictors: Array) -> Array:
        """Return these rows' log densities, unweighted. Both arrays have one column a draw."""


def traced_or_constant(symbol: Variable, graph: Graph) -> Value:
    """Return a value that has no coefficient in it, or ask for those to become hyperparameters."""
    if isinstance(value := graph[symbol], Affine | Curve):
        raise NotReadable(NON_LINEAR, symbol)
    return value


def data_symbol(variable: Variable, model: pm.Model) -> Variable:
    """Return an observed variable's data, as they were before any cast to integers."""
    symbol = model.rvs_to_values[variable]
    is_cast = op_name(getattr(getattr(symbol.owner, "op", None), "scalar_op", None)) == "Cast"
    return symbol.owner.inputs[0] if is_cast else symbol


def observed_values(variable: Variable, model: pm.Model, graph: Graph) -> np.ndarray:
    """Return the values of `data_symbol`, or refuse data that are not fixed."""
    try:
        return graph.constant(data_symbol(variable, model))
    except NotReadable as refusal:
        raise refuse(
            f"The data of '{variable.name}' are not fixed: it {refusal.cause}",
            REMEDIES[MASKED] if refusal.cause == MASKED else "pass all the rows as `observed`",
        ) from None
