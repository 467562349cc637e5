"""Read an observed variable: its counts, its link and its predictor."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy import special

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.links import Link, link_names
from pymc_binreg.core.terms import Terms, likelihood_terms
from pymc_binreg.reading.link_matching import LinkMatch, match_link
from pymc_binreg.reading.refusals import (
    REMEDIES,
    USE_NUTS,
    USE_WEIGHTS,
    a_distribution,
    free_variables_under,
    is_custom,
    listed,
    locate_non_finite,
    refuse,
)
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.curve import Curve
from pymc_binreg.symbolic.elementwise import NotReadable, Value, is_constant
from pymc_binreg.symbolic.graph import MASKED, Graph, distribution, parameters
from pymc_binreg.symbolic.op_identity import op_name

_LINKS = " or ".join([", ".join(link_names()[:-1]), link_names()[-1]])
_ARITHMETIC = ("Add", "Sub", "Mul", "Identity", "ViewOp")


@dataclass(frozen=True)
class Outcome:
    """An observed variable. The counts are flat, and are of the event whose chance is the link."""

    name: str
    match: LinkMatch
    predictor: Affine
    successes: Array
    failures: Array
    weights: Array

    @property
    def link(self) -> Link:
        return self.match.link

    def log_coefficients(self) -> Array:
        """Return each row's log binomial coefficient."""
        mixed = (self.successes > 0) & (self.failures > 0)
        won, lost = self.successes[mixed], self.failures[mixed]
        logs = np.zeros(mixed.size)
        logs[mixed] = -np.log1p(won + lost) - special.betaln(won + 1.0, lost + 1.0)
        return logs

    def terms(self, merge: bool = True) -> list[Terms]:
        design, offset = self.predictor.design(), self.predictor.constant.ravel()
        counts = self.weights * self.successes, self.weights * self.failures
        return likelihood_terms(self.link, design, offset, *counts, merge=merge)


def observed_values(variable: Variable, model: pm.Model, graph: Graph) -> np.ndarray:
    """Return an observed variable's data, as they were before any cast to integers."""
    symbol = model.rvs_to_values[variable]
    if op_name(getattr(getattr(symbol.owner, "op", None), "scalar_op", None)) == "Cast":
        symbol = symbol.owner.inputs[0]
    try:
        return graph.constant(symbol)
    except NotReadable as refusal:
        raise refuse(
            f"The data of '{variable.name}' are not fixed: it {refusal.cause}",
            REMEDIES[MASKED] if refusal.cause == MASKED else "pass all the rows as `observed`",
        ) from None


def check_likelihood(variable: Variable, name: str) -> None:
    """Refuse an observed variable that is not of a binary family."""
    kind = distribution(variable)
    if kind.startswith("Minibatch"):
        raise refuse(
            f"'{name}' is observed in minibatches (`total_size`)",
            "pass all the rows as `observed`, and leave `total_size` out",
        )
    if kind not in ("Bernoulli", "Binomial", "WeightedBinomial"):
        raise refuse(
            f"'{name}' has {a_distribution(variable)} likelihood, and only PyMC's Bernoulli and "
            "Binomial are read",
            f"{USE_WEIGHTS}; otherwise {USE_NUTS}" if is_custom(variable) else USE_NUTS,
        )


def _mixes_a_link(step: Variable, variable: Variable, graph: Graph) -> bool:
    """Say whether this step is arithmetic on a link, with no other link applied afterwards."""
    reached, stack = set(), list(variable.owner.op.dist_params(variable.owner))
    while stack:
        if (symbol := stack.pop()) not in reached and (node := symbol.owner) is not None:
            if op_name(getattr(node.op, "scalar_op", node.op)) in _ARITHMETIC:
                reached.add(symbol)
                stack += node.inputs
    operands = map(graph.values.get, step.owner.inputs) if step in reached else ()
    return any(isinstance(value, Curve) and match_link(value) is not None for value in operands)


def counts_and_chance(variable: Variable, model: pm.Model, graph: Graph) -> list[Value]:
    """Return the trials, the probability and the weights."""
    check_likelihood(variable, name := str(variable.name))
    try:
        values = parameters(variable, graph)
    except NotReadable as refusal:
        involved = listed(v.name for v in free_variables_under([refusal.variable], model))
        if _mixes_a_link(refusal.variable, variable, graph):
            raise refuse(
                f"The probability of '{name}' is not a link function alone: one is mixed with "
                f"something else, as by a lapse or guessing rate (on {involved})"
            ) from None
        node = refusal.variable.owner
        place = f"in '{refusal.variable}'" if node is None else f"at the step {node.op}"
        rewrite = f"write it as a {_LINKS} of a linear predictor on all the rows, or {USE_NUTS}"
        raise refuse(
            f"The probability of '{name}' {refusal.cause} ({place}"
            f"{', on ' + involved if involved else ''})",
            REMEDIES.get(refusal.cause, rewrite),
        ) from None
    except (ValueError, IndexError, AssertionError) as error:
        raise refuse(
            f"The probability of '{name}' cannot be computed ({error})",
            "check the shapes, indices and parameters in it, also after `pm.set_data`",
        ) from error
    one = np.ones(())
    return [one, *values, one] if len(values) == 1 else [*values, one][:3]


def read_chance(variable: Variable, chance: Value, model: pm.Model, graph: Graph) -> LinkMatch:
    """Return the link of an observed variable's probability, which must be a curve."""
    name = variable.name
    if is_constant(chance):
        raise refuse(
            f"The probability of '{name}' depends on none of the coefficients",
            f"remove '{name}' from the model, or {USE_NUTS}",
        )
    base = chance.base if isinstance(chance, Curve) else chance
    if not base.is_finite():
        where = locate_non_finite(variable.owner.inputs, model, graph)
        raise refuse(
            f"The predictor of '{name}' has values that are NaN or inf{where}",
            "remove or impute those rows first",
        )
    if not isinstance(chance, Curve) or (match := match_link(chance)) is None:
        raise refuse(
            f"The probability of '{name}' is not a {_LINKS} of a linear predictor: it has no "
            "link or another one, is mixed with a constant, or bends its predictor",
            f"use one of these links (as with `logit_p=`), or {USE_NUTS}",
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


def read_outcome(variable: Variable, model: pm.Model, graph: Graph) -> Outcome:
    """Read an observed variable, or refuse it."""
    name = str(variable.name)
    trials, chance, weights = values = counts_and_chance(variable, model, graph)
    if not (is_constant(trials) and is_constant(weights)):
        raise refuse(f"The number of trials of '{name}' depends on a free variable")
    observed = observed_values(variable, model, graph)
    _check_shapes(variable, observed.shape, values)
    match = read_chance(variable, chance, model, graph)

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
    won = trials - won if match.flipped else won
    predictor = match.predictor(chance.base).broadcast(observed.shape)
    return Outcome(name, match, predictor, won, trials - won, weights)
