"""Errors for models that are not fitted: the variable, the cause and the remedy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_binreg.core.errors import UnsupportedModelError, UntraceableError
from pymc_binreg.symbolic.graph import MASKED, RANDOM, Graph, distribution
from pymc_binreg.symbolic.operations import NOT_IMPLEMENTED

USE_NUTS = "sample this model with `pm.sample()`"
USE_SAMPLE = "fit the whole model with `br.sample()`"
# For the evaluator's causes. `pm.sample` is offered only where it gives the right answer.
REMEDIES = {
    MASKED: "remove or impute those rows first",
    RANDOM: "use all the rows, and make any other draw a named variable of the model, which a "
    "`scan` must be given in `non_sequences`",
    NOT_IMPLEMENTED: "compute that part beforehand, and pass it as data",
}
_PUBLIC_NAMES = {
    "PartialObserved": "multivariate",
    "AutoRegressive": "AR",
    "NegBinomial": "NegativeBinomial",
    "InvGamma": "InverseGamma",
}


def refuse(
    cause: str, remedy: str = USE_NUTS, kind: type[UnsupportedModelError] = UnsupportedModelError
) -> UnsupportedModelError:
    return kind(f"{cause}. {remedy[0].upper()}{remedy[1:]}.")


def refuse_unread(what: str, cause: str) -> UnsupportedModelError:
    """Refuse for one of the evaluator's causes. One with no remedy is our limit, and no slip."""
    kind = UnsupportedModelError if cause in REMEDIES else UntraceableError
    return refuse(what, REMEDIES.get(cause, USE_NUTS), kind)


def is_custom(variable: Variable) -> bool:
    return isinstance(variable.owner.op, CustomDistRV | CustomSymbolicDistRV)


def _written_name(variable: Variable) -> str:
    name = distribution(variable).lstrip("_").removesuffix("Base")
    if not name:
        return "CustomDist" if is_custom(variable) else "user-defined"
    if name == "Mixture" and len(parts := variable.owner.inputs[2:]) == 2:
        if distribution(parts[0]) == "DiracDelta":
            return f"zero-inflated {_written_name(parts[1])}"
    return _PUBLIC_NAMES.get(name, name)


def a_distribution(variable: Variable) -> str:
    """Name a variable's distribution as users write it, with its article: "an Exponential"."""
    name = _written_name(variable)
    starts_with_a_vowel = name.startswith(("A", "E", "I", "O", "LKJ", "Mv"))  # when spoken
    return f"{'an' if starts_with_a_vowel else 'a'} {name}"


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
