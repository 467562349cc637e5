"""Slips of typing and exporting that leave a table valid. They are named, and fitted as given."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import listed, warn
from pymc_binreg.core.product_design import Matrix, to_dense
from pymc_binreg.tables.columns import Column, as_numbers
from pymc_binreg.tables.groups import Group
from pymc_binreg.tables.labels import SPELLING, grouped_by, level_name, loose_key, plain_text

# Matched with a level's `plain_text`.
_MISSING_TEXT = re.compile(
    r"[-–—?._*]*|[#<(\[]?(n[/.]?a\.?|nan|nat|null|nil|missing|unknown|blank|empty)[>)\]]?|\\n"
    r"|n[/.]d\.?|not(available|applicable|recorded|known)|nodata|undefined"
    r"|#(value!|div/0!|ref!|num!|null!|name\?)|-9{2,}(\.0)?|9{3,}(\.0)?"
)
# Beside one of these, "None" is the lowest grade and not Python's missing value.
_GRADES = frozenset(
    "mild moderate severe low medium high some few little light heavy minor major partial full "
    "one all both many basic primary secondary".split()
)
_NINES = [10.0**digits - 1.0 for digits in range(2, 10)] + [99.9, 999.9, 9999.9, 999.99]
_MISSING_NUMBERS = np.array([-1.0, -9.0, *_NINES, *np.negative(_NINES)])
_INDEX_NAME = re.compile(
    r"(unnamed:\d+(\.\d+)?|level_\d+|__index_level_\d+__|__null_dask_index__|\.\.\.\d+|index|idx"
    r"|id|row_?(id|n[or]|num(ber)?|names?|index)?)?"
)
_TREND_NAME = re.compile(
    r"(?<![a-z])(t|time|trend|day|week|month|quarter|year|hour|period|wave|trial|step|dose|age)"
    r"s?(?![a-z])"
)
# With fewer rows than these, a real predictor often matches the outcome or counts the rows.
_FEWEST_FOR_A_COPY, _FEWEST_FOR_A_COUNT = 16, 30
_ROWS_SCREENED = 16
_MOST_WARNINGS = 10
_MISSING_REMEDY = "If so, remove or impute those rows first"


def _twins(name: str, levels: Sequence[str]) -> Iterator[str]:
    spellings = grouped_by(loose_key, levels).values()
    if twins := [level for group in spellings if len(group) > 1 for level in group]:
        yield (
            f"Column '{name}' has levels that differ only in {SPELLING}: {listed(twins, 12)}. "
            "They are fitted as different levels. If they are the same, spell them alike."
        )


def _level_slips(name: str, levels: Sequence[str]) -> Iterator[str]:
    yield from _twins(name, levels)
    spellings = set(map(plain_text, levels))
    marks = [level for level in levels if _MISSING_TEXT.fullmatch(plain_text(level))]
    marks += ["None"] * ("None" in levels and _GRADES.isdisjoint(spellings))
    if "+" in spellings:  # the result of a test
        marks = [mark for mark in marks if mark.strip() != "-"]
    if marks:
        yield (
            f"Column '{name}' has {listed(marks)}, which often marks a missing value, and is "
            f"fitted as a level. {_MISSING_REMEDY}."
        )


def _stands_apart(mark: float, rest: Array) -> bool:
    if not rest.size:
        return False
    if mark == -1.0:  # also an ordinary code, as in -1, 0, 1, 2
        is_code = rest.min() == 0.0 and np.all(rest == np.floor(rest))
        return bool(rest.min() >= 0.0 and not is_code and np.unique(rest).size > 3)
    gap = max(rest.min() - mark, mark - rest.max())
    return bool(mark < 0.0 <= rest.min() or gap > np.ptp(rest) * (1 if abs(mark) > 100 else 3))


def _column(matrix: Matrix, position: int) -> Array:
    return to_dense(matrix[:, [position]]).ravel()


def missing_numbers(matrix: Matrix, names: Sequence[str]) -> dict[str, str]:
    """Describe each column whose least or greatest value is a usual mark, far from the others."""
    found: dict[str, str] = {}
    if 0 in matrix.shape:
        return found
    for ends in (matrix.min(axis=0), matrix.max(axis=0)):
        ends = to_dense(ends).ravel()
        marks = _MISSING_NUMBERS.astype(ends.dtype)
        for position in np.flatnonzero(np.isin(ends, marks)).tolist():
            values, mark = _column(matrix, position), ends[position]
            # A column may have two marks, such as -99 and -999.
            rest = values[(values != mark) & ~(np.isin(values, marks) & (np.abs(values) > 9))]
            if _stands_apart(float(mark), rest):
                found[names[position]] = (
                    f"Column '{names[position]}' has {mark:.10g}, which often marks a missing "
                    f"value, and is fitted as it stands; its other values lie from {rest.min():g} "
                    f"to {rest.max():g}. {_MISSING_REMEDY}."
                )
    return found


def _copies_of_outcome(matrix: Matrix, outcome: Array, trials: Array | None) -> list[int]:
    """Return the columns that are the outcome, in whatever coding."""
    if outcome.size < _FEWEST_FOR_A_COPY or np.ptp(outcome) == 0:
        return []
    targets = [outcome] if trials is None else [outcome, outcome / np.maximum(trials, 1)]
    found = []
    for target in targets:
        low, high = target.argmin(), target.argmax()
        if low == high:
            continue
        share = (target - target[low]) / (target[high] - target[low])
        rows = np.r_[low, high, np.linspace(0, target.size - 1, _ROWS_SCREENED).astype(int)]
        sample = to_dense(matrix[rows])
        span = sample[1] - sample[0]
        is_close = np.abs(sample - sample[0] - np.outer(share[rows], span)) < 1e-6 * np.abs(span)
        for j in np.flatnonzero(is_close.all(axis=0)).tolist():
            if np.allclose((_column(matrix, j) - sample[0, j]) / span[j], share, atol=1e-6):
                found.append(j)
    return found


def _row_numbers(matrix: Matrix, names: Sequence[str]) -> Iterator[str]:
    n_rows = matrix.shape[0]
    if n_rows < 3:
        return
    first, last = to_dense(matrix[[0, n_rows - 1]])
    may_count = np.isin(first, (0, 1)) & (last - first == n_rows - 1)
    for position, name in enumerate(names):
        if _INDEX_NAME.fullmatch(plain_text(name)):  # it may have been shuffled or filtered since
            values = _column(matrix, position)
            is_whole = np.all(values == np.floor(values)) and values.min() >= 0
            is_index = is_whole and 2 * np.unique(values).size > n_rows
            is_index = is_index or (is_whole and name.startswith("Unnamed: "))
        elif may_count[position] and n_rows >= _FEWEST_FOR_A_COUNT:
            values = _column(matrix, position)
            is_index = np.all(np.diff(values) == 1) and not _TREND_NAME.search(name.lower())
        else:
            continue
        if is_index:
            shown = listed(map(level_name, values[:3]))
            yield (
                f"Column '{name}' looks like a saved row index ({shown}, ...), and is fitted as a "
                "predictor. Unless you meant that, drop it from X."
            )


def stray_columns(
    matrix: Matrix,
    columns: Sequence[Column],
    outcome: Array,
    trials: Array | None = None,
    outcome_name: Any = None,
) -> list[str]:
    """Describe the columns that are the outcome or a row index."""
    matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix
    owners = [column for column in columns for _ in column.coded_names]
    copies = [owners[j].name for j in _copies_of_outcome(matrix, outcome, trials)]
    # An outcome such as `frame.score > 5` still has the name of the column that it was made from.
    if own := [j for j, column in enumerate(owners) if column.name == outcome_name]:
        values = to_dense(matrix[:, own])
        pairs = np.column_stack([values, outcome])
        if len(np.unique(values, axis=0)) == len(np.unique(pairs, axis=0)):
            copies.append(outcome_name)
    return [
        *(
            f"Column '{name}' gives away the outcome in every row, and is fitted as a predictor. "
            "If it is the outcome, drop it from X."
            for name in dict.fromkeys(copies)
        ),
        *_row_numbers(matrix, [name for column in columns for name in column.coded_names]),
    ]


def _outcome_slips(column: pd.Series) -> Iterator[str]:
    shown = column.name if isinstance(column.name, str) else "y"
    if (numbers := as_numbers(column)) is None:
        yield from _level_slips(shown, [level_name(level) for level in column.unique()])
    else:
        yield from missing_numbers(numbers[:, None], [shown]).values()


def _group_slips(group: Group, rows: dict[str, np.ndarray]) -> Iterator[str]:
    numbers = pd.to_numeric(pd.Series(group.levels), errors="coerce").to_numpy(float)
    if np.isfinite(numbers).all():  # among a thousand numbered groups, 999 is one more
        yield from missing_numbers(numbers[:, None], [group.name]).values()
        yield from _twins(group.name, group.levels)
    else:
        yield from _level_slips(group.name, group.levels)
    if len(group.levels) == 1:
        yield (
            f"Column '{group.name}' has one level, so the data say nothing of how its groups "
            "differ. Leave it out of `groups`."
        )
    elif len(group.levels) == rows[group.index_name].size and all(
        np.all(rows.get(name, 1) <= 1) for name in ("trials", "weights")
    ):
        yield (
            f"Column '{group.name}' has a level for each row, and one binary outcome says next to "
            "nothing of its group. If it is an identifier, drop it from X and from `groups`."
        )


def warn_of_slips(
    matrix: Matrix,
    columns: Sequence[Column],
    labels: pd.Series,
    outcome: Array,
    rows: dict[str, np.ndarray],
    groups: Sequence[Group] = (),
) -> None:
    """Warn of all that looks unmeant. `labels` is the outcome before it was coded."""
    slips = [slip for c in columns if c.levels for slip in _level_slips(c.name, c.levels)]
    slips += missing_numbers(matrix, [n for c in columns for n in c.coded_names]).values()
    slips += [slip for group in groups for slip in _group_slips(group, rows)]
    if "offset" in rows:
        slips += missing_numbers(rows["offset"][:, None], ["offset"]).values()
    if "trials" not in rows:
        slips += _outcome_slips(labels)
    report([*stray_columns(matrix, columns, outcome, rows.get("trials"), labels.name), *slips])


def report(slips: Sequence[str]) -> None:
    """Give a warning for each of the first few, and one for all the others."""
    for slip in slips[:_MOST_WARNINGS]:
        warn(slip, UserWarning)
    if others := slips[_MOST_WARNINGS:]:
        warn("\n".join(others), UserWarning)
