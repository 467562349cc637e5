"""The `pm.Data` of a hand-written model that have one entry a level, or that pick the levels."""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_binreg.core.errors import warn
from pymc_binreg.core.product_design import Matrix, to_dense
from pymc_binreg.reading.multilevel.factors import along_axis, dimension_of, picks
from pymc_binreg.reading.parsed import ParsedModel


class LevelAxis(NamedTuple):
    """An axis of some data that an index picks from."""

    axis: int
    dim: str | None
    n_effects: int  # zero if no effects go with the data, so that any other table will do


def level_axes(outcome: Variable, parsed: ParsedModel) -> dict[Variable, LevelAxis]:
    """Find the data under whatever an index picks from, that are as long as it has levels."""
    model, found, axes = parsed.model, picks([outcome], parsed.graph), dict[Variable, LevelAxis]()
    for pick in found:
        path = list(along_axis(pick.effects, pick.axis, model, parsed.graph))
        dim, has_effects = dimension_of(path, model), any(v in model.free_RVs for v, _ in path)
        together = [other.effects for other in found if np.array_equal(other.rows, pick.rows)]
        for data in set(ancestors(together)) & set(model.data_vars):
            dims = model.named_vars_to_dims.get(data.name, [None] * data.ndim)
            as_long = [k for k, n in enumerate(parsed.graph[data].shape) if n == pick.n_levels]
            if as_long and (has_effects or data not in axes):
                axis = min(as_long, key=lambda k: dim is None or dims[k] != dim)
                axes[data] = LevelAxis(axis, dims[axis] or dim, pick.n_levels * has_effects)
    return axes


def check_fitted_levels(name: str, new: Matrix, fitted: Matrix, levels: LevelAxis) -> None:
    """Make sure that new data start with the fitted levels, as the effects do."""
    axis, _, count = levels
    remedy = (
        f"give the {count} fitted levels and then the new ones, which are numbered from {count}"
    )
    if new.shape[axis] < count:
        raise ValueError(f"'{name}' has one entry a level, but only {new.shape[axis]}: {remedy}.")
    first = to_dense(new).take(np.arange(count), axis)
    if first.shape == fitted.shape and not np.allclose(first, to_dense(fitted)):
        warn(
            f"'{name}' has other values for the fitted levels. Its first {count} entries are taken "
            "for those levels, whose drawn effects stay as they are, even if these data are in "
            f"their prior. Unless you meant that, {remedy}.",
            UserWarning,
        )


def warn_of_missing_codes(parsed: ParsedModel) -> None:
    """As an index, pandas' code for a missing label picks the last level."""
    outcomes = [parsed.model[outcome.name] for outcome in parsed.outcomes]
    for pick in picks(outcomes, parsed.graph, lambda _, rows: -1 in rows):
        if pick.rows.max() == pick.n_levels - 1:
            name = repr(pick.symbol.name) if pick.symbol.name else "of the levels"
            warn(
                f"The index {name} is -1 in {np.sum(pick.rows == -1)} rows, which thus get the "
                "effect of the last level. If that is pandas' code for a missing label, remove "
                "those rows or give them a level of their own.",
                UserWarning,
            )
