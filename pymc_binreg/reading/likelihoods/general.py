"""Any likelihood at all: PyMC's own log density, traced on the tape.

Every free variable under it is then a hyperparameter. That is slower for each row than the tuned
kernels, and EP has no part in it.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pymc.logprob.abstract import _logprob
from pymc.logprob.basic import conditional_logp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.reading.outcome import (
    Outcome,
    PointwiseOutcome,
    Reading,
    observed_values,
    traced_or_constant,
)
from pymc_binreg.reading.points import is_discrete
from pymc_binreg.reading.refusals import a_distribution, free_variables_under, refuse
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.elementwise import NotReadable, Value
from pymc_binreg.symbolic.graph import RANDOM, Graph, distribution


@dataclass(frozen=True)
class GeneralOutcome(PointwiseOutcome):
    """Its predictor is each row's log density itself, but only after a fit."""

    logs: Traced
    distribution: str
    cause: str  # why it is not on the tuned kernels
    observations: tuple[Array, Array]

    @property
    def family(self) -> str:
        return self.distribution

    @property
    def counts(self) -> tuple[Array, Array]:
        return self.observations

    def log_terms(self) -> list[Value]:
        return [self.logs * self.weights.reshape(self.shape)]

    def log_densities(self, rows: slice | Indices, predictors: Array) -> Array:
        return predictors

    def summary(self) -> list[str]:
        return [self.distribution, f"on the general path, since {self.cause}"]


def on_the_tape(
    reading: Reading,
    variable: Variable,
    logs: Traced,
    cause: str,
    counts: tuple[Array, Array],
    weights: Array | None = None,
) -> GeneralOutcome:
    """Return the outcome whose rows have these log densities."""
    name, (_, space, _, is_fitted) = str(variable.name), reading
    weights = np.ones(logs.size) if weights is None else weights
    predictor = space.as_features(logs) if is_fitted else Affine.variable(0, (), 1)
    family = a_distribution(variable).partition(" ")[2].removeprefix("Weighted")
    return GeneralOutcome(name, logs.shape, weights, predictor, logs, family, cause, counts)


# Building these takes longer than a small fit. They hold no data, which are read at each call.
_DIRECT: WeakKeyDictionary[Variable, tuple[Variable, Variable]] = WeakKeyDictionary()


def _direct(variable: Variable, graph: Graph) -> Value:
    """Evaluate the log density that is registered for the variable's distribution."""
    if variable not in _DIRECT:
        stand_in = variable.type()
        with warnings.catch_warnings(action="ignore"):  # of draws that rewrites would remove
            logs = _logprob(variable.owner.op, (stand_in,), *variable.owner.inputs)
        _DIRECT[variable] = stand_in, logs
    stand_in, logs = _DIRECT[variable]
    graph.values[stand_in] = graph[variable]
    return graph[logs]


def _by_rewriting(variable: Variable, model: pm.Model, graph: Graph) -> Value:
    """PyMC derives some densities by rewriting a copy of the graph, as for `CustomDist(dist=)`."""
    above = set(ancestors([variable]))
    stand_ins = {v: v.type() for v in model.basic_RVs if v in above}
    logs = conditional_logp(stand_ins, warn_rvs=False)[stand_ins[variable]]
    graph.values |= {stand_in: graph[v] for v, stand_in in stand_ins.items()}
    return graph[logs]


def log_density_of(variable: Variable, model: pm.Model, graph: Graph) -> Value:
    """Return PyMC's log density of a variable, at its value in the graph."""
    with suppress(NotImplementedError):
        try:
            return _direct(variable, graph)
        except NotReadable as refusal:
            if refusal.cause != RANDOM:
                raise
    return _by_rewriting(variable, model, graph)


def without_coefficients(symbols: list[Variable], model: pm.Model, graph: Graph) -> None:
    """Ask for every coefficient under these symbols to become a hyperparameter."""
    for symbol in free_variables_under(symbols, model):
        traced_or_constant(symbol, graph)


def as_counts(observed: np.ndarray, trials: Value = 1.0) -> tuple[Array, Array]:
    """Return the numbers that identify the data. Zeros and ones match a Bernoulli's."""
    return observed.astype(float).ravel(), (trials - observed).astype(float).ravel()


def read_general(reading: Reading, variable: Variable) -> Outcome:
    model, space, graph, _ = reading
    without_coefficients(variable.owner.inputs, model, graph)
    observed = observed_values(variable, model, graph)
    if not np.isfinite(observed).all() or (
        is_discrete(variable) and np.any(observed != observed.astype(variable.dtype))
    ):
        raise refuse(
            f"'{variable.name}' has observations that are NaN, inf or fractions of a count",
            "remove or recode those rows",
        )
    graph.values[variable] = observed.astype(variable.dtype)
    try:
        logs = space.tape.traced(log_density_of(variable, model, graph))
    except NotImplementedError:
        raise refuse(f"'{variable.name}' has no log density", "give it a `logp`") from None
    except (ValueError, IndexError, AssertionError) as error:
        raise refuse(
            f"'{variable.name}' is observed with shape {observed.shape}, and its density cannot be "
            f"computed ({str(error).splitlines()[0]})",
            "give it and its parameters one entry a row, and check its indices and outcomes",
        ) from error
    check_rows(variable, observed, logs.shape)
    counts = as_counts(observed, trials_of(variable, graph))
    return on_the_tape(reading, variable, logs, "its family has no tuned form", counts)


def check_rows(variable: Variable, observed: np.ndarray, rows: tuple[int, ...]) -> None:
    """Refuse outcomes that would each be counted many times, as a column beside a vector is."""
    if len(rows) > observed.ndim or np.prod(rows) > observed.size:
        raise refuse(
            f"'{variable.name}' is observed with shape {observed.shape}, so it would be broadcast "
            f"to {rows}",
            "give it and its parameters one entry a row (with `y.ravel()`, say), and set all data "
            "together",
        )


def trials_of(variable: Variable, graph: Graph) -> Value:
    """Return the trials of counts of successes, so that their data match a Binomial's."""
    while distribution(variable) == "Mixture":
        variable = variable.owner.inputs[-1]
    if distribution(variable) not in ("Binomial", "BetaBinomial"):
        return 1.0
    return graph.constant(variable.owner.op.dist_params(variable.owner)[0])
