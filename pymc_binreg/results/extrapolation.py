"""New rows for which a model's graph computes something other than what was fitted."""

from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_binreg.core.errors import warn
from pymc_binreg.symbolic.elementwise import NotReadable
from pymc_binreg.symbolic.graph import Graph
from pymc_binreg.symbolic.op_identity import op_name

# Free variables have no value in these graphs, and data that do not fit are refused later.
_NO_VALUE = (NotReadable, ValueError, IndexError, TypeError, AssertionError)
_SUMMARIES = "Sum Mean Max Min Prod XReduce".split()


def _made_by(symbol: Variable, *steps: str) -> list[Variable]:
    """Return the inputs of the step that made a symbol, if it is one of these."""
    op = getattr(symbol.owner, "op", None)
    if op_name(op) == "DimShuffle":
        return _made_by(symbol.owner.inputs[0], *steps)
    return symbol.owner.inputs if op_name(getattr(op, "scalar_op", op)) in steps else []


def _outside(symbol: Variable, graph: Graph) -> Iterator[np.ndarray]:
    """For each basis sin(sqrt(eigenvalues) (x + L)) of `pm.gp.HSGP`, yield where |x| > L."""
    for angle in (a for v in ancestors([symbol]) for a in _made_by(v, "Sin", "Cos")):
        sides = _made_by(angle, "Mul")
        if len(sides) == 2 and _made_by(sides[0], "Sqrt") and (terms := _made_by(sides[1], "Add")):
            with suppress(*_NO_VALUE):
                frequencies, x, half_width = (graph[v] for v in (sides[0], *terms))
                quarter_waves = 4.0 * frequencies * half_width.item() / np.pi
                if np.allclose(quarter_waves, np.round(quarter_waves)):
                    yield np.abs(x[:, 0]) > half_width.item()


def warn_beyond_the_boundary(symbol: Variable, graph: Graph, name: str) -> None:
    """Warn of rows outside the box on which a Gaussian process under the symbol is approximated."""
    if rows := {row for outside in _outside(symbol, graph) for row in np.flatnonzero(outside)}:
        warn(
            f"{len(rows)} of the new rows lie beyond the boundary of {name}, where its basis "
            "repeats itself and says nothing of the process. Fit again with a larger `c` or `L`."
        )


def warn_of_new_summaries(
    outcome: Variable, fitted: Graph, new: Graph, lengths: Collection[int]
) -> None:
    """Warn of a step such as `x - x.mean()`. `lengths` count the fitted rows and levels."""
    for symbol in ancestors([outcome]):
        if symbol.owner is None or op_name(symbol.owner.op) not in _SUMMARIES:
            continue
        with suppress(*_NO_VALUE):
            after, before = new[symbol], fitted[symbol]
            lost = set(fitted[symbol.owner.inputs[0]].shape) - set(before.shape)
            if not lost.isdisjoint(lengths) and not np.allclose(after, before):
                warn(
                    "The model summarises its data over rows or levels, as in `x - x.mean()`. The "
                    "new data have another summary, so they are not on the scale that was fitted. "
                    "Compute it from the NumPy array, not from the `pm.Data`, and fit again."
                )
                return
