"""The result of a model from `build_model`. It carries its coding and data, so needs no model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pymc_binreg import _compat as compat
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.errors import listed
from pymc_binreg.core.product_design import Matrix
from pymc_binreg.reading.changed_data import ROW_DATA
from pymc_binreg.reading.labeller import Labeller
from pymc_binreg.reading.likelihoods.binomial import BinomialOutcome
from pymc_binreg.reading.link_matching import LinkMatch
from pymc_binreg.reading.multilevel.chosen_effects import NO_LEVEL, ChosenEffects
from pymc_binreg.reading.multilevel.factors import Factor
from pymc_binreg.results.as_fitted import OTHER_DATA
from pymc_binreg.results.built_groups import GroupFeatures, with_group_effects
from pymc_binreg.results.labelling import posterior_of
from pymc_binreg.results.model_checksum import has_fitted_sparse_columns
from pymc_binreg.results.new_rows import (
    NewRows,
    OldRows,
    as_table,
    choose_outcome,
    row_index,
)
from pymc_binreg.results.stored import PASS_THE_FITTED, arranged, common_labels, data_of, draws_of
from pymc_binreg.results.user_model import CODING, UserModel
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.elementwise import add
from pymc_binreg.tables import response
from pymc_binreg.tables.coding import Coding
from pymc_binreg.tables.columns import Column, code_predictors, named_series
from pymc_binreg.tables.groups import Group, level_numbers, split_groups


def _form(coding: Coding) -> tuple[Any, ...]:
    """Return what stays the same when a model is built again on other rows."""
    names = {column.name for column in coding.columns}
    groups = {(group.name, bool(group.slopes)) for group in coding.groups}
    return names, groups, coding.intercept, coding.link, coding.robit_df, coding.has_offset


def _given_index(group: Group, data: Mapping[str, Any], n_rows: int) -> Indices:
    if group.index_name not in data:
        raise ValueError(f"Give the new rows' '{group.index_name}' too, or pass a data frame.")
    index = response.row_numbers(group.index_name, data[group.index_name], n_rows, least=0.0)
    if np.any(index != np.floor(index)) or np.any(index > 2**53):
        raise ValueError(f"'{group.index_name}' must number the levels, from zero.")
    return index.astype(np.int64)


def _is_of_another_model(
    result: compat.Result, coding: Coding, user_model: UserModel | None
) -> bool:
    data = data_of(result)
    if "X" in data and ("offset" in data) != coding.has_offset:
        return True
    # A result of `pm.sample` has no coding, and its effects must not be passed over.
    drawn = posterior_of(result).data_vars
    factors = {name.removesuffix("_index") for name in data if name.endswith("_index")}
    if {name for name in factors if f"u_{name}" in drawn} - {g.name for g in coding.groups}:
        return True
    if user_model is None:
        return False
    if (text := getattr(user_model.model, CODING, None)) is not None:
        return _form(Coding.from_json(text)) != _form(coding)
    return "beta" not in user_model.model.named_vars  # PyMC's copies of a model lose its coding


class BuiltFit:
    """Its draws are in the units of the user's columns."""

    def __init__(self, result: compat.Result, coding: Coding, user_model: UserModel | None) -> None:
        if _is_of_another_model(result, coding, user_model):
            raise ValueError(
                "The model is not the one that was fitted: its columns, groups, link or offset "
                f"differ. {PASS_THE_FITTED}."
            )
        self.result, self.coding, self.user_model = result, coding, user_model
        names = np.array(coding.coefficient_names)
        draws = draws_of(posterior_of(result), "beta", {"coef": names}, names.shape)
        self.draws = draws.astype(float, copy=False)
        self._match = LinkMatch(coding.link_factor(), 1.0, 0.0, False)

    def _predictor(
        self,
        matrix: Matrix,
        offset: Array | None,
        indices: Sequence[Indices],
        rng: np.random.Generator | None = None,
    ) -> tuple[Affine, GroupFeatures | None]:
        size, first = self.draws.shape[-1], int(self.coding.intercept)
        terms: list[Any] = [
            Affine.variable(first, (size - first,), size).transform(matrix, matrix.shape[:1])
        ]
        terms += [Affine.variable(0, (), size)] * first + ([] if offset is None else [offset])
        if not self.coding.groups:
            return add(*terms), None
        posterior = posterior_of(self.result)
        return with_group_effects(
            add(*terms), self.draws, posterior, self.coding, matrix, indices, rng
        )

    def _columns_of(self, predictors: Any) -> list[Column]:
        """Under the name "X", categories may be coded already, as the model holds them."""
        given = {name for name, _ in named_series(predictors) or []}
        coded, raw = self.coding.coded_columns, list(self.coding.columns)
        has_coded = any(column.name in given for column in coded if column not in raw)
        return coded if has_coded or not given else raw

    def new_rows(
        self,
        data: Any,
        offset: Any,
        var_name: str | None,
        rng: np.random.Generator,
        effects: ChosenEffects,
    ) -> NewRows:
        choose_outcome(["y"], var_name)
        columns, extras = self.coding.columns, {"offset": offset}
        groups, names, as_held = self.coding.groups, self.coding.table_names, None
        choices = effects.by_factor([group.name for group in groups])
        if isinstance(data, Mapping) and "X" in data and "X" not in names:
            if unknown := set(data) - {*ROW_DATA, *(group.index_name for group in groups)}:
                raise ValueError(f"The model has no data called {listed(sorted(unknown))}.")
            if "offset" in data and offset is not None:
                raise ValueError("The offset is given twice: in the dict, and as `offset`.")
            extras |= {name: data[name] for name in ("offset", "trials", "weights") if name in data}
            if any(group.index_name in data for group in groups):
                as_held, names = data, [column.name for column in columns]
            data = data["X"]
            if as_held or len(choices) == len(groups):
                columns = self._columns_of(as_table(data, names))
                names = [column.name for column in columns]
        if (extras["offset"] is None) == self.coding.has_offset:
            raise ValueError(
                "The model has an offset, so pass the new rows' `offset` (0 for none)."
                if self.coding.has_offset
                else "`offset` is given, but the model was built without one."
            )
        # A column that is not needed may be absent. In an array only the width can show that.
        is_array = isinstance(data, np.ndarray | list | tuple) or sparse.issparse(data)
        if choices and not (is_array and np.shape(data)[-1:] == (len(names),)):
            names = [name for name in names if name not in choices]
        table, needed = as_table(data, names), [g for g in groups if g.name not in choices]
        response.check_indexes({"the new rows": table, **(as_held or {}), **extras})
        if as_held is None and (present := [g.name for g in groups if g.name in names]):
            split = split_groups(table, present, names)
            matrix = code_predictors(split.rest, columns)[0]
            given = {g.name: level_numbers(g.name, split.labels[g.name], g.levels) for g in needed}
        else:
            matrix = code_predictors(table, columns)[0]
            given = {g.name: _given_index(g, as_held or {}, matrix.shape[0]) for g in needed}
        given |= {
            n: effects.index_for(c, np.full(matrix.shape[0], NO_LEVEL)) for n, c in choices.items()
        }
        indices = [given[group.name] for group in groups]
        rows = response.code_extras(extras, matrix.shape[0])
        predictor, features = self._predictor(matrix, rows.pop("offset", None), indices, rng)
        trials, weights = rows.get("trials"), rows.get("weights")
        return NewRows(self._match, predictor, ["obs"], row_index(table), trials, weights, features)

    def _sparse_columns(self) -> Matrix:
        if self.user_model is None:
            raise ValueError("The result does not hold X, as when it is sparse, so pass `model=`.")
        columns = self.user_model.model["X"].get_value(borrow=True)
        if not has_fitted_sparse_columns(posterior_of(self.result).attrs, columns):
            raise ValueError(f"{OTHER_DATA} The result does not hold X, so set that back too.")
        return columns

    def old_rows(self, var_name: str | None) -> OldRows:
        choose_outcome(["y"], var_name)
        if "y" not in (stored := data_of(self.result)):
            raise ValueError("The result holds no rows, as with Dask. Fit them in memory for this.")
        in_model = None
        if "X" not in stored and self.user_model is not None:
            in_model = Labeller(self.user_model.model).labels_of("obs")
        axes = {"obs": common_labels({"y": stored["y"]}, {"obs": in_model}).get("obs")}
        data = {
            name: arranged(stored[name], axes).astype(float)
            for name in ("y", "trials", "weights", "offset")
            if name in stored
        }
        won = data["y"]
        if "X" in stored:
            names = np.array([column.name for column in self.coding.coded_columns], str)
            matrix = arranged(stored["X"], axes | {"predictor": names})
        elif (matrix := self._sparse_columns()).shape[0] != won.size:
            raise ValueError(OTHER_DATA)
        if lacking := [g.index_name for g in self.coding.groups if g.index_name not in stored]:
            raise ValueError(f"The result lacks {listed(lacking)}. Pass the whole result.")
        indices = [arranged(stored[g.index_name], axes).astype(np.intp) for g in self.coding.groups]
        factors = [
            Factor(g.name, len(g.levels), index, [], np.array(g.levels), set(), {})
            for g, index in zip(self.coding.groups, indices, strict=True)
        ]
        predictor, features = self._predictor(matrix, data.get("offset"), indices)
        lost, weights = data.get("trials", 1.0) - won, data.get("weights", np.ones(won.size))
        outcome = BinomialOutcome("y", won.shape, weights, predictor, self._match, won, lost)
        return OldRows(outcome, axes, features, factors, features.redraw if features else None)
