"""A result together with the rows that it speaks of, whether old or new.

A result of `build_model` carries its coding and its data, so it needs no model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_binreg.bridge import compat, response
from pymc_binreg.bridge.affine import Affine
from pymc_binreg.bridge.coding import Coding
from pymc_binreg.bridge.columns import code_predictors, named_series
from pymc_binreg.bridge.compat import observed_variables
from pymc_binreg.bridge.elementwise import add
from pymc_binreg.bridge.fingerprint import has_fingerprint, require_fitted_rows
from pymc_binreg.bridge.graph import Graph
from pymc_binreg.bridge.link_matching import LinkMatch
from pymc_binreg.bridge.new_data import new_values
from pymc_binreg.bridge.read import Reading, read_model
from pymc_binreg.bridge.read_outcome import Outcome, counts_and_chance, read_chance
from pymc_binreg.bridge.refusals import listed
from pymc_binreg.bridge.results import Labeller, posterior_of
from pymc_binreg.bridge.source import CODING, Source
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.jit import Array
from pymc_binreg.core.product_design import Matrix


class Rows(NamedTuple):
    """A predictor with its link, and the names of its axes."""

    match: LinkMatch
    predictor: Affine
    dims: Sequence[str]


def _draws_of(posterior: xr.Dataset, name: str) -> Array:
    if name not in posterior.data_vars:
        raise ValueError(
            f"The result has no draws of '{name}'. Pass the model that was fitted, and leave "
            "none of its free variables out of `var_names`."
        )
    return posterior[name].transpose("chain", "draw", ...).values


def _choose(names: Sequence[str], var_name: str | None) -> str:
    if var_name in names or (var_name is None and len(names) == 1):
        return var_name or names[0]
    raise ValueError(f"Choose one of the observed variables {listed(names)} with `var_name`.")


@dataclass(frozen=True)
class BuiltFit:
    """The result of a model from `build_model`, in the units of the user's columns."""

    result: compat.Result
    coding: Coding
    draws: Array
    source: Source | None

    def _rows(self, matrix: Matrix, offset: Array | None) -> Rows:
        size, first = self.draws.shape[-1], int(self.coding.intercept)
        terms: list[Any] = [
            Affine.variable(first, (size - first,), size).transform(matrix, matrix.shape[:1])
        ]
        terms += [Affine.variable(0, (), size)] * first + ([] if offset is None else [offset])
        return Rows(LinkMatch(self.coding.link_factor(), 1.0, 0.0, False), add(*terms), ["obs"])

    def new_rows(self, data: Any, offset: Any, var_name: str | None) -> Rows:
        _choose(["y"], var_name)
        columns = self.coding.columns
        if isinstance(data, Mapping) and "X" in data and all(c.name != "X" for c in columns):
            if unknown := set(data) - {"X", "offset", "trials", "weights"}:
                raise ValueError(f"The model has no data called {listed(sorted(unknown))}.")
            data, offset = data["X"], data.get("offset", offset)
            if named_series(data) is None:  # as the model holds it, categories already coded
                columns = self.coding.coded_columns
        if (offset is None) == self.coding.has_offset:
            raise ValueError(
                "The model has an offset, so pass the new rows' `offset` (0 for none)."
                if offset is None
                else "`offset` is given, but the model was built without one."
            )
        response.check_indexes({"the new rows": data, "offset": offset})
        matrix = code_predictors(data, columns)[0]
        if offset is not None:
            offset = response.row_numbers("offset", offset, matrix.shape[0])
        return self._rows(matrix, offset)

    def old_rows(self, var_name: str | None) -> tuple[Outcome, Sequence[str]]:
        _choose(["y"], var_name)
        constant, observed = (
            compat.group(self.result, f"{k}_data") for k in ("constant", "observed")
        )
        data = {str(name): variable.values for name, variable in (constant or {}).items()}
        if observed is None:
            raise ValueError("The result holds no rows, as with Dask. Fit them in memory for this.")
        if "X" not in data:
            if self.source is None:
                raise ValueError("Sparse data are not stored in a result, so pass `model=`.")
            attrs, model = posterior_of(self.result).attrs, self.source.model
            require_fitted_rows(attrs, self.source, read_model(model))
            data["X"] = model["X"].get_value(borrow=True)
        won = observed["y"].values.astype(float)
        match, predictor, dims = self._rows(data["X"], data.get("offset"))
        weights = data.get("weights", np.ones(won.size))
        return Outcome("y", match, predictor, won, data.get("trials", 1.0) - won, weights), dims


@dataclass(frozen=True)
class ModelFit:
    """The result of any model that is read, with draws in the order of its free variables."""

    result: compat.Result
    source: Source
    reading: Reading
    draws: Array

    @classmethod
    def of(cls, result: compat.Result, source: Source) -> "ModelFit":
        posterior, reading = posterior_of(result), read_model(source.model)
        values = {name: _draws_of(posterior, name) for name in reading.layout.shapes}
        for name, shape in reading.layout.shapes.items():
            if values[name].shape[2:] != shape:
                raise ValueError(
                    f"The result is not of this model: '{name}' has shape "
                    f"{values[name].shape[2:]} there and {shape} here."
                )
        draws = reading.layout.join(values, (posterior.sizes["chain"], posterior.sizes["draw"]))
        if (shift := source.intercept_shift(reading.layout)) is not None:
            draws[..., shift[0]] += draws @ shift[1]  # Bambi's graph has centred columns
        return cls(result, source, reading, draws)

    def _outcome(self, var_name: str | None) -> Outcome:
        by_name = {outcome.name: outcome for outcome in self.reading.outcomes}
        return by_name[_choose(list(by_name), var_name)]

    def old_rows(self, var_name: str | None) -> tuple[Outcome, Sequence[str]]:
        require_fitted_rows(posterior_of(self.result).attrs, self.source, self.reading)
        outcome = self._outcome(var_name)
        ndim = len(outcome.predictor.shape)
        return outcome, Labeller(self.source.model).dims_of(outcome.name, ndim)

    def new_rows(self, data: Any, offset: Any, var_name: str | None) -> Rows:
        model, outcome = self.source.model, self._outcome(var_name)
        variable = model[outcome.name]
        used = set(ancestors(variable.owner.inputs, blockers=model.free_RVs))
        known = {
            v.name: v
            for v in [*model.data_vars, *observed_variables(model)]
            if v in used and v is not variable
        }
        every = {*known, *(v.name for v in model.data_vars)}  # an outcome may be passed, unneeded
        if offset is not None or not isinstance(data, Mapping) or not set(data) <= every:
            raise ValueError(
                f"Pass the new rows as a dict by `pm.Data` name. This model's are {listed(known)}."
                if known
                else "The model's predictors are fixed arrays. Wrap them in `pm.Data` to predict."
            )
        given = {
            known[k]: new_values(known[k], values, model)
            for k, values in data.items()
            if k in known
        }
        leaves = [*model.free_RVs, *observed_variables(model)]
        graph = Graph({v: self.reading.graph[v] for v in leaves} | given)
        try:
            chance = counts_and_chance(variable, model, graph)[1]
        except UnsupportedModelError as error:
            raise ValueError(f"{error} Give new values for each of {listed(known)}.") from None
        match = read_chance(variable, chance, model, graph)
        # One new row beside a column of old ones would broadcast, and look like many new rows.
        lengths = {
            new.shape[0]
            for v, new in given.items()
            if new.shape[:1] != self.reading.graph[v].shape[:1]
        }
        if lengths and lengths.isdisjoint(chance.shape):
            raise ValueError(
                f"Some data still have their old length. Give each of {listed(known)}."
            )
        dims = Labeller(model).dims_of(outcome.name, len(outcome.predictor.shape))
        return Rows(match, match.predictor(chance.base), dims[len(dims) - len(chance.shape) :])


def fitted(result: compat.Result, model: Any) -> BuiltFit | ModelFit:
    """Pair a result with its model, which may be left out if it came from `build_model`."""
    posterior = posterior_of(result)
    coding = posterior.attrs.get(CODING)
    has_model = model is not None or (
        coding is None and pm.Model.get_context(error_if_none=False) is not None
    )
    source = Source.of(model) if has_model else None
    if coding is None and source is not None and not has_fingerprint(posterior.attrs):
        coding = getattr(source.model, CODING, None)  # `pm.sample` does not record it
    if coding is not None:
        return BuiltFit(result, Coding.from_json(coding), _draws_of(posterior, "beta"), source)
    if source is None:
        raise TypeError("Pass the model that was fitted as `model=`, or call inside `with model:`.")
    return ModelFit.of(result, source)
