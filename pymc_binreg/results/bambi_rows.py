"""The predictor of new rows under a Bambi model, whose graph holds its old rows as constants."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.reading.columns import (
    count_missing,
    named_series,
    needed_columns,
    refuse_missing,
    required_numbers,
)
from pymc_binreg.reading.model import ParsedModel
from pymc_binreg.reading.outcome import Outcome
from pymc_binreg.results.new_rows import Substitution, as_table, row_index
from pymc_binreg.results.user_model import UserModel
from pymc_binreg.symbolic.affine import Affine


def _checked_frame(table: Any, needed: list[str], fitted: pd.DataFrame) -> pd.DataFrame:
    if (named := named_series(table)) is None:
        raise UnsupportedModelError("A Bambi model needs its new rows as a data frame.")
    series = {name: column.reset_index(drop=True) for name, column in named}
    used = needed_columns(series, needed)
    refuse_missing({name: count_missing(column) for name, column in used.items()})
    for name, column in used.items():
        if fitted[name].dtype.kind in "biuf":
            numbers = required_numbers(name, column)
            if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"):
                is_flag = fitted[name].dtype.kind == "b"
                series[name] = pd.Series(numbers.astype(bool) if is_flag else numbers)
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
    backend, layout = user_model.bambi_predictor(), parsed.layout
    part, fitted = backend.component, user_model.bambi.data
    if part.design.group is not None or part.hsgp_terms:
        raise UnsupportedModelError("Only common effects are predicted. Use the model's `predict`.")
    common = part.design.common
    needed = sorted({n for term in common.terms.values() for n in term.var_names} & set(fitted))
    table = as_table(data, needed or list(fitted))
    frame = _checked_frame(table, needed, fitted)
    columns = common.evaluate_new_data(frame)

    matrix, offset = np.zeros((len(frame), layout.size)), np.zeros(len(frame))
    for name, term in part.terms.items():
        if name in part.offset_terms:
            offset += np.ravel(columns[name])
        else:
            matrix[:, layout.slices[term.alias or name]] = np.reshape(
                columns[name], (len(frame), math.prod(layout.shapes[term.alias or name]))
            )
    if (shift := user_model.intercept_shift(layout)) is not None:
        matrix -= shift[1]
    if not np.isfinite(matrix).all() or not np.isfinite(offset).all():
        raise UnsupportedModelError("The formula gives NaN or inf on the new rows. Check its logs.")
    return Substitution(
        user_model.model[outcome.name],
        {backend.output: Affine(offset, layout.size, matrix)},
        {len(frame)},
        "The link has values for the fitted rows in it. Put them in the formula, as an offset.",
        row_index(table),
        _trials(part.design, frame),
    )
