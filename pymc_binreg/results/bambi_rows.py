"""The predictor of new rows under a Bambi model, whose graph holds its old rows as constants."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.reading.columns import (
    as_numbers,
    count_missing,
    named_series,
    needed_columns,
    refuse_missing,
    required_numbers,
)
from pymc_binreg.reading.labels import level_name, match_labels
from pymc_binreg.reading.multilevel.new_levels import replaced
from pymc_binreg.reading.outcome import Outcome
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.results.bambi_groups import group_term, hsgp_term
from pymc_binreg.results.new_rows import Substitution, as_table, row_index
from pymc_binreg.results.user_model import UserModel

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
    return pd.DataFrame(series)


def _trials(design: Any, frame: pd.DataFrame) -> Array | None:
    if design.response.kind != "proportion":
        return None
    try:
        return np.asarray(design.response.evaluate_new_data(frame), float)
    except KeyError:  # a prediction does not need them
        return np.empty(0)


def bambi_substitution(
    user_model: UserModel, parsed: ParsedModel, outcome: Outcome, data: Any
) -> Substitution:
    """Run the model's own formula on the new rows, to give the symbol that enters its link."""
    model, backend = user_model.model, user_model.bambi_predictor()
    part, fitted = backend.component, user_model.bambi.data
    common, varying = (
        [*design.terms.values()] if design else []
        for design in (part.design.common, part.design.group)
    )
    groups = {name for term in varying for name in term.factor.var_names}
    predictors = {name for term in [*common, *(t.expr for t in varying)] for name in term.var_names}
    needed = sorted((groups | predictors) & set(fitted))
    table = as_table(data, needed or list(fitted))
    frame = _checked_frame(table, needed, groups)
    for name in sorted(predictors & set(fitted)):
        frame[name] = _as_fitted(name, frame[name], fitted[name])
    columns = part.design.common and part.design.common.evaluate_new_data(frame)
    shift, values = user_model.intercept_shift(parsed.layout), {}

    def symbol(array: np.ndarray) -> Variable:
        if not np.isfinite(array).all():
            raise UnsupportedModelError(
                "The formula gives NaN or inf on the new rows. Check its logs."
            )
        values[made := pt.tensor(dtype=array.dtype.name, shape=(None,) * array.ndim)] = array
        return made

    pieces = [symbol(np.zeros(len(frame)))]
    for name, term in part.terms.items():
        label = term.alias or name
        if name in part.offset_terms:
            pieces.append(symbol(np.ravel(columns[name]).astype(float)))
        elif name in part.group_specific_terms:
            pieces.append(group_term(term, model[label], part.design.group.data, frame, symbol))
        elif name in part.hsgp_terms:
            pieces.append(hsgp_term(term, model[f"{label}_weights"], columns[name], symbol))
        else:
            own = parsed.layout.slices[label]
            matrix = np.reshape(columns[name], (len(frame), own.stop - own.start)).astype(float)
            centred = matrix if shift is None else matrix - shift[1][own]
            pieces.append(pt.dot(symbol(centred), model[label].flatten()))
    return Substitution(
        replaced(model[outcome.name], {backend.output: pt.add(*pieces)}, model),
        values,
        {len(frame)},
        _LEFT_BEHIND,
        row_index(table),
        _trials(part.design, frame),
        has_data=False,
    )
