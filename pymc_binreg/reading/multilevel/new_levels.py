"""Give an index beyond the fitted levels a fresh effect in each draw, from the effects' prior.

The steps that make the effects are copied for the levels that the new rows name. Whatever the
levels share, such as a scale or the mean of the fitted effects, stays as it was.
"""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_binreg.compute import memory
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.errors import listed, warn
from pymc_binreg.reading.multilevel import factors
from pymc_binreg.reading.multilevel.chosen_effects import (
    NO_LEVEL,
    ChosenIndices,
    is_centre,
    is_chosen,
    own_levels,
)
from pymc_binreg.reading.multilevel.fresh_effects import NoNewLevel, draw_from_the_prior
from pymc_binreg.reading.multilevel.natural import Drawn, traced_at
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.symbolic.elementwise import Value, is_constant
from pymc_binreg.symbolic.features import FeatureSpace
from pymc_binreg.symbolic.graph import Graph, with_inputs
from pymc_binreg.symbolic.op_identity import op_name
from pymc_binreg.symbolic.operations import PASSING


def replaced(
    outcome: Variable,
    copies: dict[Variable, Variable],
    model: pm.Model,
    adjust: Callable[[Apply, list[Variable]], list[Variable]] = lambda _, inputs: inputs,
) -> Variable:
    """Copy an observed variable onto `copies` of symbols under it, which grow on the way."""
    for node in toposort([outcome], blockers=[*copies, *set(model.basic_RVs) - {outcome}]):
        inputs = adjust(node, [copies.get(item, item) for item in node.inputs])
        if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
            copies.update(zip(node.outputs, with_inputs(node, inputs).outputs, strict=True))
    return copies.get(outcome, outcome)


class NewLevels:
    """Rewrites an outcome for new data. `data` and `drawn` grow by what the copy needs.

    `doubts` explain the indices that were left as they are, and that may be out of range.
    `chosen` rewrites, by their symbols, the indices of factors whose fitted effects are not wanted.
    """

    def __init__(
        self,
        parsed: ParsedModel,
        data: Mapping[Variable, Value],
        drawn: Sequence[Drawn],
        rng: np.random.Generator,
        chosen: ChosenIndices,
    ) -> None:
        self.data, self.drawn, self.doubts = dict(data), list(drawn), list[str]()
        self._model, self._fitted, self._rng, self._chosen = parsed.model, parsed.graph, rng, chosen
        self._tape = (space := FeatureSpace(1)).tape
        traced = {item.symbol: self._tape.inputs(item.draws.shape[1:]) for item in drawn}
        self._graph = Graph(self.data | traced, space.apply)
        self._copies: dict[Variable, Variable] = {}
        self._scaled: set[Variable] = set()
        self._fresh: dict[Variable, tuple[int, dict[int, Array]]] = {}

    def rewritten(self, outcome: Variable, resized: Collection[Variable]) -> Variable:
        """Return the outcome with effects for new levels. `resized` data have another shape."""
        moved, self._scaled = set(resized), factors.scaled_after_picking(outcome, self._model)

        def adjust(node: Apply, inputs: list[Variable]) -> list[Variable]:
            if not moved.isdisjoint(node.inputs):
                moved.update(node.outputs)
            if factors.index_inputs(node):
                try:
                    return self._indexed(node, inputs, node.inputs[0] in moved)
                except NoNewLevel as reason:
                    self.doubts.append(f"{reason}.")
            return inputs

        return replaced(outcome, self._copies, self._model, adjust)

    def _constant(self, like: Variable, value: np.ndarray) -> Variable:
        symbol = like.type()
        self.data[symbol] = self._graph.values[symbol] = value
        return symbol

    def _names(self, symbol: Variable) -> str:
        names = {v.name for v in self._model.data_vars}  # a stand-in for data has their name too
        return listed(v.name for v in ancestors([symbol]) if v.name in names)

    def _indexed(self, node: Apply, inputs: list[Variable], is_resized: bool) -> list[Variable]:
        """Return an indexing step's inputs, with the effects of just the levels that it picks."""
        effects, beyond = node.inputs[0], list[tuple[int, int, int, Indices, str]]()
        for place in factors.index_inputs(node):
            index, old = self._graph[inputs[place]], node.inputs[place]
            if not (is_constant(index) and index.size):
                continue
            name = self._names(old) or "An index"
            if index.dtype.kind == "f" or index.min() < 0 <= self._fitted[old].min():
                raise ValueError(
                    f"{name} must pick levels by whole numbers from zero, but gives "
                    f"{listed(np.unique(index).tolist())}. A new level takes a number beyond the "
                    "fitted ones."
                )
            if is_constant(self._fitted[effects]):
                continue
            axis = factors.indexed_axis(node, place, self._fitted)
            count = self._fitted[effects].shape[axis]
            if old in self._chosen and self._is_pooled(effects, self._own(effects, axis)):
                index = self._chosen[old](index)
            if index.max() >= count or (is_resized and index.min() >= 0 and not beyond):
                what = f"{name} goes up to {index.max()}, and {count} levels were fitted"
                beyond.append((place, axis, count, index, what))
        if not beyond:
            return inputs
        place, axis, count, index, what = beyond[-1]
        levels, spread = np.unique(index, return_inverse=True)
        try:
            if len(beyond) > 1 or levels[0] < 0:
                raise NoNewLevel("its effects are also picked along another axis, or from the end")
            self._require_pooled(effects, axis, levels)
            inputs = [self._at(effects, axis, levels), *inputs[1:]]
        except NoNewLevel as reason:
            if is_chosen(levels[-1]):
                raise ValueError(
                    f"`effects` needs a level apart from the fitted ones, but {reason}."
                ) from None
            raise NoNewLevel(f"{what}. A new level has no effect, since {reason}") from None
        # New levels that are meant go on from the fitted ones.
        if levels[0] > count and not is_chosen(levels[0]):
            warn(
                f"{what}. It has no fitted level, so every row is predicted as a new one. If you "
                "meant that, the prediction is right; otherwise number the levels as for the fit.",
                UserWarning,
            )
        inputs[place] = self._constant(inputs[place], spread.reshape(index.shape))
        return inputs

    def _own(self, effects: Variable, axis: int) -> dict[Variable, int]:
        path = factors.along_axis(effects, axis, self._model, self._fitted)
        return {v: k for v, k in path if v in self._model.free_RVs}

    def _is_pooled(self, effects: Variable, own: Collection[Variable]) -> bool:
        return effects in self._scaled or factors.are_pooled(effects, own, self._model)

    def _require_pooled(self, effects: Variable, axis: int, levels: Indices) -> None:
        own = self._own(effects, axis)
        is_new = any(levels[-1] >= self._fitted[v].shape[k] for v, k in own.items())
        if is_new and not self._is_pooled(effects, own):
            names = listed(v.name for v in own)
            raise NoNewLevel(f"the levels of {names} share no hyperparameter")

    def _at(self, symbol: Variable, axis: int, levels: Indices) -> Variable:
        """Return a symbol for a tensor at these levels, in rising order, of one of its axes."""
        if is_constant(self._fitted[symbol]):
            return self._data_at(symbol, axis, levels)
        if symbol in self._model.free_RVs:
            return self._variable_at(symbol, axis, levels)
        node = symbol.owner
        if (axes := factors.input_axes(node, axis, self._fitted)) is None:
            raise NoNewLevel(f"the step {node.op} ties the levels to each other")
        inputs = self._inputs_at(node.inputs, axes, levels)
        if op_name(node.op) in PASSING:  # it may insist on the fitted shape
            return inputs[0]
        if factors.index_inputs(node) and 0 not in axes:  # a level's parent may be new too
            inputs = self._indexed(node, inputs, False)
        return with_inputs(node, inputs).outputs[symbol.index]

    def _inputs_at(
        self, symbols: Sequence[Variable], axes: Mapping[int, int], levels: Indices
    ) -> list[Variable]:
        return [
            self._at(item, axes[k], levels) if k in axes else self._copies.get(item, item)
            for k, item in enumerate(symbols)
        ]

    def _data_at(self, symbol: Variable, axis: int, levels: Indices) -> Variable:
        values, levels = self._graph[symbol], own_levels(levels)
        if not isinstance(values, np.ndarray):
            raise NoNewLevel("the levels have sparse data")
        if levels.max() == NO_LEVEL and symbol in self._chosen:  # nor is its parent needed
            return self._constant(symbol, levels)
        if levels.max() >= values.shape[axis]:
            if names := self._names(symbol):
                raise NoNewLevel(
                    f"{names} has one entry a level: give the rows' levels too"
                    if levels.max() == NO_LEVEL
                    else f"{names} has no entry for it: pass an array with one a level"
                )
            if np.any(values != values.take([0], axis)):
                raise NoNewLevel(
                    "a fixed array has one entry a level: wrap it in `pm.Data`, and pass it too"
                )
            levels = np.zeros_like(levels)
        return self._constant(symbol, values.take(levels, axis))

    def _variable_at(self, variable: Variable, axis: int, levels: Indices) -> Variable:
        is_new = levels >= self._fitted[variable].shape[axis]
        pieces = [pt.take(getattr(variable, "values", variable), levels[~is_new], axis)] * (
            not is_new.all()
        )
        if is_new.any():
            own_axis, known = self._fresh.setdefault(variable, (axis, {}))
            if own_axis != axis:
                raise NoNewLevel(f"'{variable.name}' would grow along two axes")
            new = levels[is_new].tolist()
            if missing := [level for level in new if level not in known]:
                drawn = self._from_the_prior(variable, axis, np.array(missing))
                known.update(zip(missing, np.moveaxis(drawn, axis + 1, 0), strict=True))
            draws = np.stack([known[level] for level in new], axis + 1)
            pieces.append(symbol := pt.tensor(dtype=variable.dtype, shape=(None,) * variable.ndim))
            self.drawn.append(Drawn(symbol, variable, draws))
            self._graph.values[symbol] = self._tape.inputs(draws.shape[1:])
        joined = pt.concatenate(pieces, axis)
        # Whoever has named dimensions has imported `pytensor.xtensor`.
        dims = getattr(variable, "dims", None)
        return joined if dims is None else pytensor.xtensor.as_xtensor(joined, dims=dims)

    def _from_the_prior(self, variable: Variable, axis: int, levels: Indices) -> Array:
        shape = [len(self.drawn[0].draws), *self._fitted[variable].shape]
        shape[axis + 1] = levels.size
        memory.require(
            6 * np.prod(shape, dtype=float),
            f"Fresh effects for {levels.size:,} new levels",
            "Predict fewer rows at a time.",
        )

        def values(symbol: Variable, axes: dict[int, int]) -> Array:
            return self._in_each_draw(self._graph[self._inputs_at([symbol], axes, levels)[0]])

        at_centre = bool(is_centre(levels).all())
        return draw_from_the_prior(variable, axis, shape, values, self._model, self._rng, at_centre)

    def _in_each_draw(self, value: Value) -> Array:
        if is_constant(value):
            return value[None]
        inputs = self._tape.joined([self._graph[item.symbol] for item in self.drawn])
        return traced_at(inputs, value, [item.draws for item in self.drawn])
