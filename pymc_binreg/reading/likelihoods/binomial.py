"""Bernoulli and Binomial outcomes: their counts, their link and their predictor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.scalar.math import sigmoid
from scipy import special

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.tape.functions import at_most, log, maximum, minimum, require, select
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.core.design import Design
from pymc_binreg.core.errors import UnsupportedModelError, listed
from pymc_binreg.core.factor import evaluate
from pymc_binreg.core.links import Link, link_names
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.core.terms import Terms, likelihood_terms
from pymc_binreg.reading.likelihoods.general import on_the_tape
from pymc_binreg.reading.link_matching import LinkMatch, match_link
from pymc_binreg.reading.outcome import (
    Outcome,
    PointwiseOutcome,
    Reading,
    observed_values,
    traced_or_constant,
)
from pymc_binreg.reading.refusals import (
    REMEDIES,
    USE_NUTS,
    USE_SAMPLE,
    a_distribution,
    locate_non_finite,
    refuse,
)
from pymc_binreg.symbolic.curve import Curve
from pymc_binreg.symbolic.elementwise import NotReadable, Value, apply_elementwise, is_constant
from pymc_binreg.symbolic.features import FeatureSpace, as_sparse
from pymc_binreg.symbolic.graph import MASKED, RANDOM, Graph, distribution, parameters

_LINKS = " or ".join([", ".join(link_names()[:-1]), link_names()[-1]])
_CERTAIN = 700.0  # log odds
FAMILIES = ("Bernoulli", "Binomial", "WeightedBinomial")


@dataclass(frozen=True)
class BinomialOutcome(PointwiseOutcome):
    """The counts are flat, and are of the event whose probability is the link."""

    match: LinkMatch
    successes: Array
    failures: Array

    @property
    def counts(self) -> tuple[Array, Array]:
        return self.successes, self.failures

    @property
    def family(self) -> str:
        return self.link.name + " of a failure" * self.match.flipped

    @property
    def link(self) -> Link:
        return self.match.link

    @cached_property
    def log_coefficients(self) -> Array:
        return log_binomial(self.successes, self.failures)

    def log_terms(self) -> list[Value]:
        return [np.asarray(self.weights @ self.log_coefficients)]

    def terms(self, design: Design | None = None, merge: bool = True) -> list[Terms]:
        """`design` is the predictor's Jacobian, if it is wanted in a certain form."""
        design, offset = design or self.predictor.design(), self.predictor.constant.ravel()
        counts = self.weights * self.successes, self.weights * self.failures
        return likelihood_terms(self.link, design, offset, *counts, merge=merge)

    def feature_terms(self) -> list[Terms]:
        return self.terms(SparseDesign(as_sparse(self.predictor)))

    def log_densities(self, rows: slice | Indices, predictors: Array) -> Array:
        won, lost = self.successes[rows], self.failures[rows]
        # An event that never happened is left out, since its probability may be zero.
        first = evaluate(self.link, predictors, np.where(won > 0, 1.0, -1.0)[:, None])[0]
        logs = first * np.where(won > 0, won, lost)[:, None] + self.log_coefficients[rows, None]
        if (both := (won > 0) & (lost > 0)).any():
            logs[both] += lost[both, None] * evaluate(self.link, predictors[both], -1.0)[0]
        return logs

    def summary(self) -> list[str]:
        won = self.failures if self.match.flipped else self.successes
        link = self.link.name + " (of a failure)" * self.match.flipped
        kind = "Bernoulli" if np.all(self.successes + self.failures == 1) else "Binomial"
        totals = self.weights @ won, self.weights @ (self.successes + self.failures)
        notes = ["{:.12g} successes in {:.12g} trials".format(*np.round(totals, 2))]
        notes += ["with weights"] * bool(np.any(self.weights != 1.0))
        notes += ["with an offset"] * bool(np.any(self.predictor.constant))
        return [f"{kind}, {link} link", *notes]


def log_binomial(won: Array, lost: Array) -> Array:
    """Return each row's log binomial coefficient."""
    mixed, logs = (won > 0) & (lost > 0), np.zeros(won.size)
    won, lost = won[mixed], lost[mixed]
    logs[mixed] = -np.log1p(won + lost) - special.betaln(won + 1.0, lost + 1.0)
    return logs


def counts_and_probability(variable: Variable, model: pm.Model, graph: Graph) -> list[Value]:
    """Return the trials, the probability and the weights."""
    name = variable.name
    if distribution(variable) not in FAMILIES:
        raise refuse(
            f"'{name}' has {a_distribution(variable)} likelihood, and this takes only "
            "PyMC's Bernoulli and Binomial",
            USE_SAMPLE,
        )
    try:
        values = parameters(variable, graph)
    except NotReadable as refusal:
        remedy = REMEDIES[refusal.cause] if refusal.cause in (MASKED, RANDOM) else USE_SAMPLE
        raise refuse(f"The probability of '{name}' {refusal.cause}", remedy) from None
    except (ValueError, IndexError, AssertionError) as error:
        raise refuse(
            f"The probability of '{name}' cannot be computed ({error})",
            "check the shapes, indices and parameters in it, also after `pm.set_data`",
        ) from error
    one = np.ones(())
    return [one, *values, one] if len(values) == 1 else [*values, one][:3]


def read_probability(
    variable: Variable, probability: Value, model: pm.Model, graph: Graph
) -> LinkMatch:
    """Return the link of an observed variable's probability, which must be a curve."""
    name = variable.name
    if is_constant(probability):
        raise refuse(
            f"The probability of '{name}' depends on none of the coefficients",
            f"remove '{name}' from the model, or {USE_NUTS}",
        )
    base = probability.base if isinstance(probability, Curve) else probability
    if not base.is_finite():
        where = locate_non_finite(variable.owner.inputs, model, graph)
        raise refuse(
            f"The predictor of '{name}' has values that are NaN or inf{where}",
            "remove or impute those rows first",
        )
    if not isinstance(probability, Curve) or (match := match_link(probability)) is None:
        raise refuse(
            f"The probability of '{name}' is not a {_LINKS} of a linear predictor: it has no "
            "link or another one, is mixed with a constant, or bends its predictor",
            f"use one of these links (as with `logit_p=`), or {USE_SAMPLE}",
        )
    return match


def _check_shapes(variable: Variable, shape: tuple[int, ...], values: list[Value]) -> None:
    symbols = variable.owner.op.dist_params(variable.owner)
    # PyTensor stretches an axis only if its length is known to be one when the graph is built.
    fixed = [
        (length, wanted)
        for symbol, value in zip(symbols, values[len(symbols) == 1 :], strict=False)
        if not hasattr(symbol.type, "dims")
        for length, wanted, static in zip(
            value.shape[::-1], shape[::-1], symbol.type.shape[::-1], strict=False
        )
        if static != 1
    ]
    shapes = [value.shape for value in values]
    try:
        joint = np.broadcast_shapes(shape, *shapes)
    except ValueError:
        joint = None
    if joint == shape and all(length == wanted for length, wanted in fixed):
        return
    effect = "" if joint in (None, shape) else f", so it would be broadcast to {joint}"
    raise refuse(
        f"'{variable.name}' is observed with shape {shape} but its parameters have shape "
        f"{max(shapes, key=np.prod)}{effect}",
        "give both one entry a row (with `y.ravel()`, say), and set all data together",
    )


def _outside_support(name: str, what: str, values: Array) -> UnsupportedModelError:
    return refuse(
        f"'{name}' has {values.size} {what}: {listed(np.unique(values).tolist())}",
        "outcomes must be 0 or 1, or for a Binomial whole numbers from 0 to its `n`; remove or "
        "recode those rows",
    )


def _checked_rows(
    variable: Variable, model: pm.Model, graph: Graph
) -> tuple[tuple[int, ...], Value, Array, Array, Array]:
    """Return the outcome's shape and probability, and each row's successes, failures and weight."""
    trials, probability, weights = values = counts_and_probability(variable, model, graph)
    name, observed = str(variable.name), observed_values(variable, model, graph)
    if not (is_constant(trials) and is_constant(weights)):
        raise refuse(f"The number of trials of '{name}' depends on a free variable")
    _check_shapes(variable, observed.shape, values)
    won, trials, weights = (
        np.broadcast_to(array, observed.shape).astype(float).ravel()
        for array in (observed, trials, weights)
    )
    if (bad := ~(np.isfinite(trials) & (trials >= 0) & (trials == np.floor(trials)))).any():
        raise _outside_support(name, "numbers of trials that are not counts", trials[bad])
    if (bad := ~((won >= 0) & (won <= trials) & (won == np.floor(won)))).any():
        raise _outside_support(name, "observations outside its support", won[bad])
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise refuse(f"'{name}' has weights that are negative, NaN or inf", "correct them")
    return observed.shape, probability, won, trials - won, weights


def read_outcome(variable: Variable, model: pm.Model, graph: Graph) -> BinomialOutcome:
    """Read a link of a linear predictor, or refuse it."""
    shape, probability, won, lost, weights = _checked_rows(variable, model, graph)
    match = read_probability(variable, probability, model, graph)
    predictor = match.predictor(probability.base).broadcast(shape)
    counts = (lost, won) if match.flipped else (won, lost)
    return BinomialOutcome(str(variable.name), shape, weights, predictor, match, *counts)


def lift_probability(variable: Variable, space: FeatureSpace, graph: Graph, by_odds: bool) -> Value:
    """Evaluate the probability, as a curve of features if it is a link, and otherwise traced.

    With `by_odds`, a traced one is written as the logistic of its log odds.
    """
    symbols = variable.owner.op.dist_params(variable.owner)
    try:
        value = [graph[symbol] for symbol in symbols][:2][-1]
    except (ValueError, IndexError, AssertionError):  # `counts_and_probability` explains these
        return None
    lifted: Value = space.curve(value)
    if not (lifted and match_link(lifted)):
        lifted = traced_or_constant(symbols[:2][-1], graph)
    if by_odds and isinstance(lifted, Traced):
        odds = minimum(maximum(log(lifted) - log(1.0 - lifted), -_CERTAIN), _CERTAIN)
        lifted = apply_elementwise(sigmoid, [space.lift(odds)], "float64")
    return lifted


def read_binomial(reading: Reading, variable: Variable) -> Outcome | None:
    """Read any probability. One that is no link of a linear predictor is left on the tape."""
    if distribution(variable) not in FAMILIES:
        return None
    model, space, graph, is_fitted = reading
    probability = lift_probability(variable, space, graph, by_odds=is_fitted)
    if isinstance(probability, Curve):
        return read_outcome(variable, model, with_chance(variable, probability, graph))
    shape, _, won, lost, weights = _checked_rows(variable, model, graph)
    p = space.tape.traced(probability).broadcast(shape).gather(np.arange(won.size))
    # Where a logarithm is taken, it checks its own side.
    require(at_most(0.0, p[won == 0]))
    require(at_most(p[lost == 0], 1.0))
    logs = won * log(select(won > 0, p, 1.0)) + lost * log(select(lost > 0, 1.0 - p, 1.0))
    logs = (logs + log_binomial(won, lost)).gather(np.arange(won.size).reshape(shape))
    cause = "its probability is not a link of a linear predictor"
    return on_the_tape(reading, variable, logs, cause, (won, lost), weights)


def with_chance(variable: Variable, probability: Value, graph: Graph) -> Graph:
    """Return a graph in which the probability has this value. Others may still need its own."""
    symbol = variable.owner.op.dist_params(variable.owner)[:2][-1]
    return (
        graph
        if graph.values.get(symbol) is probability
        else graph.with_values({symbol: probability})
    )
