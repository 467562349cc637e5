"""The predictor of new rows under a Bambi model, whose graph holds its old rows as constants."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_binreg.bridge.affine import Affine
from pymc_binreg.bridge.columns import count_missing, named_series, refuse_missing
from pymc_binreg.bridge.fitted import ModelFit, Rows
from pymc_binreg.bridge.refusals import listed
from pymc_binreg.core.errors import UnsupportedModelError


def bambi_rows(fit: ModelFit, data: Any) -> Rows:
    """Run the model's own formula on the new rows."""
    if (named := named_series(data)) is None:
        raise UnsupportedModelError("A Bambi model needs its new rows as a data frame.")
    frame = pd.DataFrame({name: column.reset_index(drop=True) for name, column in named})
    part = fit.source.bambi_predictor().component
    common, layout = part.design.common, fit.reading.layout
    if part.design.group is not None or part.hsgp_terms:
        raise UnsupportedModelError("Only common effects are predicted. Use the model's `predict`.")
    needed = {name for term in common.terms.values() for name in term.var_names}
    needed &= set(fit.source.bambi.data.columns)
    if absent := sorted(needed - set(frame.columns)):
        raise UnsupportedModelError(f"The new rows lack the columns {listed(absent)}. Add them.")
    refuse_missing({name: count_missing(frame[name]) for name in sorted(needed)})
    columns = common.evaluate_new_data(frame)

    matrix, offset = np.zeros((len(frame), layout.size)), np.zeros(len(frame))
    for name, term in part.terms.items():
        if name in part.offset_terms:
            offset += np.ravel(columns[name])
        else:
            matrix[:, layout.slices[term.alias or name]] = np.reshape(
                columns[name], (len(frame), -1)
            )
    if (shift := fit.source.intercept_shift(layout)) is not None:
        matrix -= shift[1]
    if not np.isfinite(matrix).all() or not np.isfinite(offset).all():
        raise UnsupportedModelError("The formula gives NaN or inf on the new rows. Check its logs.")
    predictor = Affine(offset, layout.size, matrix)
    match = fit.reading.outcomes[0].match
    return Rows(match, predictor, ["__obs__"])
