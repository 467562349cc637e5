"""Evaluate a PyTensor graph with the coefficients left symbolic."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_binreg.symbolic import named_dims
from pymc_binreg.symbolic.elementwise import NotReadable, Value, is_constant
from pymc_binreg.symbolic.loops import unroll
from pymc_binreg.symbolic.op_identity import is_known, op_name
from pymc_binreg.symbolic.operations import apply_operation

Applier = Callable[[Apply, Sequence[Value]], list[Value]]

MASKED = "depends on data with masked entries"
RANDOM = "depends on a random draw, such as a minibatch"


def is_random(op: object) -> bool:
    return isinstance(op, RNGConsumerOp | SymbolicRandomVariable)


def _leaf_value(variable: Variable) -> Value:
    if isinstance(variable, Constant):
        value = variable.data
    elif isinstance(variable, SharedVariable):
        value = variable.get_value(borrow=True)
    else:
        raise NotReadable("depends on a symbolic input that has no value", variable)
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):  # PyTensor would use what is hidden
        raise NotReadable(MASKED, variable)
    return np.asarray(value) if isinstance(value, np.generic | np.ndarray) else value


def _has_only_a_shape(variable: Variable, values: Mapping[Variable, Value]) -> bool:
    """A resized distribution refers to the shape of a draw that is never made."""
    is_draw = isinstance(getattr(variable.owner, "op", None), RNGConsumerOp)
    return is_draw and variable not in values and None not in variable.type.shape


class Graph:
    """The values of a graph's variables, each worked out once, given those of some of them."""

    def __init__(self, given: Mapping[Variable, Value], apply: Applier = apply_operation) -> None:
        self.values, self._apply = dict(given), apply
        self._switches: dict[Variable, Variable] = {}  # for each `ifelse` whose condition varies

    def __getitem__(self, wanted: Variable) -> Value:
        # A stack, since a predictor summed in a Python loop is deeper than the recursion limit.
        values, stack = self.values, [wanted]
        while stack:
            variable = stack[-1]
            node = variable.owner
            if variable in values:
                stack.pop()
            elif node is None:
                values[variable] = _leaf_value(variable)
            elif is_random(node.op):
                raise NotReadable(RANDOM, variable)
            elif (name := op_name(node.op)) == "Shape" and _has_only_a_shape(
                node.inputs[0], values
            ):
                values[variable] = np.array(node.inputs[0].type.shape, np.int64)
            elif name == "IfElse":
                if (needed := self._branch(variable)) in values:
                    values[variable] = values[needed]
                else:
                    stack.append(needed)
            elif missing := [item for item in node.inputs if item not in values]:
                stack.extend(missing)
            else:
                try:
                    outputs = _outputs(node, [values[item] for item in node.inputs], self._apply)
                except NotReadable as refusal:
                    raise NotReadable(refusal.cause, variable) from None
                values.update(zip(node.outputs, outputs, strict=True))
        return values[wanted]

    def _branch(self, variable: Variable) -> Variable:
        """Return the branch that an `ifelse` takes, or its condition while that has no value.

        The other branch may be invalid, so it is evaluated only if the condition varies.
        """
        condition, *branches = variable.owner.inputs
        if condition not in self.values:
            return condition
        pair = branches[variable.index :: len(branches) // 2]
        if is_constant(self.values[condition]):
            return pair[0 if self.values[condition] else 1]
        return self._switches.setdefault(variable, pt.switch(condition, *pair))

    def with_values(self, values: Mapping[Variable, Value]) -> "Graph":
        """Return a copy in which some symbols have other values."""
        return Graph({**self.values, **values}, self._apply)

    def constants(self) -> dict[Variable, Value]:
        """Return the values so far that depend on no free variable."""
        return {symbol: value for symbol, value in self.values.items() if is_constant(value)}

    def constant(self, variable: Variable) -> np.ndarray:
        """Return a value that must not depend on the coefficients."""
        value = self[variable]
        if not is_constant(value):
            raise NotReadable("depends on a free variable", variable)
        return value


def with_inputs(node: Apply, inputs: Sequence[Variable]) -> Apply:
    """Copy a node without checking it. `Graph` goes by values, so static shapes may be stale."""
    copy = node.clone()
    copy.inputs = list(inputs)
    return copy


def distribution(variable: Variable) -> str:
    """Return the name of a random variable's distribution, or "" for a user's own."""
    op = variable.owner.op
    return op_name(getattr(op, "core_op", op)).removesuffix("RV")


def parameter_symbols(variable: Variable) -> list[Variable]:
    """Return what a random variable is made from, less its size. A mixture's parts have theirs."""
    node = variable.owner
    if distribution(variable) == "Mixture":
        return [node.inputs[1], *(s for part in node.inputs[2:] for s in parameter_symbols(part))]
    has_signature = getattr(node.op, "extended_signature", "") is not None
    return list(node.op.dist_params(node) if has_signature else node.inputs)


def plain_parameters(variable: Variable) -> list[Variable]:
    """Return a random variable's parameters as plain tensors, broadcastable to its shape."""
    op = variable.owner.op
    symbols = op.dist_params(variable.owner)
    if not named_dims.has_named_dims(op):
        return list(symbols)
    batch = [dim for dim in variable.type.dims if dim not in op.core_dims[1]]
    return [
        s.values.dimshuffle([s.dims.index(d) if d in s.dims else "x" for d in (*batch, *core)])
        for s, core in zip(symbols, op.core_dims[0], strict=True)
    ]


def parameters(variable: Variable, graph: Graph) -> list[Value]:
    """Return the values of `plain_parameters`."""
    return [graph[symbol] for symbol in plain_parameters(variable)]


def _evaluate(
    apply: Applier, wanted: Sequence[Variable], symbols: Sequence[Variable], values: Sequence[Value]
) -> list[Value]:
    return list(map(Graph(dict(zip(symbols, values, strict=True)), apply).__getitem__, wanted))


def _outputs(node: Apply, inputs: Sequence[Value], apply: Applier) -> list[Value]:
    if op_name(node.op) == "Scan":
        if any(s.owner and is_random(s.owner.op) for s in ancestors(node.op.inner_outputs)):
            raise NotReadable(RANDOM)
        return unroll(node, inputs, partial(_evaluate, apply))
    if isinstance(node.op, OpFromGraph) and is_known(type(node.op).perform):
        return _evaluate(apply, node.op.inner_outputs, node.op.inner_inputs, inputs)
    if named_dims.has_named_dims(node.op):
        if op_name(node.op) in named_dims.CONVERSIONS:
            return [inputs[0]]
        stand_ins, outputs = named_dims.lower(node)
        return _evaluate(apply, outputs, stand_ins, inputs)
    return apply(node, inputs)
