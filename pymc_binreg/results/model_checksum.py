"""What a result records of its model, so that it is not later paired with another.

Saved results hold these values, so their recipes must never change. A result without them, as
from `pm.sample`, is taken on trust.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.product_design import Matrix
from pymc_binreg.reading.multilevel.natural import graph_at, predictors_at_point
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.results.labelling import outcome_checksum
from pymc_binreg.results.outcome_checksum import mix
from pymc_binreg.results.user_model import CODING, UserModel
from pymc_binreg.symbolic.elementwise import NotReadable
from pymc_binreg.symbolic.graph import parameter_symbols

_ROUNDING = 1e-6  # a column's share of the checksum can differ by this between machines
_ROWS_AT_ONCE, _LONGEST_SHAPE = 1 << 14, 4


def _structure(parsed: ParsedModel) -> str:
    families = [outcome.family for outcome in parsed.outcomes]
    return f"{', '.join(families)} on {', '.join(sorted(parsed.layout.shapes))}"


def _probes(start: int, stop: int) -> Array:
    """Return two fixed but irregular numbers for each position, as two rows."""
    bits = mix(np.arange(2 * start + 1, 2 * stop + 1, dtype=np.uint64))
    return (bits / 2.0**64 - 0.5).reshape(-1, 2).T


def _column_sums(user_model: UserModel, parsed: ParsedModel) -> Array:
    """Return the probes times the design's columns, the offset and the signed outcomes."""
    layout, first = parsed.layout, 1
    design_sums, other_sums = np.zeros((2, layout.size)), np.zeros((2, 2))
    for means in user_model.intercept_shifts(layout).values():
        design_sums += _probes(0, 1) * means  # Bambi's graph has lost the columns' means
    for outcome in parsed.binomials:
        design, offset = outcome.predictor.design(), outcome.predictor.constant.ravel()
        others = np.column_stack([offset, outcome.successes - outcome.failures])
        for start in range(0, offset.size, _ROWS_AT_ONCE):
            stop = min(start + _ROWS_AT_ONCE, offset.size)
            probes = _probes(first + start, first + stop)
            design_sums += design.take(slice(start, stop)).pull_back(probes)
            other_sums += probes @ others[start:stop]
        first += offset.size
    by_name = [design_sums[:, layout.slices[name]] for name in sorted(layout.slices)]
    return np.hstack([*by_name, other_sums])


def _fixed_point(user_model: UserModel, parsed: ParsedModel) -> Array:
    """Return one fixed value of the user's variables.

    Elements lie from 0.1 to 0.3, which suits a scale, a share and a correlation. A square matrix
    has one more on its diagonal, in case it must be positive definite.
    """
    layout, values, first = parsed.layout, {}, 0
    for name, shape in sorted(layout.shapes.items()):
        probes = _probes(first, first := first + math.prod(shape))[0].reshape(shape)
        is_square = len(shape) > 1 and shape[-1] == shape[-2]
        values[name] = 0.2 + 0.2 * probes + (np.eye(shape[-1]) if is_square else 0.0)
    point = layout.join(values)
    for position, means in user_model.intercept_shifts(layout).items():
        point[position] += point @ means
    return point


def _multilevel_checksum(parsed: ParsedModel, point: Array) -> float:
    """Sum the binomial outcomes' predictors at a point, and the signed outcomes."""
    first = point.size
    predictors = np.concatenate([np.zeros(0), *predictors_at_point(parsed, point)])
    signed = np.concatenate([np.zeros(0), *(o.successes - o.failures for o in parsed.binomials)])
    # A large column must not drown the others, nor a NaN the other rows.
    rows = np.arcsinh([np.where(np.isfinite(predictors), predictors, 0.0), signed])
    return float(np.sum(_probes(first, first + signed.size) * rows))


def _array_sum(array: np.ndarray, first: int = 0) -> float:
    if array.dtype.kind not in "biuf":
        return 0.0
    values = np.arcsinh(np.nan_to_num(array.astype(float)).ravel())
    return float(_probes(first, first + values.size)[0] @ values)


def _general_checksum(parsed: ParsedModel, point: Array) -> float:
    """Sum the other terms' parameters at a point, and their data, which a flat tail could hide."""
    model, tuned = parsed.model, {outcome.name for outcome in parsed.binomials}
    others = [model[o.name] for o in parsed.outcomes if o.name not in tuned]
    symbols = [*(s for variable in others for s in parameter_symbols(variable)), *model.potentials]
    leaves = [symbol for symbol in ancestors(symbols, model.basic_RVs) if symbol.owner is None]
    arrays = [np.asarray(parsed.graph[leaf]) for leaf in leaves]
    # Short arrays may be PyTensor's own, as shapes, and it may hold a long one twice.
    total = sum({_array_sum(x) for x in arrays if x.size > _LONGEST_SHAPE})
    # The point need not be in the support.
    with suppress(ValueError, IndexError, AssertionError, NotReadable), np.errstate(all="ignore"):
        graph = graph_at(parsed, point)
        total += sum(_array_sum(np.asarray(graph[s]), k) for k, s in enumerate(symbols, 1))
    return total


def _checksum(user_model: UserModel, parsed: ParsedModel) -> float:
    if hasattr(user_model.model, CODING):
        return _built_checksum(user_model.model["X"].get_value(borrow=True))
    if parsed.hyper is not None:
        point = _fixed_point(user_model, parsed)
        return _multilevel_checksum(parsed, point) + _general_checksum(parsed, point)
    return _fold(_column_sums(user_model, parsed))


def _built_checksum(columns: Matrix) -> float:
    """A built model's result holds all its data, unless they are sparse."""
    return _fold(_probes(0, columns.shape[0]) @ columns) if sparse.issparse(columns) else 0.0


def _fold(sums: Array) -> float:
    """Return a number that a change in any column moves, whatever the column's scale."""
    sizes = np.hypot(*sums)
    sizes[sizes == 0.0] = 1.0
    return float(np.sum(_probes(0, sizes.size) * [sums[0] / sizes, np.log(sizes)]))


def checksum_attrs(user_model: UserModel, parsed: ParsedModel) -> dict[str, Any]:
    """Return the attributes that the checks below compare."""
    return {"model_structure": _structure(parsed), "data_checksum": _checksum(user_model, parsed)}


def is_free_variable(attrs: Mapping[str, Any], name: str) -> bool:
    """Tell whether a result records a free variable of this name."""
    return f", {name}, " in f", {attrs.get('model_structure', '').partition(' on ')[2]}, "


def has_model_checksum(attrs: Mapping[str, Any]) -> bool:
    return "model_structure" in attrs


def _has_checksum(attrs: Mapping[str, Any], checksum: float, n_columns: int) -> bool:
    return abs(checksum - attrs.get("data_checksum", checksum)) <= _ROUNDING * math.sqrt(n_columns)


def require_fitted_structure(attrs: Mapping[str, Any], parsed: ParsedModel) -> None:
    """Refuse a model with another link or other free variables."""
    given = _structure(parsed)
    if (recorded := attrs.get("model_structure", given)) != given:
        raise ValueError(
            f"The model is not the one that was fitted: it is {given}, and that was {recorded}. "
            "Pass that model."
        )


def has_fitted_data(attrs: Mapping[str, Any], user_model: UserModel, parsed: ParsedModel) -> bool:
    """Tell whether the likelihood is the one that gave the result."""
    if attrs.get("outcome_digest") not in (None, outcome_checksum(parsed.outcomes)):
        return False
    n_terms = parsed.layout.size
    if parsed.hyper is not None:
        n_terms = max(sum(outcome.weights.size for outcome in parsed.outcomes), 1)
    return not has_model_checksum(attrs) or _has_checksum(
        attrs, _checksum(user_model, parsed), n_terms
    )


def has_fitted_sparse_columns(attrs: Mapping[str, Any], columns: Matrix) -> bool:
    """Tell whether these are the columns that a built model's result does not hold."""
    return _has_checksum(attrs, _built_checksum(columns), columns.shape[1] + 1)
