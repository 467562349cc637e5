"""Whether flat priors leave the posterior proper.

They do not if some direction of the flat coefficients lowers no row's likelihood, which is a
linear programme (Albert and Anderson, 1984; Konis, 2007). Polynomial tails, in the link or in
the other priors, can make the integral diverge in two further ways.
"""

import math
from dataclasses import replace

import numpy as np
import scipy
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.links import Robit
from pymc_binreg.core.priors import Normal, Student
from pymc_binreg.core.regression import Regression

_SCREENING_ROWS = 2000


def _signed_columns(regression: Regression, columns: Indices) -> Array:
    """Return the columns, negated in the rows that are failures and scaled to at most one."""
    blocks = [t.design.dense() * t.parameter[:, None] for t in regression.likelihood_of(columns)]
    signed = np.vstack([np.empty((0, columns.size)), *blocks])
    largest = np.abs(signed).max(axis=0, initial=0.0)
    signed /= np.where(largest > 0, largest, 1.0)
    # Separation ignores a row's length, and the solver would take a short row for zero.
    longest = np.abs(signed).max(axis=1, keepdims=True)
    return signed / np.where(longest > 0, longest, 1.0)


def _overlapping_rows(signed: Array) -> Indices:
    """Return the rows that no direction can fit better without fitting another worse."""
    # By duality they are the rows with weight in some non-negative combination that cancels.
    n_rows, n_columns = signed.shape
    if n_rows == 0:
        return np.arange(0)
    combination = sparse.csr_array(signed.T)
    solution = scipy.optimize.linprog(
        np.repeat([-1.0, 0.0], n_rows),
        A_eq=sparse.hstack([combination, combination]),
        b_eq=np.zeros(n_columns),
        bounds=np.repeat([[0.0, 1.0], [0.0, np.inf]], n_rows, axis=0),
    )
    return np.flatnonzero(solution.x[:n_rows] > 0.5) if solution.success else np.arange(0)


def _loose_directions(signed: Array, n_flat: int) -> Array:
    """Return a basis of the first `n_flat` columns' directions that no overlapping row holds."""
    samples = (
        [signed[:: len(signed) // _SCREENING_ROWS]] if len(signed) > 2 * _SCREENING_ROWS else []
    )
    for rows in [*samples, signed]:
        held = rows[_overlapping_rows(rows), :n_flat]
        _, sizes, directions = np.linalg.svd(np.vstack([held, np.zeros((n_flat,) * 2)]), False)
        loose = directions[sizes <= 1e-10 * sizes[0]]
        if not loose.size:
            break
    return loose


def _outgrows_student_priors(regression: Regression, flat: Indices) -> bool:
    """Under separation the flat coefficients' range widens as the separating ones grow.

    A range of d dimensions needs a prior moment of order d: the degrees of freedom of the
    coefficients that must grow together have to add up to more than d.
    """
    df = np.full(regression.size, np.inf)
    for part in regression.prior.independent:
        if isinstance(part.family, Student):
            df[part.index] = part.parameter
    heavy = np.flatnonzero(df <= flat.size)

    def dimensions(growing: Indices) -> int:
        signed = _signed_columns(regression, np.concatenate([flat, growing]))
        return len(_loose_directions(signed, flat.size))

    if heavy.size == 0 or (widest := dimensions(heavy)) < df.min():
        return False
    if heavy.size > 1 and widest >= np.sort(df)[:2].sum():
        return True
    return any(dimensions(np.array([j])) >= df[j] for j in heavy)


def impropriety(regression: Regression, flat: Indices | None = None) -> tuple[Indices, str] | None:
    """Return the flat coefficients at fault and the cause, unless propriety is proved."""
    flat = np.flatnonzero(np.isinf(regression.prior.scale)) if flat is None else flat
    if flat.size == 0:
        return None
    # Normal terms among the rows belong to a prior, and have no outcome to separate.
    rows = [terms for terms in regression.likelihood if not isinstance(terms.factor, Normal)]
    regression = replace(regression, likelihood=rows)
    signed = _signed_columns(regression, flat)
    loose = _loose_directions(signed, flat.size)
    if loose.size:
        cause = "is improper: the outcomes are separated, or the columns are zero or collinear"
        return flat[np.abs(loose).max(axis=0) > 1e-8], cause

    tails = [terms.factor.df for terms in regression.likelihood if isinstance(terms.factor, Robit)]
    if tails:
        # Each group that overlaps by itself adds df to the likelihood's rate of decay.
        weight = np.concatenate([terms.weight for terms in regression.likelihood])
        n_groups = math.floor(flat.size / (min(tails) * min(weight.min(), 1.0))) + 1
        copies = np.repeat(np.arange(weight.size), np.clip(weight, 1, n_groups).astype(int))
        for group in range(n_groups):
            if _loose_directions(signed[copies[group::n_groups]], flat.size).size:
                return flat, "may be improper: too few rows overlap for the robit link's tails"
    if _outgrows_student_priors(regression, flat):
        return flat, "may be improper: coefficients with heavy-tailed priors separate the outcomes"
    return None
