"""Factors are found where an array of indices picks from a tensor of effects.

The axis that it picks from is followed back through the graph, to the variables with those levels.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_binreg.compute.jit import Indices
from pymc_binreg.reading.labeller import Labeller
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.symbolic import named_dims
from pymc_binreg.symbolic.elementwise import NotReadable, Value, is_constant
from pymc_binreg.symbolic.graph import Graph
from pymc_binreg.symbolic.op_identity import op_name, step_name
from pymc_binreg.symbolic.operations import CHECKING, PASSING, perform

INDEXING = ("AdvancedSubtensor", "AdvancedSubtensor1", "Index")  # the last is of `pymc.dims`
_BY_NAME = (
    "XElemwise",
    "XReduce",
    "Dot",
    "Index",
    "Transpose",
    "Broadcast",
    "ExpandDims",
    "Squeeze",
)
BAMBI_FACTOR = "__factor_dim"  # how the names of Bambi's dimensions of levels end


class Factor(NamedTuple):
    """`rows` has each row's level, and `effects` names the variables that it picks from.

    In a graph, `indices` pick the levels, and the free `variables` have them along these axes.
    """

    name: str
    n_levels: int
    rows: Indices
    effects: list[str]
    labels: np.ndarray | None
    indices: set[Variable]
    variables: dict[Variable, int]


class Pick(NamedTuple):
    """An index, with its values `rows`, that picks from an axis of a tensor."""

    effects: Variable
    axis: int
    n_levels: int
    symbol: Variable
    rows: Indices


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
    if named_dims.has_named_dims(node.op):
        return place - 1
    shape = np.maximum(graph[node.inputs[0]].shape, 2).tolist()
    pairs = zip(_origins(node, shape, graph), _origins(node, shape, graph, place), strict=True)
    return int(np.argmax([np.any(before != after) for before, after in pairs]))


def picks(
    symbols: Sequence[Variable],
    graph: Graph,
    is_wanted: Callable[[Value, Indices], bool] = lambda *_: True,
    blockers: Sequence[Variable] = (),
) -> list[Pick]:
    """Return the fixed arrays of indices under these symbols.

    `is_wanted` sees the tensor and the indices first, since finding the axis of large data is slow.
    """
    found = []
    for node in toposort(symbols, blockers=blockers):
        for place in index_inputs(node):
            effects, index = node.inputs[0], node.inputs[place]
            # It may pick from a draw inside a prior, or lie in a branch that is never taken.
            with suppress(NotReadable, IndexError, ValueError):
                if is_constant(rows := graph[index]) and is_wanted(graph[effects], rows):
                    axis = indexed_axis(node, place, graph)
                    found.append(Pick(effects, axis, graph[effects].shape[axis], index, rows))
    return found


def _through_subtensor(node: Apply, axis: int, graph: Graph) -> dict[int, int] | None:
    shape, arrays = graph[node.inputs[0]].shape, index_inputs(node)
    origins = [np.moveaxis(origin, axis, -1) for origin in _origins(node, shape, graph)]
    if moving := [k for k, origin in enumerate(origins) if np.ptp(origin, axis=-1).any()]:
        whole = np.arange(shape[moving[0]])
        if origins[moving[0]].shape[-1] == whole.size and np.all(origins[moving[0]] == whole):
            return {0: moving[0]}
    elif arrays and origins[0].shape[-1] == 2 and all(node.inputs[k].ndim == 1 for k in arrays):
        return aligned(node.inputs, dict.fromkeys(arrays, 0))
    return None


def aligned(symbols: Sequence[Variable], axes: dict[int, int]) -> dict[int, int]:
    """Keep the axes that exist and are not broadcast."""
    return {k: a for k, a in axes.items() if a >= 0 and not symbols[k].type.broadcastable[a]}


def input_axes(node: Apply, axis: int, graph: Graph) -> dict[int, int] | None:
    """Return, by their place, the axes of the inputs that become this axis of the output.

    That is None if the step does not treat each level of the axis apart from the others.
    """
    op, inputs, ndim = node.op, node.inputs, node.outputs[0].ndim
    name = op_name(op)
    if name == "Elemwise":
        return aligned(inputs, dict.fromkeys(range(len(inputs)), axis))
    if name in PASSING or name in CHECKING or name in named_dims.CONVERSIONS:
        return {0: axis}
    if named_dims.has_named_dims(op):
        dim = node.outputs[0].type.dims[axis]
        axes = {k: v.dims.index(dim) for k, v in enumerate(inputs) if dim in getattr(v, "dims", ())}
        is_cut = (
            name == "Index"
            and 0 in axes
            and any(
                not isinstance(part := graph[v], slice) or part != slice(None)
                for v in inputs[1:][axes[0] : axes[0] + 1]
            )
        )
        return axes if name in _BY_NAME and not is_cut else None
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
    return None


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
            found = input_axes(symbol.owner, axis, graph) or {}
            queue += [(symbol.owner.inputs[k], own) for k, own in found.items()]


def dimension_of(path: Sequence[tuple[Variable, int]], model: pm.Model) -> str | None:
    """Return the first name that the model has for the axis that these tensors share."""
    named = ((model.named_vars_to_dims.get(v.name, ()), axis) for v, axis in path)
    return next((dims[axis] for dims, axis in named if axis < len(dims) and dims[axis]), None)


def are_pooled(effects: Variable, own: Collection[Variable], model: pm.Model) -> bool:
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
        if step_name(node.op) in ("Mul", "TrueDiv", "Dot"):
            scaled |= under - set.intersection(*sides)
        is_free.update(node.outputs)
        picked |= dict.fromkeys(node.outputs, under | set(node.inputs[: bool(index_inputs(node))]))
    return scaled


def factors_of(parsed: ParsedModel, outcome: str, in_priors: bool = False) -> list[Factor]:
    """Return the factors under an outcome whose effects are pooled.

    With `in_priors`, also those that only a prior picks from, as a district's may its region.
    """
    model, graph, factors = parsed.model, parsed.graph, dict[tuple, Factor]()
    scaled = scaled_after_picking(model[outcome], model)
    for effects, axis, count, index, rows in picks(
        model[outcome].owner.inputs,
        graph,
        lambda tensor, _: not is_constant(tensor),
        model.observed_RVs if in_priors else model.basic_RVs,
    ):
        path = list(along_axis(effects, axis, model, graph))
        own = {symbol: k for symbol, k in path if symbol in model.free_RVs}
        if not own or not (effects in scaled or are_pooled(effects, own, model)):
            continue
        nearest = next(v.name for v, _ in path if model.named_vars.get(v.name) is v)
        name = (dim := dimension_of(path, model)) or index.name or nearest
        name, labels = name.removesuffix(BAMBI_FACTOR), Labeller(model).labels_of(dim or "")
        rows = rows % count
        # Indices that give each row the same level are one factor.
        key = count, rows.shape, rows.astype(np.intp).tobytes()
        factor = factors.setdefault(key, Factor(name, count, rows, [], labels, set(), {}))
        factor.effects.extend({nearest} - set(factor.effects))
        factor.indices.add(index)
        factor.variables.update(own)
    return list(factors.values())
