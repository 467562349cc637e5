"""The one place where labels are matched with a model's levels, which are kept as text.

A file can turn "01077" into 1077, or a date into text, so a label also matches by what it means.
Two texts that are spelt differently, such as "1.1" and "1.10", are different labels.
"""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymc_binreg.compute.jit import Indices
from pymc_binreg.core.errors import UnsupportedModelError, listed, warn

_NUMERAL = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?\s*")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_BOOLEANS = {"false": 0, "true": 1}
SPELLING = "case, spacing, Unicode form, final punctuation or the form of a number or date"


def level_name(value: Any) -> str:
    """Name a category so that 3, 3.0, "3" and b"3" agree."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def plain_text(text: str) -> str:
    """Drop differences of case, spacing and Unicode form."""
    folded = unicodedata.normalize("NFKC", text).casefold()
    return "".join(c for c in folded if not c.isspace() and unicodedata.category(c) != "Cf")


def _meaning(name: str) -> Hashable:
    """Return the number or the time that a name stands for, or else the name."""
    if _ISO_DATE.fullmatch(name):
        with suppress(ValueError):
            return pd.Timestamp(name)
    return Decimal(name) if _NUMERAL.fullmatch(name) else _BOOLEANS.get(name.lower(), name)


def loose_key(name: str) -> Hashable:
    """Return what two labels share if they differ only in `SPELLING`."""
    text = plain_text(name).rstrip(".,;:")
    meaning = _meaning(name if _ISO_DATE.fullmatch(name) else text)
    is_fraction = isinstance(meaning, Decimal) and meaning != meaning.to_integral_value()
    return f"{float(text):.7g}" if is_fraction else meaning  # as single precision keeps it


def grouped_by(key: Callable[[str], Hashable], names: Iterable[str]) -> dict[Hashable, list[str]]:
    groups: dict[Hashable, list[str]] = {}
    for name in names:
        groups.setdefault(key(name), []).append(name)
    return groups


def distinct_labels(name: str, column: Any) -> tuple[Indices, pd.Index]:
    """Return each row's place among the values that occur, and those values."""
    try:
        codes, values = pd.factorize(pd.Series(column), use_na_sentinel=False)
    except TypeError:
        raise UnsupportedModelError(
            f"Column '{name}' holds values that cannot be labels. Convert it to text."
        ) from None
    floats = (value for value in np.asarray(values) if isinstance(value, float | np.floating))
    if large := [v for v in floats if 2 ** (np.finfo(type(v)).nmant + 1) <= abs(float(v)) < np.inf]:
        warn(
            f"Column '{name}' has labels that are floats too large to keep every digit "
            f"({listed(large, 3)}), so different labels may have changed or merged. Load the "
            "column as text or as integers.",
            UserWarning,
        )
    return codes, values


def places_of(name: str, names: Sequence[str], levels: Sequence[str]) -> Indices:
    """Return the places in `levels` of the names that distinct labels were given."""
    if merged := [same[0] for same in grouped_by(str, names).values() if len(same) > 1]:
        warn(
            f"Column '{name}' has {listed(merged)} in more than one type or form, and each is "
            "taken for one level. If they are different, give them different texts.",
            UserWarning,
        )
    places = {level: k for k, level in enumerate(levels)}
    return np.array([places[label] for label in names], np.int64)


def _fitted_name(name: str, value: Any, by_meaning: Mapping[Hashable, list[str]]) -> str:
    """Return the level that a label stands for, or else its own name."""
    meaning = _meaning(own := level_name(value))
    alike = by_meaning.get(meaning, [])
    if isinstance(value, bytes) and str(value) in by_meaning:  # as older results name bytes
        return str(value)
    is_spelt = own in alike if isinstance(meaning, pd.Timestamp) else isinstance(value, str | bytes)
    if is_spelt or not alike:
        return own
    if len(alike) > 1:
        raise UnsupportedModelError(
            f"Column '{name}' has {own}, which could be any of the levels {listed(alike)}. Load "
            "the column as text, so that it keeps its spelling."
        )
    return alike[0]


def match_labels(name: str, column: Any, levels: Sequence[str]) -> tuple[Indices, list[str]]:
    """Return each row's place in `levels`, and the other labels, which are numbered after those."""
    codes, values = distinct_labels(name, column)
    by_meaning = grouped_by(_meaning, levels)
    names = [_fitted_name(name, value, by_meaning) for value in values]
    unseen = sorted(set(names) - set(levels))
    return places_of(name, names, [*levels, *unseen])[codes], unseen
