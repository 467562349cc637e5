"""The predictor of new rows under a Bambi model, whose graph holds its old rows as constants."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.reading.multilevel.chosen_effects import NO_LEVEL, ChosenEffects
from pymc_binreg.reading.multilevel.new_levels import replaced
from pymc_binreg.reading.outcome import Outcome
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.results.bambi_groups import AsSymbol, group_term, hsgp_term, levels_of
from pymc_binreg.results.new_rows import Substitution, as_table, row_index
from pymc_binreg.results.user_model import UserModel
from pymc_binreg.tables.columns import (
    as_numbers,
    count_missing,
    named_series,
    needed_columns,
    refuse_missing,
    required_numbers,
)
from pymc_binreg.tables.labels import level_name, match_labels

_LEFT_BEHIND = (
    "The link has values for the fitted rows in it. Put them in the formula, as an offset."
)


def _as_fitted(name: str, column: pd.Series, fitted: pd.Series) -> pd.Series:
    """Give a predictor the type that it had, since the formula compares values as they are."""
    is_numeric = fitted.dtype.kind in "biuf"
    if not is_numeric or as_numbers(column) is None:
        known = fitted.dropna().drop_duplicates()
        places, unseen = match_labels(name, column, list(map(level_name, known)))
        is_known = places < len(known)
        matched = known.iloc[places * is_known].reset_index(drop=True)
        if unseen:  # the formula may compute something from them, and otherwise refuses them
            matched = matched.astype(object).where(is_known, column.astype(object)).infer_objects()
        column = matched
    if not is_numeric:
        return column
    numbers = required_numbers(name, column)
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy())  # long whole numbers keep their digits
    return pd.Series(numbers.astype(bool) if fitted.dtype.kind == "b" else numbers)


def _checked_frame(table: Any, needed: list[str], groups: set[str]) -> pd.DataFrame:
    if (named := named_series(table)) is None:
        raise UnsupportedModelError("A Bambi model needs its new rows as a data frame.")
    series = {name: column.reset_index(drop=True) for name, column in named}
    used = needed_columns(series, needed, groups=groups)
    refuse_missing({name: count_missing(column) for name, column in used.items()})
    return pd.DataFrame(series, None if series else range(len(table)))


def _trials(design: Any, frame: pd.DataFrame) -> Array | None:
    if design.response.kind != "proportion":
        return None
    try:
        return np.asarray(design.response.evaluate_new_data(frame), float)
    except KeyError:  # a prediction does not need them
        return np.empty(0)


def _predictor(
    part: Any,
    frame: pd.DataFrame,
    parsed: ParsedModel,
    means: Array,
    symbol: AsSymbol,
    indices: Mapping[str, Indices],
) -> Variable:
    """Add up one parameter's terms. With categories, each has a column for all but the first."""
    model, terms, pieces = parsed.model, part.component, []
    for name, term in terms.terms.items():
        label = term.alias or term.name
        if name in terms.group_specific_terms:
            index = indices.get(term.term.factor.name)
            index = levels_of(term, terms.design.group.data, frame) if index is None else index
            pieces.append(group_term(term, model[label], index, frame, symbol))
            continue
        # Term by term, since the design's slices are one out where Bambi has dropped an intercept.
        matrix = np.column_stack([term.term.eval_new_data(frame)]).astype(float)
        if name in terms.offset_terms:
            pieces.append(symbol(matrix.ravel()))
        elif name in terms.hsgp_terms:
            pieces.append(hsgp_term(term, model[f"{label}_weights"], matrix, symbol))
        else:
            own = parsed.layout.positions(label).reshape(matrix.shape[1], -1)
            slopes = model[label].reshape(own.shape[: part.output.ndim])
            pieces.append(pt.dot(symbol(matrix - means[own[:, 0]]), slopes))
    return pt.add(*pieces) if pieces else symbol(np.zeros(len(frame)))


def _parameter(bambi: Any, name: str, predictor: Variable, n_rows: int) -> Variable:
    """Do as Bambi's `ResponseTerm.build`, whose own graph has the number of fitted rows in it."""
    from bambi.backend.utils import get_linkinv

    family, backend = bambi.family, bambi.backend
    if name == family.likelihood.parent and hasattr(family, "transform_backend_eta"):
        others = {key: part.output for key, part in backend.constant_components.items()}
        predictor = family.transform_backend_eta(predictor, others | {"observed": np.zeros(n_rows)})
    return get_linkinv(family.link[name], backend.INVLINKS)(predictor)


def bambi_substitution(
    user_model: UserModel, parsed: ParsedModel, outcome: Outcome, data: Any, effects: ChosenEffects
) -> Substitution:
    """Run the model's own formulas on the new rows, to give each parameter that is modelled."""
    model, bambi, parts = user_model.model, user_model.bambi, user_model.bambi_predictors()
    designs, fitted = {name: part.component.design for name, part in parts.items()}, bambi.data
    common = [term for d in designs.values() if d.common for term in d.common.terms.values()]
    varying = [term for d in designs.values() if d.group for term in d.group.terms.values()]
    choices = effects.by_factor(dict.fromkeys(term.factor.name for term in varying))
    groups = {name for t in varying if t.factor.name not in choices for name in t.factor.var_names}
    predictors = {name for term in [*common, *(t.expr for t in varying)] for name in term.var_names}
    needed = sorted((groups | predictors) & set(fitted))
    table = as_table(data, needed or list(fitted))
    frame = _checked_frame(table, needed, groups)
    for name in sorted(predictors & set(fitted)):
        frame[name] = _as_fitted(name, frame[name], fitted[name])
    means = sum(user_model.intercept_shifts(parsed.layout).values(), np.zeros(parsed.layout.size))
    values, unknown = {}, np.full(len(frame), NO_LEVEL)
    indices = {name: effects.index_for(choice, unknown) for name, choice in choices.items()}

    def symbol(array: np.ndarray) -> Variable:
        if not np.isfinite(array).all():
            raise UnsupportedModelError(
                "The formula gives NaN or inf on the new rows. Check its logs."
            )
        shape = (None, *array.shape[1:])
        values[made := pt.tensor(dtype=array.dtype.name, shape=shape)] = array
        return made

    parameters = {
        model[part.component.alias or name]: _parameter(
            bambi, name, _predictor(part, frame, parsed, means, symbol, indices), len(frame)
        )
        for name, part in parts.items()
    }
    return Substitution(
        replaced(model[outcome.name], parameters, model),
        values,
        {len(frame)},
        _LEFT_BEHIND,
        row_index(table),
        _trials(designs[bambi.family.likelihood.parent], frame),
        has_data=False,
    )
