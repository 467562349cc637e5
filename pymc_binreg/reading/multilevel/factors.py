"""Factors are found where an array of indices picks from a tensor of effects.

The axis that it picks from is followed back through the graph, to the variables with those levels.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_binreg.compute.jit import Indices
from pymc_binreg.reading.model import ParsedModel
from pymc_binreg.symbolic.elementwise import is_constant
from pymc_binreg.symbolic.graph import Graph
from pymc_binreg.symbolic.op_identity import op_name
from pymc_binreg.symbolic.operations import CHECKING, PASSING, perform

INDEXING = ("AdvancedSubtensor", "AdvancedSubtensor1")
BAMBI_FACTOR = "__factor_dim"  # how the names of Bambi's dimensions of levels end


class MixedLevels(Exception):
    """A step does not treat each level of an axis apart from the others."""


class Factor(NamedTuple):
    """`rows` has each row's level, and `effects` names the variables that it picks from."""

    name: str
    n_levels: int
    rows: Indices
    effects: list[str]


def index_inputs(node: Apply) -> list[int]:
    """Return the places of a node's arrays of indices."""
    if op_name(node.op) not in INDEXING:
        return []
    return [
        k
        for k, symbol in enumerate(node.inputs[1:], 1)
        if getattr(symbol, "ndim", 0) and symbol.dtype.startswith(("int", "uint"))
    ]


def _origins(node: Apply, shape: Sequence[int], graph: Graph, ones: int = 0) -> tuple[Indices, ...]:
    """Return where a subtensor's elements come from, if its index arrays are zero but one.

    Running the step shows this alike for all the ways in which PyTensor has stored indices.
    """
    arrays = index_inputs(node)
    indices = [
        np.full((2,) * symbol.ndim, int(k == ones)) if k in arrays else graph[symbol]
        for k, symbol in enumerate(node.inputs[1:], 1)
    ]
    positions = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    return np.unravel_index(perform(node, [positions, *indices])[0], shape)


def indexed_axis(node: Apply, place: int, graph: Graph) -> int:
    """Return the axis that the indices at this place pick from."""
    shape = np.maximum(graph[node.inputs[0]].shape, 2).tolist()
    pairs = zip(_origins(node, shape, graph), _origins(node, shape, graph, place), strict=True)
    return int(np.argmax([np.any(before != after) for before, after in pairs]))


def _through_subtensor(node: Apply, axis: int, graph: Graph) -> dict[int, int]:
    shape, arrays = graph[node.inputs[0]].shape, index_inputs(node)
    origins = [np.moveaxis(origin, axis, -1) for origin in _origins(node, shape, graph)]
    if moving := [k for k, origin in enumerate(origins) if np.ptp(origin, axis=-1).any()]:
        whole = np.arange(shape[moving[0]])
        if origins[moving[0]].shape[-1] == whole.size and np.all(origins[moving[0]] == whole):
            return {0: moving[0]}
    elif arrays and origins[0].shape[-1] == 2 and all(node.inputs[k].ndim == 1 for k in arrays):
        return aligned(node.inputs, dict.fromkeys(arrays, 0))
    raise MixedLevels


def aligned(symbols: Sequence[Variable], axes: dict[int, int]) -> dict[int, int]:
    """Keep the axes that exist and are not broadcast."""
    return {k: a for k, a in axes.items() if a >= 0 and not symbols[k].type.broadcastable[a]}


def input_axes(node: Apply, axis: int, graph: Graph) -> dict[int, int]:
    """Return, by their place, the axes of the inputs that become this axis of the output."""
    op, inputs, ndim = node.op, node.inputs, node.outputs[0].ndim
    name = op_name(op)
    if name == "Elemwise":
        return aligned(inputs, dict.fromkeys(range(len(inputs)), axis))
    if name in PASSING or name in CHECKING:
        return {0: axis}
    if name == "DimShuffle" and op.new_order[axis] != "x":
        return {0: op.new_order[axis]}
    if name == "Subtensor" or name in INDEXING:
        return _through_subtensor(node, axis, graph)
    if name == "Sum":
        return {0: [k for k in range(inputs[0].ndim) if k not in op.axis][axis]}
    if name == "Join":
        first = int(not hasattr(op, "axis"))  # PyMC 5's PyTensor passes the axis as an input
        if axis != int(graph[inputs[0]] if first else op.axis) % ndim:
            return dict.fromkeys(range(first, len(inputs)), axis)
    if op_name(getattr(op, "core_op", op)) == "Dot":
        left, right = (symbol.ndim for symbol in inputs)
        if min(left, right) == 1:
            return {0: axis} if right == 1 else {1: right - 1}
        return aligned(inputs, {k: axis for k in (0, 1) if axis != ndim - 1 - k})
    raise MixedLevels


def along_axis(
    symbol: Variable, axis: int, model: pm.Model, graph: Graph
) -> Iterator[tuple[Variable, int]]:
    """Yield the tensors that depend on free variables and share this axis, the nearest first."""
    queue, seen = [(symbol, axis)], set()
    for symbol, axis in queue:
        if symbol in seen or is_constant(graph[symbol]):
            continue
        seen.add(symbol)
        yield symbol, axis
        if symbol not in model.free_RVs:
            with suppress(MixedLevels):
                found = input_axes(symbol.owner, axis, graph)
                queue += [(symbol.owner.inputs[k], own) for k, own in found.items()]


def are_pooled(effects: Variable, own: Sequence[Variable], model: pm.Model) -> bool:
    """Say whether the levels share a free variable, apart from those with one entry a level."""
    return any(v in model.free_RVs and v not in own for v in ancestors([effects]))


def scaled_after_picking(outcome: Variable, model: pm.Model) -> set[Variable]:
    """Return the tensors whose picked elements a free variable multiplies, as in `z[g] * sd`."""
    is_free, picked = set(model.free_RVs), dict[Variable, set[Variable]]()
    scaled: set[Variable] = set()
    for node in toposort(outcome.owner.inputs, blockers=model.basic_RVs):
        if not (sides := [picked.get(item, set()) for item in node.inputs if item in is_free]):
            continue
        under = set[Variable]().union(*sides)
        op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
        if op_name(op) in ("Mul", "TrueDiv", "Dot"):
            scaled |= under - set.intersection(*sides)
        is_free.update(node.outputs)
        picked |= dict.fromkeys(node.outputs, under | set(node.inputs[: bool(index_inputs(node))]))
    return scaled


def factors_of(parsed: ParsedModel, outcome: str) -> list[Factor]:
    """Return the factors under an outcome whose effects are pooled."""
    model, graph, factors = parsed.model, parsed.graph, list[Factor]()
    scaled = scaled_after_picking(model[outcome], model)
    for node in toposort(model[outcome].owner.inputs, blockers=model.basic_RVs):
        for place in index_inputs(node):
            effects, index = node.inputs[0], graph[node.inputs[place]]
            if is_constant(graph[effects]) or not is_constant(index):
                continue
            axis = indexed_axis(node, place, graph)
            path = list(along_axis(effects, axis, model, graph))
            own = [symbol for symbol, _ in path if symbol in model.free_RVs]
            if not own or not (effects in scaled or are_pooled(effects, own, model)):
                continue
            named = [(v.name, k) for v, k in path if model.named_vars.get(v.name) is v]
            dims = [(*model.named_vars_to_dims.get(n, ()), *[None] * (k + 1))[k] for n, k in named]
            name = next(filter(None, [*dims, node.inputs[place].name]), named[0][0])
            count = graph[effects].shape[axis]
            factor = Factor(name.removesuffix(BAMBI_FACTOR), count, index % count, [])
            for known in factors:
                if known.n_levels == count and np.array_equal(known.rows, factor.rows):
                    factor = known
                    break
            else:
                factors.append(factor)
            factor.effects.extend({named[0][0]} - set(factor.effects))
    return factors
