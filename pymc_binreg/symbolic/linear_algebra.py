"""Factorising, inverting and solving with matrices that are constant or traced."""

from collections.abc import Callable
from functools import partial

import numpy as np
from pytensor.graph.op import Op

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.tape import functions as fn
from pymc_binreg.compute.tape.program import tensor_call
from pymc_binreg.compute.tape.recording import Call, Traced
from pymc_binreg.symbolic.op_identity import op_name

Matrices = np.ndarray | Traced

MATRIX_FUNCTIONS = ("Cholesky", "MatrixInverse", "Det", "SLogDet")
SOLVING = ("Solve", "SolveTriangular", "CholeskySolve")


def _each_matrix(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Give NaN for the members of a batch on which NumPy fails."""
    try:
        return function(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1 or matrices.ndim == 2:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([_each_matrix(function, h) for h in np.array_split(matrices, 2)])


def _applied(function: Callable[[Array], Array], matrices: Matrices) -> Matrices:
    batched = partial(_each_matrix, function)
    if not isinstance(matrices, Traced):
        return batched(np.asarray(matrices, float))
    pull_back = _back_through_inverse if function is np.linalg.inv else _back_through_cholesky
    return tensor_call(Call(batched, pull_back, (matrices.shape,) * 2), [matrices])


def _back_through_inverse(adjoint: Array, inverse: Array, _: Array) -> list[Array]:
    return [-inverse.mT @ adjoint @ inverse.mT]


def _back_through_cholesky(adjoint: Array, root: Array, _: Array) -> list[Array]:
    """See Murray (2016). Only the lower triangle is read, so only that has an adjoint."""
    halved = np.tri(root.shape[-1]) - 0.5 * np.eye(root.shape[-1])
    inverse = _each_matrix(np.linalg.inv, root)
    whole = inverse.mT @ (halved * (root.mT @ adjoint)) @ inverse
    return [halved * (whole + whole.mT)]


def _back_through_sign(adjoint: Array, _: Array, matrices: Array) -> list[Array]:
    return [np.zeros(matrices.shape)]


def _back_through_log_size(adjoint: Array, _: Array, matrices: Array) -> list[Array]:
    return [adjoint[..., None, None] * _each_matrix(np.linalg.inv, matrices).mT]


def _transposed(matrices: Matrices) -> Matrices:
    return matrices.gather(matrices.positions().mT) if isinstance(matrices, Traced) else matrices.mT


def _triangle(matrices: Matrices, lower: bool = True, offset: int = 0) -> Matrices:
    keep = np.tri(matrices.shape[-1], k=offset, dtype=bool)
    keep = keep if lower else keep.T
    return (
        matrices.zero_unless(keep) if isinstance(matrices, Traced) else np.where(keep, matrices, 0)
    )


def cholesky(matrices: Matrices) -> Matrices:
    """Return the lower factors, which are NaN where there are none."""
    return _triangle(_applied(np.linalg.cholesky, matrices))


def on_matrices(name: str, op: Op, matrices: Traced) -> list[Matrices]:
    """Return the outputs of one of the `MATRIX_FUNCTIONS`."""
    if name == "Cholesky":
        return [cholesky(matrices) if op.lower else _transposed(cholesky(_transposed(matrices)))]
    if name == "MatrixInverse":
        return [_applied(np.linalg.inv, matrices)]
    shapes = matrices.shape, matrices.shape[:-2]
    sign = tensor_call(Call(partial(_slogdet, 0), _back_through_sign, shapes), [matrices])
    size = tensor_call(Call(partial(_slogdet, 1), _back_through_log_size, shapes), [matrices])
    return [sign, size] if name == "SLogDet" else [sign * fn.exp(size)]


def _slogdet(output: int, matrices: Array) -> Array:
    return np.linalg.slogdet(matrices)[output]


def solving_factors(op: Op, matrices: Matrices) -> list[Matrices]:
    """Return the matrices that a `SOLVING` operation multiplies its right side by, in turn."""
    name, kind = op_name(op), getattr(op, "assume_a", "gen")
    if name == "Solve":
        if kind in ("sym", "her", "pos"):  # only one triangle of a symmetric matrix counts
            matrices = _triangle(matrices, op.lower) + _transposed(
                _triangle(matrices, op.lower, -1)
            )
        return [_applied(np.linalg.inv, matrices)]
    is_unit = getattr(op, "unit_diagonal", False)
    matrices = _triangle(matrices, op.lower, -is_unit) + is_unit * np.eye(matrices.shape[-1])
    inverse = _triangle(_applied(np.linalg.inv, matrices), op.lower)
    if name == "SolveTriangular":
        return [inverse]
    return [inverse, _transposed(inverse)][:: 1 if op.lower else -1]
