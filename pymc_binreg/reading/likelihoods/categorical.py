"""Categorical outcomes with a softmax, which needs none of the checks that PyMC's density has."""

import numpy as np
from pytensor.graph.basic import Variable

from pymc_binreg.compute.jit import Indices
from pymc_binreg.compute.tape.functions import log
from pymc_binreg.core.errors import listed
from pymc_binreg.reading.likelihoods.general import (
    as_counts,
    check_rows,
    on_the_tape,
    without_coefficients,
)
from pymc_binreg.reading.outcome import Outcome, Reading, observed_values
from pymc_binreg.reading.refusals import refuse
from pymc_binreg.symbolic.graph import Graph, distribution
from pymc_binreg.symbolic.op_identity import op_name
from pymc_binreg.symbolic.operations import PASSING


def table_of(variable: Variable) -> Variable | None:
    """Return a Categorical's probabilities, whose last axis is of categories."""
    if distribution(variable) != "Categorical" or hasattr(variable.type, "dims"):
        return None
    (symbol,) = variable.owner.op.dist_params(variable.owner)
    while symbol.owner and (op_name(symbol.owner.op) in PASSING or _is_masked(symbol)):
        symbol = symbol.owner.inputs[0]
    return symbol


def _is_masked(symbol: Variable) -> bool:
    """PyMC picks out the rows of a table whose outcomes are not missing."""
    if symbol.owner is None or op_name(symbol.owner.op) != "AdvancedSubtensor":
        return False
    table, mask, *others = symbol.owner.inputs
    is_mask = getattr(mask, "dtype", "") == "bool" and mask.ndim == table.ndim - 1
    return is_mask and not others and len(getattr(symbol.owner.op, "idx_list", [0])) == 1


def chosen_cells(
    reading: Reading, variable: Variable, shape: tuple[int, ...]
) -> tuple[Indices, Indices]:
    """Return each observation's flat row in a table of this shape, and its category."""
    observed, count = observed_values(variable, reading.model, reading.graph), shape[-1]
    if (bad := ~np.isin(observed, np.arange(count))).any():
        raise refuse(
            f"'{variable.name}' has {bad.sum()} observations outside its support: "
            f"{listed(np.unique(observed[bad]).tolist())}",
            f"number its {count} categories from 0 to {count - 1}",
        )
    rows = np.arange(np.prod(shape[:-1], dtype=int)).reshape(shape[:-1])
    (symbol,), table = variable.owner.op.dist_params(variable.owner), table_of(variable)
    if symbol is not table:
        cells = np.broadcast_to(rows[..., None], shape)
        rows = Graph(reading.graph.constants() | {table: cells})[symbol][..., 0]
    try:
        rows, categories = np.broadcast_arrays(rows, observed.astype(np.intp))
    except ValueError:
        raise refuse(
            f"'{variable.name}' is observed with shape {observed.shape} but its probabilities have "
            f"shape {shape}",
            "give both one entry a row, and set all data together",
        ) from None
    check_rows(variable, observed, rows.shape)
    return rows, categories


def read_softmax(reading: Reading, variable: Variable) -> Outcome | None:
    model, space, graph, _ = reading
    table = table_of(variable)
    if table is None or table.owner is None or op_name(op := table.owner.op) != "Softmax":
        return None
    if op.axis is None or np.any(np.ravel(op.axis) % table.ndim != table.ndim - 1):
        return None
    without_coefficients([table], model, graph)
    p = space.tape.traced(graph[table])
    rows, categories = chosen_cells(reading, variable, p.shape)
    logs = log(p.gather(rows * p.shape[-1] + categories))
    cause = "each row has several predictors"
    return on_the_tape(reading, variable, logs, cause, as_counts(categories))
