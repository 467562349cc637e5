"""New rows under a model with hyperparameters, whose levels may be new as well."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from pytensor.graph.basic import Variable

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.errors import listed, warn
from pymc_binreg.reading.likelihoods.binomial import FAMILIES
from pymc_binreg.reading.multilevel.chosen_effects import NO_LEVEL, ChosenEffects, ChosenIndices
from pymc_binreg.reading.multilevel.factors import Factor, along_axis
from pymc_binreg.reading.multilevel.natural import drawn_variables, in_features
from pymc_binreg.reading.multilevel.new_levels import NewLevels
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.results.new_rows import NewRows, Substitution
from pymc_binreg.symbolic.elementwise import Value, is_constant
from pymc_binreg.symbolic.features import FeatureSpace
from pymc_binreg.symbolic.graph import Graph, distribution


def _effects_of_rows(parsed: ParsedModel, variable: Variable) -> str | None:
    """Name the free variables that have one entry a fitted row, with no index to pick them."""
    model = parsed.model
    if variable.ndim != 1 or distribution(variable) not in FAMILIES:
        return None
    own = [
        found.name
        for symbol in variable.owner.op.dist_params(variable.owner)
        if symbol.ndim == 1 and not symbol.type.broadcastable[0]
        for found, _ in along_axis(symbol, 0, model, parsed.graph)
        if found in model.free_RVs
    ]
    return (
        f"{listed(own)} has one effect for each fitted row, which other rows do not share. Pick "
        "the effects by an index in `pm.Data`, where a number beyond the fitted ones is a new row."
        if own
        else None
    )


def chosen_indices(
    factors: Sequence[Factor], effects: ChosenEffects, shape: tuple[int, ...], new: Substitution
) -> ChosenIndices:
    """Return how to rewrite the indices of factors. `shape` is that of the fitted rows."""
    choices = effects.by_factor([factor.name for factor in factors])

    def rewrite(choice: str, index: Indices) -> Indices:
        if index.shape[:1] == shape[:1] and len(new.lengths) == 1:  # it has been left out
            index = np.full((*new.lengths, *index.shape[1:]), NO_LEVEL)
        return effects.index_for(choice, index)

    chosen = (factor for factor in factors if factor.name in choices)
    return {index: partial(rewrite, choices[f.name]) for f in chosen for index in f.indices}


def read_new_rows(
    parsed: ParsedModel,
    data: Mapping[Variable, Value],
    new: Substitution,
    draws: Array,
    rng: np.random.Generator,
    read: Callable[[Substitution, Graph, FeatureSpace], NewRows],
    chosen: ChosenIndices,
) -> NewRows:
    """Call `read` with the rows in features, and add those to what it returns."""
    model = parsed.model
    resized = [
        v
        for v, values in new.values.items()
        if v in parsed.graph.values
        and is_constant(values)
        and values.shape != parsed.graph[v].shape
    ]
    levels = NewLevels(parsed, {**data, **new.values}, drawn_variables(parsed, draws), rng, chosen)
    variable = levels.rewritten(new.variable, resized)
    of_rows = _effects_of_rows(parsed, model[str(variable.name)]) if new.has_data else None
    doubt = next(iter(levels.doubts), of_rows or new.left_behind)

    def in_space(space: FeatureSpace, graph: Graph) -> NewRows:
        return read(new._replace(variable=variable, left_behind=doubt), graph, space)

    rows, features = in_features(parsed, levels.data, levels.drawn, in_space)
    if of_rows:
        warn(f"The new rows are taken for the fitted ones, in their order: {of_rows}")
    return rows._replace(features=features)
