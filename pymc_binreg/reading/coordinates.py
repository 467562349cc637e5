"""Labels along an axis: how they are stored, shown, and matched with others."""

from collections import Counter
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pymc_binreg import _compat as compat
from pymc_binreg.compute.jit import Indices
from pymc_binreg.tables.labels import level_name, match_labels

_PLAIN = ("string", "integer", "floating", "mixed-integer-float", "boolean", "empty")
_TIMES = {"date": pd.DatetimeIndex, "datetime": pd.DatetimeIndex, "datetime64": pd.DatetimeIndex}
_TIMES |= {"timedelta": pd.TimedeltaIndex, "timedelta64": pd.TimedeltaIndex}


def _text(label: Any) -> str:
    return f"({', '.join(map(_text, label))})" if isinstance(label, tuple) else str(label)


def storable(labels: Any) -> np.ndarray:
    """Return labels as a vector that netCDF can hold: numbers, times, or else text."""
    if isinstance(labels, np.ndarray) and labels.dtype.kind != "O":
        return labels
    kind = pd.api.types.infer_dtype(labels, skipna=False)
    if kind in _PLAIN and (array := np.array(list(labels))).dtype.kind != "O":
        return array
    if kind in _TIMES and not any(getattr(label, "tzinfo", None) for label in labels):
        return _TIMES[kind](labels).to_numpy()
    return np.array([_text(label) for label in labels], str)


def numbered(length: int) -> np.ndarray:
    """Return the labels of an axis that has no coordinates."""
    return np.arange(length) + compat.index_origin()


def element_labels(name: str, axes: Sequence[np.ndarray]) -> list[str]:
    """Name a variable's elements as ArviZ does, `beta[age]`, and a repeat `beta[age #2]`."""
    texts: list[list[str]] = []
    for axis in axes:
        seen: Counter[str] = Counter()
        texts.append([])
        for text in pd.Index(axis).astype(str) if axis.dtype.kind in "mM" else map(str, axis):
            seen[text] += 1
            texts[-1].append(text if seen[text] == 1 else f"{text} #{seen[text]}")
    return [f"{name}[{', '.join(position)}]" for position in product(*texts)] if axes else [name]


def positions(found: np.ndarray, wanted: np.ndarray | None) -> Indices | None:
    """Return where each wanted label is, or None if the two are not the same labels.

    With none wanted, an axis that was numbered goes back to the order of its numbers.
    """
    unmoved = np.arange(found.size)
    if wanted is None:
        if found.dtype.kind not in "iu" or not found.size:
            return unmoved
        order = np.argsort(found)
        is_numbered = found.min() in (0, 1) and np.array_equal(found[order] - found.min(), unmoved)
        return order if is_numbered else unmoved
    given, labels = pd.Index(storable(found)), pd.Index(wanted)
    if given.equals(labels):
        return unmoved
    if given.size != labels.size or not (given.is_unique and labels.is_unique):
        return None
    order = match_labels("coordinates", labels, list(map(level_name, given)))[0]
    return order if np.array_equal(np.sort(order), unmoved) else None
