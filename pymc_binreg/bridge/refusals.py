"""Errors for models that are not fitted: the variable, the cause and the remedy."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_binreg.bridge.graph import Graph
from pymc_binreg.core.errors import UnsupportedModelError

USE_NUTS = "sample this model with `pm.sample()`"


def refuse(cause: str, remedy: str = USE_NUTS) -> UnsupportedModelError:
    return UnsupportedModelError(f"{cause}. {remedy[0].upper()}{remedy[1:]}.")


def listed(items: Iterable[object], most: int = 6) -> str:
    """Quote the first few items."""
    texts = [f"'{item}'" for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def free_variables_under(symbols: Sequence[Variable], model: pm.Model) -> list[Variable]:
    """Return the free variables that these symbols are computed from."""
    found = set(ancestors(symbols, blockers=model.basic_RVs))
    return [variable for variable in model.free_RVs if variable in found]


def locate_non_finite(symbols: Sequence[Variable], model: pm.Model, graph: Graph) -> str:
    """Say which data under these symbols hold NaN or inf, if any do."""
    for leaf in ancestors(symbols, blockers=model.basic_RVs):
        value: Any = graph.values.get(leaf)
        if leaf.owner is not None or not (isinstance(value, np.ndarray) or sparse.issparse(value)):
            continue
        entries = value.data if sparse.issparse(value) else value
        if entries.dtype.kind == "f" and entries.size > 1 and not np.isfinite(entries).all():
            name = f"'{leaf.name}'" if leaf.name else f"the array of shape {value.shape}"
            return f" ({np.count_nonzero(~np.isfinite(entries))} in {name})"
    return ""
