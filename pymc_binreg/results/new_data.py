"""New values for a model's `pm.Data`, matched to its coordinates and its type."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from scipy import sparse

from pymc_binreg._compat import observed_variables
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.errors import listed, warn
from pymc_binreg.core.product_design import Matrix
from pymc_binreg.reading.coordinates import storable
from pymc_binreg.reading.labeller import Labeller
from pymc_binreg.reading.likelihoods.binomial import FAMILIES
from pymc_binreg.reading.outcome import Outcome
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.unobserved import completed, without_mask
from pymc_binreg.results.as_fitted import coefficient_dims, dimension_lengths
from pymc_binreg.results.extrapolation import warn_beyond_the_boundary, warn_of_new_summaries
from pymc_binreg.results.level_data import (
    LevelAxis,
    check_fitted_levels,
    level_axes,
    warn_of_missing_codes,
)
from pymc_binreg.results.new_rows import Substitution, row_index
from pymc_binreg.symbolic.graph import Graph, distribution, parameter_symbols, with_inputs
from pymc_binreg.tables import response
from pymc_binreg.tables.columns import as_array, named_series, refuse_missing
from pymc_binreg.tables.labels import level_name, match_labels


def _positions(given: pd.Index, labels: np.ndarray, name: str, levels: LevelAxis | None) -> Indices:
    """Match labels to the model's. New levels go last, and spare columns are left out."""
    unmoved, is_numbered = np.arange(given.size), given.equals(pd.RangeIndex(given.size))
    if (is_numbered and isinstance(given, pd.RangeIndex)) or given.equals(pd.Index(labels)):
        return unmoved
    places = match_labels(name, storable(given), list(map(level_name, pd.Index(labels))))[0]
    order = np.argsort(np.minimum(places, labels.size), kind="stable")
    known, n_effects = np.sort(places[places < labels.size]), levels.n_effects if levels else 0
    if np.array_equal(known, np.arange(max(known.size, n_effects or labels.size))):
        return order if levels else order[: known.size]
    if is_numbered or (not n_effects and np.all((places == unmoved) | (places >= labels.size))):
        return unmoved  # no label says that it belongs elsewhere
    raise ValueError(
        f"The levels of '{name}' are {listed(labels)}, but the new values have {listed(given)}. "
        f"Give each fitted level once, and after them any new ones, numbered from {labels.size}."
        if levels
        else f"The columns of '{name}' are {listed(labels)}, but the new rows have "
        f"{listed(given)}. Give them the same names."
    )


def _labelled(values: Any, dims: Sequence[str | None]) -> xr.DataArray | None:
    """Return a frame or a labelled array with its axes in the order of `dims`."""
    if isinstance(values, xr.DataArray):
        spare = iter(dim for dim in values.dims if dim not in dims)
        if values.ndim != len(dims):
            return None
        return values.transpose(*(dim if dim in values.dims else next(spare) for dim in dims))
    if len(dims) == 2 and not isinstance(values, pd.DataFrame) and (named := named_series(values)):
        values = pd.DataFrame(dict(named))
    if not isinstance(values, pd.Series | pd.DataFrame) or values.ndim != len(dims):
        return None
    # An index with a name holds labels, even if they are 0, 1, 2, ...
    axes = [a.to_flat_index() if a.name is None else a.to_numpy() for a in values.axes]
    return xr.DataArray(values.to_numpy(), axes, ["0", "1"][: values.ndim])


def _in_the_models_order(
    values: Any, variable: Variable, model: pm.Model, levels: LevelAxis | None
) -> Any:
    """Match by label along levels, along each axis that coefficients share, and named columns."""
    dims = model.named_vars_to_dims.get(variable.name, [None] * variable.ndim)
    if (array := _labelled(values, dims)) is None:
        return values
    shared = coefficient_dims(model)
    for axis, (dim, own) in enumerate(zip(dims, array.dims, strict=True)):
        along = levels if levels and levels.axis == axis else None
        labels = Labeller(model).labels_of(along.dim or "" if along else dim)
        if labels is not None and (
            along or dim in shared or (axis == 1 and labels.dtype.kind == "U")
        ):
            array = array.isel(
                {own: _positions(array.get_index(own), labels, variable.name, along)}
            )
    return array


def _is_one_row(variable: Variable, values: Any) -> bool:
    return not sparse.issparse(values) and np.ndim(values) == variable.ndim - 1


def _new_values(
    variable: Variable, values: Any, parsed: ParsedModel, n_rows: int, levels: LevelAxis | None
) -> Matrix:
    """Return the values as numbers, in the variable's own type unless that would change them."""
    if sparse.issparse(values):
        return values
    name, model = variable.name, parsed.model
    if _is_one_row(variable, values):
        dims, shared = model.named_vars_to_dims.get(name, ()), coefficient_dims(model)
        axis = next((k for k, dim in enumerate(dims) if dim not in shared), 0)
        if np.shape(values) == tuple(np.delete(parsed.graph[variable].shape, axis)):
            if isinstance(values, xr.DataArray) and values.ndim == 1:
                values = values.to_series()
            if isinstance(values, pd.Series):
                values = pd.concat([values] * n_rows, axis=1, ignore_index=True)
                values = values if axis else values.T
            else:
                values = np.repeat(np.expand_dims(as_array(values), axis), n_rows, axis)
    array = as_array(_in_the_models_order(values, variable, model, levels))
    refuse_missing({name: int(np.any(pd.isna(array), tuple(range(1, array.ndim))).sum())})
    is_text = array.dtype.kind == "O" and any(isinstance(value, str) for value in array.flat)
    if array.ndim != variable.ndim or array.dtype.kind not in "biufO" or is_text:
        raise ValueError(f"'{name}' must be numbers in {variable.ndim} dimensions.")
    if not variable.dtype.startswith("float"):
        with np.errstate(invalid="ignore"):
            if np.array_equal(cast := array.astype(variable.dtype), array):
                return cast
    return array.astype(float, copy=False)


def _with_float(outcome: Variable, data: Variable, model: pm.Model) -> tuple[Variable, Variable]:
    """Return the outcome as if these data had been floats, and the symbol that stands for them."""
    stand_in = data.type.clone(dtype="float64")(data.name)
    copies = {data: stand_in}
    for node in toposort(outcome.owner.inputs, blockers=model.basic_RVs):
        if any(item in copies for item in node.inputs):
            made = node.op.make_node(*(copies.get(item, item) for item in node.inputs))
            copies.update(zip(node.outputs, made.outputs, strict=True))
    # Only the parameters of the outcome are read, so its node is not checked again.
    node = with_inputs(outcome.owner, [copies.get(item, item) for item in outcome.owner.inputs])
    return node.outputs[outcome.index], stand_in


def _is_rounded_in_a_prior(data: Variable, model: pm.Model) -> bool:
    """Priors are not written again for floats, as the outcome is."""
    steps = (v for v in ancestors(model.free_RVs) if v.owner and hasattr(v.owner.op, "scalar_op"))
    return any(v.dtype.startswith("int") and data in ancestors([v]) for v in steps)


def _retyped(
    outcome: Variable, given: dict[Variable, Matrix], parsed: ParsedModel
) -> tuple[Variable, dict[Variable, Matrix]]:
    """Let integer data take fractions, unless they pick coefficients."""
    values = dict(given)
    for data, new in given.items():
        if data.dtype.startswith("float") or not new.size:
            continue
        # As an index, -1 would pick the last level. It is pandas' code for a level not seen.
        is_newly_negative = new.min() < 0 <= parsed.graph[data].min()
        if new.dtype != data.dtype or is_newly_negative:
            try:
                outcome, stand_in = _with_float(outcome, data, parsed.model)
            except (TypeError, IndexError, ValueError, NotImplementedError):
                raise ValueError(
                    f"'{data.name}' is used as an index or a flag, so it must hold whole numbers "
                    f"like those that were fitted, not {listed(np.unique(new).tolist())}."
                ) from None
            if new.dtype != data.dtype and _is_rounded_in_a_prior(data, parsed.model):
                raise ValueError(
                    f"A prior computes with '{data.name}' in whole numbers, so it cannot take "
                    "fractions. Give that `pm.Data` floats, and fit again."
                )
            values[stand_in] = new.astype(float)
            parsed.graph.values[stand_in] = parsed.graph[data].astype(float)
    return outcome, values


def _left_behind(leaves: Sequence[Variable], parsed: ParsedModel, lengths: set[int]) -> str | None:
    """Name the data among these that still have one of the old lengths."""
    stale = [v for v in leaves if lengths & set(getattr(parsed.graph[v], "shape", ())) - {1}]
    if named := [v.name for v in stale if parsed.model.named_vars.get(v.name) is v]:
        return f"Some data still have the fitted rows' length. Give new values for {listed(named)}."
    if stale:
        return (
            f"The model also has a fixed array of shape {parsed.graph[stale[0]].shape}, for the "
            "fitted rows. Wrap it in `pm.Data`, and give its new values too."
        )
    return None


def _by_name(data: Any, known: Mapping[str, Variable], model: pm.Model) -> Mapping[str, Any]:
    if not known and not (isinstance(data, Mapping) and not data):
        raise ValueError(
            "The model's predictors are fixed arrays. Wrap them in `pm.Data` to predict."
        )
    if isinstance(data, pd.Series | pd.DataFrame) and all(name in data for name in known):
        return {name: data[name] for name in known}
    every = {*known, *(v.name for v in model.data_vars)}  # an outcome may be passed, unneeded
    if not isinstance(data, Mapping) or not set(data) <= every:
        raise ValueError(
            f"Pass the new rows as a dict by `pm.Data` name. This model's are {listed(known)}."
        )
    return {name: values for name, values in data.items() if name in known}


def _warn_of_later_values(omitted: Sequence[Variable], parsed: ParsedModel) -> None:
    settable = [v for v in omitted if isinstance(v, SharedVariable)]
    pairs = {v.name: (v.get_value(borrow=True), parsed.graph[v]) for v in settable}
    if changed := [n for n, (a, b) in pairs.items() if a is not b and not np.array_equal(a, b)]:
        warn(
            f"The model's values of {listed(changed)} have changed since the fit, and the fitted "
            "ones are used. To use others, pass them with the new rows."
        )


def data_substitution(parsed: ParsedModel, outcome: Outcome, data: Any) -> Substitution:
    """Check new values for the `pm.Data` under an outcome. Those left out stay as fitted."""
    model, variable = parsed.model, parsed.model[outcome.name]
    if (whole := completed(outcome.name, model)) is not None:  # its mask is for the fitted rows
        variable = without_mask(variable)
        probability = parsed.graph[parameter_symbols(variable)[-1]]
        outcome = replace(outcome, shape=probability.shape[: whole.ndim])
    parameters = parameter_symbols(variable)
    # New rows give a predictor that was imputed in full, under the name that it has in the model.
    imputed = [v for v in model.deterministics if f"{v.name}_unobserved" in model.named_vars]
    used = list(ancestors(parameters, blockers=[*model.basic_RVs, *imputed]))
    inputs = [*model.data_vars, *observed_variables(model), *imputed]
    known = {v.name: v for v in inputs if v in set(used)}
    if has_levels := parsed.hyper is not None and isinstance(data, Mapping):
        # The prior of a new level may need data too, such as its parent.
        above = set(ancestors(parameters))
        known |= {v.name: v for v in model.data_vars if v in above and v.name in data}
    named = _by_name(data, known, model)

    levels = level_axes(variable, parsed)
    of_effects = {v: along for v, along in levels.items() if along.n_effects}
    tables = {n: v for n, v in named.items() if known[n].ndim and not _is_one_row(known[n], v)}
    of_rows = {
        name: values
        for name, values in tables.items()
        if parsed.graph[known[name]].shape[:1] == outcome.shape[:1]
        and known[name] not in of_effects
    }
    response.check_indexes(of_rows)
    n_rows = max((np.shape(values)[0] for values in of_rows.values() if np.ndim(values)), default=1)
    given = {
        known[n]: _new_values(known[n], values, parsed, n_rows, levels.get(known[n]))
        for n, values in named.items()
    }
    for symbol in filter(of_effects.__contains__, given):
        check_fitted_levels(symbol.name, given[symbol], parsed.graph[symbol], of_effects[symbol])
    shapes = [(parsed.graph[v].shape, new.shape) for v, new in given.items() if v not in of_effects]
    resized = {old[0]: new[0] for old, new in shapes if old[:1] != new[:1]}
    if has_levels:  # data that have one entry a level say nothing of the number of rows
        resized = {old: new for old, new in resized.items() if old in outcome.shape}
    resized_anywhere = {a for old, new in shapes for a, b in zip(old, new, strict=True) if a != b}

    omitted = [v for v in known.values() if v not in given]
    fixed = [v for v in used if isinstance(v, Constant | SharedVariable) and v.name not in known]
    left_behind = _left_behind([*omitted, *fixed], parsed, resized_anywhere)
    if left_behind is None:
        _warn_of_later_values(omitted, parsed)
    if any(new.dtype.kind == "i" and (new < 0).sum() for new in given.values()):
        warn_of_missing_codes(parsed)
    held = {*model.data_vars, *observed_variables(model)} & set(parsed.graph.values)
    fitted = {v: parsed.graph[v] for v in held}
    counts = [*outcome.shape[:1], *(along.n_effects for along in levels.values())]
    warn_of_new_summaries(variable, Graph(fitted), Graph(fitted | given), counts)
    variable, values = _retyped(variable, given, parsed)
    warn_beyond_the_boundary(variable, Graph(fitted | values), "the model's `HSGP`")
    index = row_index(named.get("X", data)) if "X" not in named or "X" in of_rows else None

    def if_stale(place: int) -> Array | None:
        """Counts that no new data reach are the fitted rows', even if the new rows are as many."""
        if distribution(variable) not in FAMILIES or len(parameters) <= max(place, 1):
            return None
        if parsed.graph[parameters[place]].size == 1:
            return None
        return np.empty(0) if given.keys().isdisjoint(ancestors([parameters[place]])) else None

    values |= dimension_lengths(model, given)
    lengths = set(resized.values())
    return Substitution(
        variable, values, lengths, left_behind, index, if_stale(0), weights=if_stale(2)
    )
