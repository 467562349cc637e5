"""Group effects in a built model: the `groups` argument, and the variables of each factor."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.raise_op import Assert

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.errors import UnsupportedModelError, listed
from pymc_binreg.core.product_design import Matrix
from pymc_binreg.reading.changed_data import ROW_DATA
from pymc_binreg.tables.coding import Coding
from pymc_binreg.tables.columns import Column, code_predictors
from pymc_binreg.tables.groups import Group, learn_levels, split_groups

# As wide as the default prior of a slope. The LKJ shape leans gently towards no correlation.
_SCALE, _LKJ_SHAPE = 2.5, 2.0
_RESERVED = (*ROW_DATA, "y", "beta", "beta_std", "obs", "coef", "predictor", "chain", "draw")


def _names(given: Any, is_array: bool) -> list[str]:
    """An array's columns are called x0, x1, ..., and may be given by their numbers."""
    items = [given] if isinstance(given, str | Integral) else given
    if not isinstance(items, Iterable) or not all(isinstance(v, str | Integral) for v in items):
        raise TypeError(
            "`groups` must list columns of X by name, or be a dict from such a column to the "
            "columns whose slopes vary with it."
        )
    names = [f"x{v}" if is_array and isinstance(v, Integral) else str(v) for v in items]
    if len(set(names)) < len(names):
        raise ValueError(
            f"`groups` must name each column once, but has {listed(names)}. The labels themselves "
            "belong in a column of X."
        )
    return names


def _coded_slopes(factor: str, names: Sequence[str], columns: Sequence[Column]) -> list[str]:
    coded = {column.name: column.coded_names for column in columns}
    if unknown := [name for name in names if name not in coded]:
        raise UnsupportedModelError(
            f"The slopes of {listed(unknown)} are to vary with '{factor}', but the predictors are "
            f"{listed(coded)}. Name some of those; the intercept always varies."
        )
    return [coded_name for name in names for coded_name in coded[name]]


def code_table(
    table: Any, groups: Any
) -> tuple[Matrix, Sequence[Column], tuple[Group, ...], dict[str, Indices]]:
    """Return the coded predictors, their columns, the factors, and each row's levels."""
    is_array = isinstance(table, np.ndarray | list | tuple) or hasattr(table, "nnz")
    names = [] if groups is None else _names(groups, is_array)
    if not names:
        return *code_predictors(table), (), {}
    slopes = groups.values() if isinstance(groups, Mapping) else [None] * len(names)
    split = split_groups(table, names, holder="The predictors")
    if not len(split.labels[names[0]]):
        raise UnsupportedModelError("The data are empty: X has no rows.")
    matrix, columns = code_predictors(split.rest, split.columns)
    factors, indices = [], {}
    for name, varying in zip(names, slopes, strict=True):
        own = _coded_slopes(name, [] if varying is None else _names(varying, is_array), columns)
        levels, index = learn_levels(name, split.labels[name])
        factors.append(group := Group(name, split.positions[name], levels, own))
        indices[group.index_name] = index
    return matrix, columns, tuple(factors), indices


def check_names(groups: Sequence[Group], others: Sequence[str]) -> None:
    """Refuse a factor whose variables and dimensions could not be named after it."""
    taken = {*_RESERVED, *others}
    for group in groups:
        name = group.name
        own = {group.index_name, *group.axes, *group.pairs}
        own |= {f"{kind}_{name}" for kind in ("sd", "u", "z", "corr", "chol")}
        if own & taken or not name or "/" in name or ":" in (name[0], name[-1]) or "::" in name:
            raise UnsupportedModelError(
                f"The model cannot name variables and dimensions after the groups '{name}': the "
                "name is empty or taken, or has '/' or stray colons in it. Rename the column."
            )
        taken |= own


def _columns(predictors: Variable, places: list[int], n_columns: int) -> Variable:
    if isinstance(predictors.type, pytensor.sparse.SparseTensorType):
        picker = 1.0 * (np.arange(n_columns)[:, None] == places)
        return pytensor.sparse.structured_dot(predictors, pt.as_tensor(picker))
    return predictors[:, places]


def _correlated_effects(group: Group, centres: Array, scales: Array) -> Variable:
    """The prior is for standardised columns, and what is reported is in the units of X."""
    name, dims, width = group.name, tuple(group.axes), 1 + len(group.slopes)
    packed = pm.LKJCholeskyCov(
        f"chol_{name}",
        n=width,
        eta=_LKJ_SHAPE,
        sd_dist=pm.HalfNormal.dist(_SCALE),
        compute_corr=False,
    )
    to_units = np.diag(np.append(1.0, 1.0 / scales))
    to_units[0, 1:] = -centres / scales
    root = pt.dot(to_units, pm.math.expand_packed_triangular(width, packed))
    covariance = pt.dot(root, root.T)
    sd = pm.Deterministic(f"sd_{name}", pt.sqrt((root**2).sum(axis=1)), dims=dims[1])
    above, below = np.triu_indices(width, 1)
    correlations = covariance[above, below] / (sd[above] * sd[below])
    pm.Deterministic(f"corr_{name}", correlations, dims=tuple(group.pairs))
    return pt.dot(pm.Normal(f"z_{name}", dims=dims), root.T)


def add_group_term(
    group: Group,
    index: Variable,
    predictors: Variable,
    coding: Coding,
    scaling: tuple[Array, Array] | None,
) -> Variable:
    """Add a factor's variables to the current model, and return its share of the predictor."""
    name, count = group.name, len(group.levels)
    axes = group.axes | (group.pairs if group.slopes else {})
    pm.modelcontext(None).add_coords({dim: labels.tolist() for dim, labels in axes.items()})
    # After `pm.set_data`, -1 would pick the last level.
    in_range = Assert(f"'{group.index_name}' must number the levels from 0 to {count - 1}")
    index = in_range(index, pt.all((index >= 0) & (index < count)))
    if not group.slopes:
        effects = pm.HalfNormal(f"sd_{name}", _SCALE) * pm.Normal(f"z_{name}", dims=name)
        return pm.Deterministic(f"u_{name}", effects, dims=name)[index]
    names = [column.name for column in coding.coded_columns]
    places = [names.index(slope) for slope in group.slopes]
    centres, scales = scaling or (np.zeros(len(names)), np.ones(len(names)))
    effects = _correlated_effects(group, coding.intercept * centres[places], scales[places])
    picked = pm.Deterministic(f"u_{name}", effects, dims=tuple(group.axes))[index]
    return picked[:, 0] + (picked[:, 1:] * _columns(predictors, places, len(names))).sum(axis=1)
