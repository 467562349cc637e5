"""The package's error and warning."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parents[1])


class UnsupportedModelError(ValueError):
    """The model cannot be fitted as written. The message gives the cause and the remedy."""


class UntraceableError(UnsupportedModelError):
    """Nothing is known to be wrong with the model, and so `sample` leaves it to NUTS."""


class ApproximationWarning(UserWarning):
    """A result may be wrong. The message gives the figure and what to use instead."""


def warn(message: str, category: type[Warning] = ApproximationWarning) -> None:
    """Warn at the user's own line, however deep in the package the doubt arose."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(items: Iterable[object], most: int = 6) -> str:
    """Quote the first few items."""
    texts = [f"'{item}'" for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
