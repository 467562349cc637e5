"""Which coefficients may be left out, and which of them go together."""

from collections.abc import Sequence

import numpy as np

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.errors import listed
from pymc_binreg.fitting import arguments
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.refusals import refuse
from pymc_binreg.results.labelling import INCLUSION
from pymc_binreg.results.user_model import CODING, UserModel
from pymc_binreg.tables.coding import Coding


def _categorical_predictors(
    user_model: UserModel, parsed: ParsedModel, columns: Array
) -> dict[str, Indices]:
    """Return the indicator columns of each categorical predictor."""
    positions = {name: parsed.layout.positions(name).ravel() for name in parsed.layout.shapes}
    if (text := getattr(user_model.model, CODING, None)) is not None:
        coding = Coding.from_json(text)
        stops = np.cumsum([coding.intercept] + [len(c.coded_names) for c in coding.columns])
        spans = zip(coding.columns, stops, stops[1:], strict=False)
        return {column.name: np.arange(a, b) for column, a, b in spans if column.levels is not None}
    if user_model.bambi is not None:
        return positions  # each term is one variable
    # By hand, a categorical predictor is a variable of which each row takes at most one element.
    return {
        name: index
        for name, index in positions.items()
        if np.isin(columns[index], (0.0, 1.0)).all() and columns[index].sum(axis=0).max() <= 1.0
    }


def _resolve(
    names: Sequence[str], user_model: UserModel, parsed: ParsedModel, groups: dict[str, Indices]
) -> list[int]:
    """Return the coefficients meant by labels, bare coordinates, variables or predictors."""
    known: dict[str, list[int]] = {}
    for name, at in parsed.layout.slices.items():
        for position in range(at.start, at.stop):
            known.setdefault(parsed.labels[position][len(name) + 1 : -1], []).append(position)
    known = {name: found for name, found in known.items() if name and len(found) == 1}
    if hasattr(user_model.model, CODING):
        known |= {f"beta[{name}]": found for name, found in known.items()}
    known |= {name: index.tolist() for name, index in groups.items()}
    known |= {name: list(range(at.start, at.stop)) for name, at in parsed.layout.slices.items()}
    known |= {label: [position] for position, label in enumerate(parsed.labels)}
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"`keep` has {listed(unknown)}, but the coefficients are {listed(parsed.labels, 12)}."
        )
    return [position for name in names for position in known[name]]


def find_groups(
    user_model: UserModel, parsed: ParsedModel, columns: Array, keep: Sequence[str] | str | None
) -> tuple[Indices, np.ndarray]:
    """Return the first coefficient of each one's group, and flags for those that are always in."""
    if INCLUSION in parsed.model.coords:
        raise refuse(
            f"The model has a dimension called '{INCLUSION}', which is a variable of the result",
            "rename it",
        )
    categorical = _categorical_predictors(user_model, parsed, columns)
    leader = np.arange(parsed.layout.size)
    for index in categorical.values():
        leader[index] = index[:1]
    if keep is None:
        is_kept = np.ptp(columns, axis=1) == 0.0
        # An indicator that happens to be constant does not hold the others of its group in.
        return leader, ~np.isin(leader, leader[~is_kept])
    named = _resolve(arguments.names(keep), user_model, parsed, categorical)
    return leader, np.isin(leader, leader[named])
