"""Notice when `pm.set_data` has given a built model only half of a new set of rows."""

import zlib
from collections.abc import Iterable

import numpy as np
import pymc as pm
from scipy import sparse

from pymc_binreg.core.errors import listed, warn
from pymc_binreg.core.product_design import Matrix

OUTCOME = "outcome"  # the `pm.Data` that "y" observes
ROW_DATA = ("X", OUTCOME, "trials", "weights", "offset")
# The attribute of a built model that holds the signatures of each set of rows that it has had.
_HISTORY = "pymc_binreg_rows"
_VALUES_SAMPLED = 1 << 16
_SETS_REMEMBERED = 100


def _signature(values: Matrix) -> int | None:
    """Return a hash of evenly spaced rows, or None if all are alike and would suit any rows."""
    sample = values[:: max(1, min(values.size // _VALUES_SAMPLED, values.shape[0] // 64))]
    if sparse.issparse(sample):
        return zlib.crc32(b"".join(a.tobytes() for a in (sample.data, sample.indices)))
    return None if np.all(sample == sample[:1]) else zlib.crc32(sample.tobytes())


def _signatures(model: pm.Model, names: Iterable[str]) -> dict[str, int | None]:
    held = [name for name in names if name in model.named_vars]
    return {name: _signature(model[name].get_value(borrow=True)) for name in held}


def remember_rows(model: pm.Model, indices: Iterable[str]) -> None:
    """`indices` name the data that hold the rows' groups."""
    setattr(model, _HISTORY, [_signatures(model, [*ROW_DATA, *indices])])


def warn_of_half_a_change(model: pm.Model) -> None:
    """Warn if the predictors, groups or outcomes are new, and other data are the old rows'."""
    history = getattr(model, _HISTORY, None)
    if history is None or (now := _signatures(model, history[0])) in history:
        return
    for before in reversed(history):
        changed = [n for n in now if n not in ROW_DATA[2:] and now[n] != before[n]]
        kept = [name for name in before if now[name] is not None and now[name] == before[name]]
        if changed and kept:
            warn(
                f"Only part of the model's data has been set: {listed(changed)} changed, but not "
                f"{listed(kept)}. Unless they are still the same rows, pass all of "
                f"{listed(now)} to `pm.set_data`, or call `build_model` again."
            )
            return
    setattr(model, _HISTORY, [*history[-_SETS_REMEMBERED:], now])
