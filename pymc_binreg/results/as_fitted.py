"""Read a model as it was when a result was fitted, whatever `pm.set_data` has done since."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_binreg import _compat as compat
from pymc_binreg._compat import observed_variables
from pymc_binreg.core.errors import listed
from pymc_binreg.reading.labeller import Labeller
from pymc_binreg.reading.outcome import data_symbol
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.potentials import with_weighted_likelihoods
from pymc_binreg.reading.whole import read_whole
from pymc_binreg.results.labelling import posterior_of
from pymc_binreg.results.model_checksum import (
    has_fitted_data,
    has_model_checksum,
    require_fitted_structure,
)
from pymc_binreg.results.stored import PASS_THE_FITTED, Labels, arranged, common_labels, data_of
from pymc_binreg.results.user_model import UserModel
from pymc_binreg.symbolic.graph import Graph

OTHER_DATA = (
    f"The model's data are not those that the result was fitted to. {PASS_THE_FITTED}, and not "
    "one that was built again on other rows."
)
Values = dict[Variable, Any]


@dataclass(frozen=True)
class AsFitted:
    """A reading, the data that the result supplied to it, and the labels of those data."""

    parsed: ParsedModel
    data: Values
    labels: Labels
    # False if data that the result lacks have been set since. New rows do not need them.
    has_rows: bool
    has_other_outcomes: bool  # than the result's, and fixed in the model


def _has_other_outcomes(model: pm.Model, data: Values) -> bool:
    return any(
        not np.array_equal(Graph({})[symbol], data[symbol])
        for symbol in (data_symbol(v, model) for v in observed_variables(model))
        if symbol in data
        and not any(isinstance(leaf, SharedVariable) for leaf in ancestors([symbol]))
    )


def dimension_lengths(model: pm.Model, values: Values) -> Values:
    """Return the lengths that these data give to dimensions, as `pm.set_data` would."""
    return {
        model.dim_lengths[dim]: np.array(length)
        for variable, array in values.items()
        for dim, length in zip(
            model.named_vars_to_dims.get(variable.name, ()), array.shape, strict=False
        )
        if isinstance(model.dim_lengths.get(dim), SharedVariable)
    }


def _restored(model: pm.Model, stored: Mapping[str, xr.DataArray], labels: Labels) -> Values:
    labeller, observed = Labeller(model), observed_variables(model)
    by_variable = {}
    for variable in [*model.data_vars, *observed]:
        if variable.name in stored:
            dims = labeller.distinct_dims(variable.name, variable.ndim)
            axes = {dim: labels.get(dim) for dim in dims}
            by_variable[variable] = arranged(stored[variable.name], axes)
    values = dimension_lengths(model, by_variable)
    for variable, array in by_variable.items():
        symbol = data_symbol(variable, model) if variable in observed else variable
        values[symbol] = array.astype(symbol.dtype, copy=False)
    return values


def coefficient_dims(model: pm.Model) -> set[str]:
    return {dim for v in model.free_RVs for dim in model.named_vars_to_dims.get(v.name, ())}


def _resized(posterior: xr.Dataset, model: pm.Model) -> dict[str, int]:
    """Return the lengths in the result of dimensions that have another length in the model."""
    return {
        dim: posterior.sizes[dim]
        for dim in sorted(coefficient_dims(model) & set(posterior.sizes))
        if isinstance(length := model.dim_lengths[dim], SharedVariable)
        and length.get_value() != posterior.sizes[dim]
    }


def _candidates(
    result: compat.Result, model: pm.Model, resized: Mapping[str, int]
) -> Iterator[tuple[Values, Labels]]:
    """Yield the result's data in the model's order, then in their own, and last the model's."""
    labeller, stored = Labeller(model), data_of(result)
    dims = {*model.coords, *(str(dim) for array in stored.values() for dim in array.dims)}
    in_model = {dim: labeller.labels_of(dim) for dim in dims}
    in_model |= {d: old[:n] for d, n in resized.items() if (old := in_model.get(d)) is not None}
    of_draws = {dim for v in model.free_RVs for dim in labeller.dims_of(v.name, v.ndim)}
    for preferred in (in_model, {dim: in_model[dim] for dim in dims & of_draws}):
        labels = common_labels(stored, preferred)
        with suppress(ValueError):  # the groups of the result disagree
            yield _restored(model, stored, labels), labels
    yield {}, in_model


def holds_the_data_of(result: compat.Result, model: pm.Model) -> bool:
    """Say whether the data that a result holds, if any, are those that the model has now."""
    data, graph = next(_candidates(result, model, {}))[0], Graph({})
    return bool(data or not data_of(result)) and all(
        np.array_equal(graph[symbol], values, equal_nan=True) for symbol, values in data.items()
    )


def read_as_fitted(result: compat.Result, user_model: UserModel) -> AsFitted:
    """Return the reading that gave the result, or refuse a model that cannot have."""
    attrs, model = posterior_of(result).attrs, with_weighted_likelihoods(user_model.model)
    first, refusal, resized = None, None, _resized(posterior_of(result), model)
    # Only a checksum can tell a model that has grown from a result that was cut short.
    lengths = {model.dim_lengths[d]: np.array(n) for d, n in resized.items()}
    lengths = lengths if has_model_checksum(attrs) else {}
    for data, labels in _candidates(result, model, resized):
        data |= lengths
        try:
            parsed = read_whole(model, data)
        except ValueError as error:
            refusal = error
            continue
        require_fitted_structure(attrs, parsed)
        # With no checksum to vouch for the model, it is suspect if the result's data misfit it.
        is_misfit = not (data or has_model_checksum(attrs)) and bool(data_of(result))
        is_other = is_misfit or _has_other_outcomes(model, data)
        state = AsFitted(parsed, data, labels, has_fitted_data(attrs, user_model, parsed), is_other)
        if state.has_rows and (lengths or not resized):
            return state
        first = first or state
    if resized:
        raise ValueError(
            f"Along {listed(resized)}, the result and the model differ in length. "
            f"{PASS_THE_FITTED}, and the whole result. Undo any `set_dim`: a new level needs only "
            "an index beyond the fitted ones."
        )
    if first is None:
        raise refusal or ValueError(OTHER_DATA)
    # A difference that no `pm.Data` can explain lies in the model's constants, such as a scaling.
    used = set(ancestors([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()]))
    if not any(v in used and v not in first.data for v in model.data_vars):
        raise ValueError(OTHER_DATA)
    return first
