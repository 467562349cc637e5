"""Checks of public arguments, made once, at the boundary."""

from collections.abc import Collection, Iterable, Sequence
from copy import deepcopy
from numbers import Integral, Real
from typing import Any

import numpy as np

Seed = int | Sequence[int] | np.random.Generator | np.random.RandomState | None


def count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        hint = " Pass a model as `model=`." if "Model" in type(value).__name__ else ""
        raise TypeError(f"`{name}` must be a whole number, not {type(value).__name__}.{hint}")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")
    return int(value)


def optional_count(name: str, value: Any, least: int = 1) -> int | None:
    return None if value is None else count(name, value, least)


def fraction(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0.0 < float(value) < 1.0:
        raise ValueError(f"`{name}` must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def names(value: str | Iterable[Any]) -> list[Any]:
    """Return a list, also of a single name."""
    return [value] if isinstance(value, str) else list(value)


def generator(seed: Seed) -> np.random.Generator:
    """Return a generator that can spawn others, from any seed that `pm.sample` takes."""
    if isinstance(seed, np.random.RandomState):
        return np.random.default_rng(seed.randint(2**31, size=4))
    if isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed.integers(2**63, size=2))
    try:
        return np.random.default_rng(deepcopy(seed))  # spawning would change a SeedSequence
    except (TypeError, ValueError):
        raise ValueError(
            f"`random_seed` must be a non-negative integer, a list of them or a NumPy generator, "
            f"not {seed!r}."
        ) from None
