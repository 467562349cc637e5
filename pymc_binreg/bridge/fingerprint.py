"""What a result records of its model, so that it is not later paired with another.

Saved results hold these values, so their recipes must never change. A result without them, as
from `pm.sample`, is taken on trust.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_binreg.bridge.read import Reading
from pymc_binreg.bridge.results import outcome_digest
from pymc_binreg.core.errors import warn
from pymc_binreg.core.jit import Array

_ROUNDING = 1e-6  # machines differ in the last digits of a sum


def _structure(reading: Reading) -> str:
    links = {o.link.name + " of a failure" * o.match.flipped for o in reading.outcomes}
    return f"{', '.join(sorted(links))} on {', '.join(sorted(reading.layout.shapes))}"


def _irregular(count: int) -> Array:
    return np.cos(np.arange(count, dtype=float) ** 2)


def _checksum(reading: Reading) -> Array:
    """Return an irregular sum of the predictors at an irregular point, and their norm."""
    slices, point = reading.layout.slices, np.empty(reading.layout.size)
    point[np.r_[tuple(slices[name] for name in sorted(slices))]] = 1.5 + _irregular(point.size)
    values = np.concatenate([o.predictor.at(point[None]).ravel() for o in reading.outcomes])
    return np.array([values @ _irregular(values.size), np.linalg.norm(values)])


def fingerprint(reading: Reading) -> dict[str, Any]:
    """Return the attributes that the checks below compare."""
    return {"model_structure": _structure(reading), "predictor_checksum": _checksum(reading)}


def _other_structure(attrs: Mapping[str, Any], reading: Reading) -> str | None:
    given = _structure(reading)
    if (recorded := attrs.get("model_structure", given)) == given:
        return None
    return f"The model is not the one that was fitted: it is {given}, and that was {recorded}."


def warn_of_another_model(attrs: Mapping[str, Any], reading: Reading) -> None:
    """Only warn, since predicting with a part of a model can be deliberate."""
    if fault := _other_structure(attrs, reading):
        warn(f"{fault} Pass the fitted model, unless you meant this.")


def require_fitted_rows(attrs: Mapping[str, Any], reading: Reading) -> None:
    """Refuse a model whose likelihood is not the one that gave the result."""
    remedy = "Pass that model, with the data that it had then."
    if attrs.get("outcome_digest") not in (None, outcome_digest(reading.outcomes)):
        raise ValueError(
            f"The model's outcomes are not those that the result was fitted to. {remedy}"
        )
    if fault := _other_structure(attrs, reading):
        raise ValueError(f"{fault} {remedy}")
    recorded = attrs.get("predictor_checksum")
    if (
        recorded is not None
        and np.abs(_checksum(reading) - recorded).max() > _ROUNDING * recorded[1]
    ):
        raise ValueError(
            f"The model's predictors are not those that the result was fitted to. {remedy}"
        )
