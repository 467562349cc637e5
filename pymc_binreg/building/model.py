"""`build_model`: a plain PyMC model from a table and an outcome."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_binreg.building import horseshoe
from pymc_binreg.building.groups import add_group_term, check_names, code_table
from pymc_binreg.building.outcome import add_outcome
from pymc_binreg.building.prior import add_coefficients
from pymc_binreg.building.typed_tables import warn_of_slips
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import UnsupportedModelError, listed, warn
from pymc_binreg.core.links import link_names
from pymc_binreg.core.product_design import Matrix
from pymc_binreg.core.standardise import blocks_in_memory, centres_and_scales
from pymc_binreg.reading.changed_data import OUTCOME, remember_rows
from pymc_binreg.results.user_model import CODING
from pymc_binreg.tables import response
from pymc_binreg.tables.coding import Coding
from pymc_binreg.tables.columns import refuse_repeats

# Liu (2004): a robit with seven degrees of freedom is close to a rescaled logit.
_DEFAULT_ROBIT_DF = 7.0
_WORTH_SINGLE_PRECISION = 1 << 22
_FAR_FROM_ZERO = 1e4


def _add_data(model: pm.Model, name: str, values: Matrix, dims: tuple[str, ...] | None) -> Variable:
    """Do as `pm.Data`, which would round the values to `floatX` and takes no sparse data."""
    if sparse.issparse(values):
        values = sparse.csr_matrix(values, copy=True)
    elif values.dtype == np.float32 and values.size < _WORTH_SINGLE_PRECISION:
        values = values.astype(float)
    variable = pytensor.shared(values, name, allow_downcast=values.dtype == np.float32 or None)
    if "obs" not in model.coords:
        model.add_coord("obs", length=variable.shape[0])
    if sparse.issparse(values):  # `pm.sample` would fail to put it in `constant_data`
        model.add_named_variable(variable, dims=dims)
    else:
        model.register_data_var(variable, dims=dims)
    return variable


def _warn_of_rounding(matrix: Matrix, coding: Coding) -> None:
    """In single precision, the intercept cannot cancel a column that is far from zero."""
    if pytensor.config.floatX == "float64" or sparse.issparse(matrix):
        return
    spread = np.ptp(matrix, axis=0)
    if (is_far := (spread > 0) & (np.abs(matrix[0]) > _FAR_FROM_ZERO * spread)).any():
        names = listed(np.array([column.name for column in coding.coded_columns])[is_far])
        warn(
            f"The coefficients are stored as {pytensor.config.floatX} (`floatX`), which is too "
            f"coarse for {names}, whose values are large and nearly equal. Centre them, or leave "
            "`standardize` on."
        )


def _times(predictors: Variable, slopes: Variable) -> Variable:
    if isinstance(predictors.type, pytensor.sparse.SparseTensorType):
        return pytensor.sparse.structured_dot(predictors, slopes[:, None])[:, 0]
    return pt.dot(predictors, slopes)


def assemble_model(
    coding: Coding,
    matrix: Matrix,
    outcome: np.ndarray,
    rows: dict[str, np.ndarray],
    prior: Any,
    intercept_prior: str | Variable | None,
    scaling: tuple[Array, Array] | None,
) -> pm.Model:
    """Write the model for checked data. `scaling` has the columns' centres and scales."""
    names, first = coding.coefficient_names, int(coding.intercept)
    refuse_repeats(names)
    is_horseshoe = isinstance(prior, horseshoe.Horseshoe)
    check_names(coding.groups, horseshoe.VARIABLES * is_horseshoe)
    # `model=None` keeps it apart from any model that the caller has open.
    with pm.Model(coords={"coef": names, "predictor": names[first:]}, model=None) as model:
        predictors = _add_data(model, "X", matrix, ("obs", "predictor"))
        data = {name: _add_data(model, name, values, ("obs",)) for name, values in rows.items()}
        # As floats and outside "obs", so that any numbers can be set, and X alone to predict.
        observed = _add_data(model, OUTCOME, outcome.astype(float), None)
        name = "beta" if scaling is None else "beta_std"
        if is_horseshoe:
            beta = prior.add(name, intercept_prior, coding.intercept, scaling is not None)
        else:
            beta = add_coefficients(name, prior, intercept_prior, coding.intercept, len(names))
        if scaling is not None:
            slopes = beta[first:] / scaling[1]
            intercept = [beta[:1] - pt.dot(scaling[0], slopes)] if first else []
            beta = pm.Deterministic("beta", pt.concatenate([*intercept, slopes]), dims="coef")
        predictor = _times(predictors, beta[first:])
        predictor = predictor + beta[0] if first else predictor
        predictor = predictor + data["offset"] if "offset" in data else predictor
        for group in coding.groups:
            predictor += add_group_term(group, data[group.index_name], predictors, coding, scaling)
        add_outcome(predictor, coding.link, coding.robit_df, observed, data)
    setattr(model, CODING, coding.to_json())
    remember_rows(model, [group.index_name for group in coding.groups])
    return model


def check_options(
    link: str, robit_df: float | None, intercept: bool, intercept_prior: str | Variable | None
) -> float | None:
    if link not in (names := link_names()):
        raise ValueError(f"`link` must be one of {', '.join(map(repr, names))}, not {link!r}.")
    if intercept_prior is not None and not intercept:
        raise ValueError("`intercept_prior` is given, but `intercept` is False.")
    if robit_df is None:
        return _DEFAULT_ROBIT_DF if link == "robit" else None
    if link != "robit":
        raise ValueError(f"`robit_df` is given, but `link` is {link!r}.")
    if not isinstance(robit_df, Real) or not 0.2 <= float(robit_df) <= 1e3:
        raise ValueError(f"`robit_df` must lie between 0.2 and 1000, not {robit_df!r}.")
    return float(robit_df)


def build_model(
    X: Any,
    y: Any,
    *,
    link: str = "logit",
    prior: str | Variable = "cauchy",
    intercept_prior: str | Variable | None = None,
    intercept: bool = True,
    standardize: bool = True,
    trials: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    success: Hashable | None = None,
    robit_df: float | None = None,
    groups: Any = None,
    expected_nonzero: float | None = None,
) -> pm.Model:
    """Build a binary regression as a plain PyMC model.

    Parameters
    ----------
    X : data frame, array or sparse matrix
        One row an observation, from pandas, polars, Arrow, NumPy or SciPy. Text and categorical
        columns become indicators named ``column[level]``, with the first level as the baseline.
    y : array_like
        Two levels of any type, or with `trials` the successes, as counts or proportions.
    link : {"logit", "probit", "cloglog", "robit"}
    prior : {"cauchy", "gaussian", "horseshoe"} or unnamed distribution
        "cauchy" has scale 2.5 for slopes and 10 for the intercept; "gaussian" has standard
        deviations 5 and 20. A distribution, such as ``pm.Laplace.dist(0, 1)``, applies to all
        coefficients unless `intercept_prior` is given. "horseshoe" is the regularised horseshoe of
        Piironen and Vehtari (2017) on the slopes, with a standard deviation of 5 for the intercept.
    intercept_prior : {"cauchy", "gaussian"} or unnamed distribution, optional
    intercept : bool, default True
    standardize : bool, default True
        Put the prior on the coefficients of standardised columns: centred, and divided by the
        range if two-valued, otherwise by twice the standard deviation. With no intercept to
        absorb the centres, columns are only divided.
    trials, weights, offset : array_like or number, optional
        Each row's number of trials, the power of its likelihood (3 counts it three times), and
        a term added to its predictor.
    success : optional
        The level of `y` whose probability is modelled. By default it is the greater number,
        True, the later category, or the later label in the alphabet.
    robit_df : float, default 7
        The degrees of freedom of the robit link.
    groups : list or dict, optional
        Columns of `X` whose levels get their own intercepts, or a dict from such a column to the
        columns whose slopes vary too: ``{"district": ["urban"], "school": []}``. Their values are
        labels, even if they are numbers. Effects are normal, with half-normal scales of 2.5 and
        LKJ(2) correlations, for standardised columns if `standardize` is on.
    expected_nonzero : float, optional
        How many slopes the horseshoe expects to be large. By default 5, or half of them if fewer.

    Returns
    -------
    pymc.Model
        Its free variable is ``beta_std``, and ``beta`` is a Deterministic in the units of `X`.
        Without standardising, ``beta`` is the free variable. Both have the dimension ``coef``.
        ``pm.set_data`` can set ``X`` and ``outcome``, which the variable ``y`` observes.
        A factor adds ``sd_NAME``, the effects ``u_NAME`` and, with slopes, ``corr_NAME``, all in
        the units of `X`, and the data ``NAME_index``. Under the horseshoe the free variables are
        ``alpha``, ``tau``, ``local``, ``slab`` and ``z``.

    Raises
    ------
    UnsupportedModelError
        If the data cannot be used as they are. No row or column is ever dropped.

    Warns
    -----
    UserWarning
        If levels differ only in spelling, a value looks like a mark for a missing one, or a
        column looks like the outcome or a row index. The data are fitted as given.

    Examples
    --------
    >>> X, y = br.datasets.load("plasma")
    >>> br.build_model(X, y, link="probit").coords["coef"]
    ('Intercept', 'fibrinogen', 'globulin')
    """
    robit_df = check_options(link, robit_df, intercept, intercept_prior)
    extras = {"trials": trials, "weights": weights, "offset": offset}
    response.check_indexes({"X": X, "y": y, **extras})
    table = np.empty((len(y), 0)) if X is None else X
    matrix, columns, factors, indices = code_table(table, groups)
    n_rows = matrix.shape[0]
    if n_rows == 0 or not (intercept or matrix.shape[1]):
        if factors:
            raise UnsupportedModelError("X has only groups, so it needs `intercept=True`.")
        raise UnsupportedModelError(f"The data are empty: X has shape {matrix.shape}.")
    column = response.one_column("y", y, n_rows)
    rows: dict[str, np.ndarray] = response.code_extras(extras, n_rows)
    copies = rows.get("weights", 1.0) * rows.get("trials", np.ones(n_rows))
    if not copies.any():
        raise UnsupportedModelError("The data are empty: all weights or trials are zero.")
    if trials is None:
        outcome, level = response.code_binary(column, success)
    elif success is None:
        outcome, level = response.code_counts(column, rows["trials"]), None
        rows["trials"] = rows["trials"].astype(np.int32)
    else:
        raise ValueError("`success` does not apply with `trials`, where y counts the successes.")
    if horseshoe.is_horseshoe(prior):
        prior = horseshoe.Horseshoe.expecting(expected_nonzero, matrix.shape[1], copies.sum())
    elif expected_nonzero is not None:
        raise ValueError("`expected_nonzero` is given, but `prior` is not 'horseshoe'.")
    rows |= indices
    coding = Coding(columns, bool(intercept), link, robit_df, offset is not None, level, factors)
    scaling = centres_and_scales(blocks_in_memory(matrix, copies)) if standardize else None
    model = assemble_model(coding, matrix, outcome, rows, prior, intercept_prior, scaling)
    warn_of_slips(matrix, columns, column, outcome, rows, factors)
    if not standardize:
        _warn_of_rounding(matrix, coding)
    return model
