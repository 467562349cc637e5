"""Read a Potential that is a weighted sum of a Bernoulli's or a Binomial's `logp`.

Such a model has the density of a twin in which the Potential is an observed, weighted variable.
The twin is what is read. A `logp` is recognised only if PyMC, given the parts that it seems to
be made of, builds the very same graph.
"""

import math
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pymc.variational.minibatch_rv import get_scaling
from pytensor.graph.basic import Constant, Variable, equal_computations
from pytensor.graph.traversal import ancestors

from pymc_binreg._compat import observed_variables
from pymc_binreg._pickled import WeightedBinomial
from pymc_binreg.reading.refusals import free_variables_under
from pymc_binreg.symbolic.graph import distribution, is_random
from pymc_binreg.symbolic.op_identity import op_name

_TOTAL_KEEPING = ("Sum", "DimShuffle", "ExpandDims", "Squeeze", "Transpose")
_SAME = ("ViewOp", "Identity", "SpecifyShape")
_CONJUNCTIONS = ("ScalarFromTensor", "All", "MakeVector")


class _Rows(NamedTuple):
    outcome: Variable
    trials: Any
    probability: Variable
    weights: Any = 1.0


def _step(symbol: Variable) -> tuple[str, list[Variable]]:
    """Return the name of the operation that made a symbol, and its inputs."""
    if (node := symbol.owner) is None or not (name := op_name(node.op)):
        return "", []
    if name in ("Elemwise", "Blockwise"):
        name = op_name(node.op.scalar_op if name == "Elemwise" else node.op.core_op)
    return name, node.inputs


def _first_operands(condition: Variable) -> list[Variable]:
    """Return the left side of each comparison that a check is made of."""
    name, inputs = _step(condition)
    if name in _CONJUNCTIONS:
        return [operand for part in inputs for operand in _first_operands(part)]
    return inputs[:1]


def _as_logp(symbol: Variable) -> _Rows | None:
    name, inputs = _step(symbol)
    if name != "CheckParameterValue" or not (checked := _first_operands(inputs[-1])):
        return None
    outcome = inputs[0]
    for expected in ("Switch", "OR", "LT"):  # down to the test of the support
        name, inputs = _step(outcome)
        if name != expected:
            return None
        outcome = inputs[0]
    trials, probability = checked[0], checked[-1]
    if trials is probability:
        trials, parts, family = 1, [outcome, probability], pm.Bernoulli
    else:
        parts, family = [outcome, trials, probability], pm.Binomial
    is_same = equal_computations([symbol], [family.logp(*parts)], parts, parts)
    return _Rows(outcome, trials, probability) if is_same else None


def _vector(symbol: Variable) -> Variable | None:
    """Return the vector that an operand of `dot` is, though it be laid as a row or a column."""
    name, inputs = _step(symbol)
    if symbol.ndim == 2 and name in _TOTAL_KEEPING[1:]:
        symbol = inputs[0]
    return symbol if symbol.ndim == 1 else None


def _as_weighted_logp(symbol: Variable, model: pm.Model) -> _Rows | None:
    """Peel sums and fixed factors off a Potential, all of whose entries PyMC adds up."""
    overall: list[Any] = []
    by_row: list[Variable] = []  # once there are any, the entries must stay in their places
    while (rows := _as_logp(symbol)) is None:
        name, inputs = _step(symbol)
        if name == "Dot" and not by_row and all(symbol.type.broadcastable):
            name, inputs = "Mul", [_vector(operand) for operand in inputs]
            if any(operand is None for operand in inputs):
                return None
        varying = [k for k, item in enumerate(inputs) if free_variables_under([item], model)]
        if name in _SAME or (name in _TOTAL_KEEPING and not by_row):
            symbol, factors = inputs[0], []
        elif name == "Alloc":  # PyMC 6 stretches a `logp` to its distribution's size
            symbol, factors = inputs[0], [pt.alloc(1.0, *inputs[1:])]
        elif name == "Neg":
            symbol, factors = inputs[0], [pt.constant(-1.0)]
        elif name == "TrueDiv" and varying == [0]:
            symbol, factors = inputs[0], [1.0 / inputs[1].astype("float64")]
        elif name == "Mul" and len(varying) == 1:
            symbol, factors = inputs[varying[0]], inputs[: varying[0]] + inputs[varying[0] + 1 :]
        else:
            return None
        overall += [factor.squeeze() for factor in factors if all(factor.type.broadcastable)]
        by_row += [factor for factor in factors if not all(factor.type.broadcastable)]
    if free_variables_under([rows.outcome], model):
        return None
    one = pt.constant(1.0, dtype="float64")
    return rows._replace(weights=math.prod([*overall, *by_row], start=one))


def _is_same(first: Any, second: Any) -> bool:
    """Say whether two symbols are equal now, and after any `pm.set_data`."""

    def bare(symbol: Any) -> Variable:
        name, inputs = _step(symbol := pt.as_tensor_variable(symbol))
        # Outcomes that a cast would change are refused, on whichever side they are read.
        return inputs[0] if name == "Cast" and symbol.dtype == "int64" else symbol

    first, second = bare(first), bare(second)
    if isinstance(first, Constant) and isinstance(second, Constant):
        return first.data.shape == second.data.shape and bool((first.data == second.data).all())
    return bool(equal_computations([first], [second]))


def _reweighted(rows: _Rows, model: pm.Model) -> Variable | None:
    """Return the observed variable whose own `logp` this is, as in `(w - 1) * pm.logp(y, data)`."""
    for variable in observed_variables(model):
        if distribution(variable) in ("Bernoulli", "Binomial"):
            *trials, probability = variable.owner.op.dist_params(variable.owner)
            data = variable if rows.outcome is variable else model.rvs_to_values[variable]
            own = data, trials[0] if trials else 1, probability
            if all(map(_is_same, own, rows)):
                return variable
    return None


def _scaled_by_total_size(variable: Variable, model: pm.Model) -> _Rows | None:
    """On fixed data, and so not on a minibatch, `total_size` gives every row one weight."""
    if op_name(variable.owner.op) != "MinibatchRandomVariable":
        return None
    (inner, *sizes), outcome = variable.owner.inputs, model.rvs_to_values[variable]
    is_fixed = not any(s.owner and is_random(s.owner.op) for s in ancestors([outcome]))
    if not is_fixed or distribution(inner) not in ("Bernoulli", "Binomial"):
        return None
    *trials, probability = inner.owner.op.dist_params(inner.owner)
    return _Rows(
        outcome, trials[0] if trials else 1, probability, get_scaling(sizes, outcome.shape)
    )


def shallow_copy(model: pm.Model) -> pm.Model:
    """Share the variables and the data, but not the lists of them. `copy` would clone the graph."""
    twin = object.__new__(type(model))
    for name, value in vars(model).items():
        plain = dict if isinstance(value, dict) else list if isinstance(value, list) else None
        vars(twin)[name] = value if plain is None else plain(value)
    return twin


def _observe(twin: pm.Model, rows: _Rows, replaced: Variable) -> None:
    variable = WeightedBinomial.dist(rows.trials, rows.probability, rows.weights)
    variable.name = replaced.name
    twin.named_vars[variable.name] = variable
    twin.observed_RVs = [v for v in twin.observed_RVs if v is not replaced] + [variable]
    twin.rvs_to_values[variable], twin.rvs_to_transforms[variable] = rows.outcome, None
    if replaced.ndim != rows.outcome.ndim:
        twin.named_vars_to_dims.pop(variable.name, None)


def with_weighted_likelihoods(model: pm.Model) -> pm.Model:
    """Return the twin, or the model itself if it has no such Potential. Others are left in."""
    twin = model
    for variable in observed_variables(model):
        if (rows := _scaled_by_total_size(variable, model)) is not None:
            _observe(twin := shallow_copy(twin), rows, variable)
    for potential in model.potentials:
        if (rows := _as_weighted_logp(potential, model)) is None:
            continue
        others = [other for other in twin.potentials if other is not potential]
        if (observed := _reweighted(rows, twin)) is not None:
            rows = rows._replace(outcome=twin.rvs_to_values[observed], weights=rows.weights + 1.0)
            users = [*twin.basic_RVs, *twin.deterministics]
            uses = [rows.weights, *others, *(item for v in users for item in v.owner.inputs)]
            if observed in ancestors(uses):  # they would be left with a variable that is gone
                continue
        twin = shallow_copy(twin)
        twin.potentials = others
        _observe(twin, rows, potential if observed is None else observed)
    return twin
