"""A tape of scalar instructions, and `Traced`, a tensor whose elements are operands on it.

Copying, rescaling and shifting only relabel operands. Equal instructions within one step are
recorded once, so `exp(s[g])` costs one instruction for each level and not for each row.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.tape import instructions as codes
from pymc_binreg.compute.tape.instructions import CONSTANT_ROW, INSTRUCTION, OPERAND


class Call(NamedTuple):
    """A NumPy function on the tape. Its arguments and its result have a leading batch axis.

    An elementwise one has no `shapes`. Any other lists those of its arguments, and last that of its
    result. `pull_back(adjoint, result, *arguments)` gives the arguments' adjoints, if it is known.
    """

    function: Callable[..., np.ndarray]
    pull_back: Callable[..., Sequence[Array]] | None = None
    shapes: tuple[tuple[int, ...], ...] = ()


def as_operands(row: ArrayLike, scale: ArrayLike, shift: ArrayLike) -> np.ndarray:
    operands = np.empty(np.broadcast(row, scale, shift).shape, OPERAND)
    operands["row"], operands["scale"], operands["shift"] = row, scale, shift
    return operands


def _appended(array: np.ndarray, size: int, new: np.ndarray) -> np.ndarray:
    """Write after the first `size` entries, doubling the array when it is full."""
    if size + new.size > array.size:
        array = np.concatenate([array[:size], np.empty(size + 2 * new.size, array.dtype)])
    array[size : size + new.size] = new
    return array


def _distinct(operands: np.ndarray) -> tuple[Indices, Indices]:
    """Return the first of each set of equal rows, and each row's set."""
    bits = np.ascontiguousarray(operands).view(np.int64).reshape(len(operands), -1)
    keys = bits[:, (bits != bits[0]).any(axis=0)].T
    if not len(keys):
        return np.zeros(1, np.intp), np.zeros(len(bits), np.intp)
    order = np.lexsort(keys[::-1])
    is_first = np.append(True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0))
    sets = np.empty(order.size, np.intp)
    sets[order] = is_first.cumsum() - 1
    return order[is_first], sets


class Tape:
    """Instructions in the order in which they were recorded, each after its operands.

    `is_positive` flags the rows that are so in exact arithmetic, even where they underflow.
    `conditions` must all hold, or else PyMC gives the point no mass.
    """

    def __init__(self) -> None:
        self.instructions, self.operands = np.zeros(1, INSTRUCTION), np.zeros(0, OPERAND)
        self.is_positive = np.zeros(1, bool)
        self.size, self._n_operands = 1, 0
        self.calls: list[Call] = []
        self.conditions: list[Traced] = []
        self._known: dict[tuple[int, bytes], Indices] = {}

    def append(
        self, code: ArrayLike, operands: np.ndarray, counts: Indices, is_positive: ArrayLike = False
    ) -> Indices:
        """Record instructions that have these numbers of operands, and return their rows."""
        new, stops = np.empty(counts.size, INSTRUCTION), self._n_operands + counts.cumsum()
        new["code"], new["start"], new["stop"] = code, stops - counts, stops
        self.instructions = _appended(self.instructions, self.size, new)
        self.is_positive = _appended(self.is_positive, self.size, np.full(new.size, is_positive))
        self.operands = _appended(self.operands, self._n_operands, operands)
        self.size, self._n_operands = self.size + new.size, self._n_operands + operands.size
        return np.arange(self.size - new.size, self.size)

    def at_rows(self, rows: Indices) -> Traced:
        return Traced(self, as_operands(rows, rows != CONSTANT_ROW, rows == CONSTANT_ROW))

    def inputs(self, shape: tuple[int, ...]) -> Traced:
        rows = self.append(codes.INPUT, self.operands[:0], np.zeros(math.prod(shape), np.intp))
        return self.at_rows(rows.reshape(shape))

    def traced(self, value: Traced | ArrayLike) -> Traced:
        """Return a constant as a tensor on this tape."""
        if isinstance(value, Traced):
            return value
        return Traced(self, as_operands(CONSTANT_ROW, 0.0, value))

    def joined(self, values: Sequence[Traced | ArrayLike]) -> Traced:
        """Return the vector of all their elements."""
        pieces = [self.traced(value).operands.ravel() for value in values]
        return Traced(self, np.concatenate([self.operands[:0], *pieces]))

    def code_of(self, call: Call) -> int:
        if call not in self.calls:
            self.calls.append(call)
        return codes.CALL + self.calls.index(call)

    def record(self, code: int, *arguments: Traced, is_positive: ArrayLike = False) -> Traced:
        """Record one instruction for each element of some vectors, unless it is there already."""
        operands = np.empty((arguments[0].size, len(arguments)), OPERAND)
        for k, argument in enumerate(arguments):
            operands[:, k] = argument.operands
        if (key := (code, operands.tobytes())) not in self._known:
            first, sets = _distinct(operands) if len(operands) > 1 else ([0], [0])
            flags = np.full(len(operands), is_positive)[first]
            counts = np.full(flags.size, len(arguments))
            self._known[key] = self.append(code, operands[first].ravel(), counts, flags)[sets]
        return self.at_rows(self._known[key])

    def operands_of(self, rows: Indices) -> tuple[Traced, Indices]:
        """Return these instructions' operands end to end, and how many each has."""
        own = self.instructions[rows]
        counts = own["stop"] - own["start"]
        places = np.repeat(own["start"] - counts.cumsum() + counts, counts)
        return Traced(self, self.operands[places + np.arange(places.size)]), counts

    def needed(self, outputs: Traced, inputs: Traced) -> Indices:
        """Return, in order, the instructions that lead from the inputs to the outputs."""
        state = np.zeros(self.size, np.int8)
        state[inputs.rows] = state[CONSTANT_ROW] = -1
        reached = outputs.rows.ravel()
        while (reached := np.unique(reached[state[reached] == 0])).size:
            state[reached] = 1
            reached = self.operands_of(reached)[0].rows
        return np.flatnonzero(state == 1)


@dataclass(frozen=True, eq=False)
class Traced:
    """A tensor on a tape. It has the linear operations of `Affine`, and NumPy's operators.

    `origin` is free for whoever records it to say how it was made.
    """

    tape: Tape
    operands: np.ndarray
    origin: object = None

    __array_ufunc__ = None  # makes NumPy leave `array * self` to `__rmul__`

    @property
    def shape(self) -> tuple[int, ...]:
        return self.operands.shape

    @property
    def size(self) -> int:
        return self.operands.size

    @property
    def rows(self) -> Indices:
        return self.operands["row"]

    @property
    def scale(self) -> Array:
        return self.operands["scale"]

    @property
    def shift(self) -> Array:
        return self.operands["shift"]

    @property
    def codes(self) -> Indices:
        """The instruction behind each element."""
        return self.tape.instructions["code"][self.rows]

    @property
    def is_fixed(self) -> np.ndarray:
        return self.rows == CONSTANT_ROW

    @property
    def is_positive(self) -> np.ndarray:
        """Flag the elements that are known to be above zero at every point."""
        scale, shift = self.scale, self.shift
        rises = self.tape.is_positive[self.rows] & (scale > 0.0) & (shift >= 0.0)
        falls = (self.codes == codes.SIGMOID) & (scale < 0.0) & (shift >= -scale)
        return rises | falls | (self.is_fixed & (shift > 0.0))

    def __getitem__(self, index: object) -> Traced:
        return Traced(self.tape, np.asarray(self.operands[index]))  # type: ignore[call-overload]

    def argument(self, place: int) -> Traced:
        """Return one operand of the instruction behind each element."""
        starts = self.tape.instructions["start"][self.rows]
        return Traced(self.tape, self.tape.operands[starts + place])

    def positions(self) -> Indices:
        return np.arange(self.size).reshape(self.shape)

    def gather(self, index: Indices) -> Traced:
        """Return the elements at these flat positions, in the shape of `index`."""
        return Traced(self.tape, np.asarray(self.operands.take(index)))

    def broadcast(self, shape: tuple[int, ...]) -> Traced:
        if shape == self.shape:
            return self
        return Traced(self.tape, np.broadcast_to(self.operands, shape))

    def rescaled(self, scale: ArrayLike, shift: ArrayLike = 0.0) -> Traced:
        """Return `scale * self + shift`, for a finite scale."""
        slope = np.multiply(self.scale, scale)
        rows = np.where(slope == 0.0, CONSTANT_ROW, self.rows)
        return Traced(self.tape, as_operands(rows, slope, np.multiply(self.shift, scale) + shift))

    def zero_unless(self, keep: np.ndarray) -> Traced:
        return Traced(self.tape, np.where(keep, self.operands, np.zeros((), OPERAND)))

    def reduced(self, code: int, targets: Indices, shape: tuple[int, ...]) -> Traced:
        """Record one SUM or MAXIMUM for each flat position, of the elements that it is given."""
        order = np.argsort(targets := targets.ravel(), kind="stable")
        own, targets = self.gather(order), targets[order]
        counts = np.bincount(targets, minlength=math.prod(shape))
        not_positive = np.bincount(targets, ~own.is_positive, counts.size)
        result, is_alone, are_many = (
            np.zeros(counts.size, OPERAND),
            counts[targets] == 1,
            counts > 1,
        )
        result[targets[is_alone]] = own.operands[is_alone]
        rows = self.tape.append(
            code, own.operands[~is_alone], counts[are_many], not_positive[are_many] == 0
        )
        result[are_many] = as_operands(rows, 1.0, 0.0)
        return Traced(self.tape, result.reshape(shape))

    def sum_into(self, targets: Indices, shape: tuple[int, ...]) -> Traced:
        """Add each element to the flat position that `targets` gives it, in a tensor of zeros."""
        is_fixed = self.is_fixed
        fixed = np.bincount(targets[is_fixed], self.shift[is_fixed], math.prod(shape))
        total = self[~is_fixed].reduced(codes.SUM, targets[~is_fixed], shape)
        return total.rescaled(1.0, fixed.reshape(shape))

    def distinct(self) -> Traced:
        """Return the elements of a vector without their repeats."""
        return self[np.sort(_distinct(self.operands[:, None])[0])] if self.size else self

    def collected(self) -> Traced:
        """Return a vector with the same sum as this one, and each row of the tape only once."""
        rows, which = np.unique(self.rows, return_inverse=True)
        sums = (np.bincount(which, part, rows.size) for part in (self.scale, self.shift))
        return Traced(self.tape, as_operands(rows, *sums))

    def sum(self) -> Traced:
        return self.sum_into(np.zeros(self.shape, np.intp), ())

    def transform(self, matrix: np.ndarray, shape: tuple[int, ...]) -> Traced:
        """Multiply the flattened tensor by a matrix, and give the result a shape."""
        rows, columns = matrix.nonzero()
        entries = np.ravel(matrix[rows, columns]) if rows.size else np.zeros(0)
        return (self.gather(columns) * entries).sum_into(rows, shape)

    def plus(self, other: Traced | ArrayLike) -> Traced:
        if not isinstance(other, Traced):
            return self.rescaled(1.0, other)
        return by_cases(
            (self, other),
            (lambda a, b: (a.rows == b.rows) | a.is_fixed | b.is_fixed, _add_on_one_row),
            otherwise=_add,
        )

    def times(self, other: Traced | ArrayLike) -> Traced:
        if not isinstance(other, Traced) and np.isfinite(other).all():
            return self.rescaled(other)
        return by_cases(
            (self, other),
            (lambda a, b: b.is_fixed & np.isfinite(b.shift), lambda a, b: a.rescaled(b.shift)),
            (lambda a, b: a.is_fixed & np.isfinite(a.shift), lambda a, b: b.rescaled(a.shift)),
            otherwise=partial(product_or_ratio, codes.MULTIPLY, np.multiply),
        )

    __add__ = __radd__ = plus
    __mul__ = __rmul__ = times

    def __neg__(self) -> Traced:
        return self.rescaled(-1.0)

    def __sub__(self, other: Traced | ArrayLike) -> Traced:
        return self + -self.tape.traced(other)

    def __rsub__(self, other: ArrayLike) -> Traced:
        return self.rescaled(-1.0, other)


Case = tuple[Callable[..., np.ndarray], Callable[..., Traced | ArrayLike]]


@np.errstate(all="ignore")
def by_cases(
    values: Sequence[Traced | ArrayLike], *cases: Case, otherwise: Callable[..., Traced]
) -> Traced:
    """Broadcast the values, and give each element to the rule of the first case that holds."""
    tape = next(value.tape for value in values if isinstance(value, Traced))
    tensors = [tape.traced(value) for value in values]
    shape = np.broadcast_shapes(*(x.shape for x in tensors))
    left = [Traced(tape, x.broadcast(shape).operands.ravel()) for x in tensors]
    result, places = np.empty(left[0].size, OPERAND), np.arange(left[0].size)
    for test, rule in (*cases, (lambda x, *_: np.ones(x.size, bool), otherwise)):
        if places.size and (holds := test(*left)).any():
            result[places[holds]] = tape.traced(rule(*(x[holds] for x in left))).operands
            left, places = [x[~holds] for x in left], places[~holds]
    return Traced(tape, result.reshape(shape))


def _add_on_one_row(a: Traced, b: Traced) -> Traced:
    return a.tape.at_rows(np.maximum(a.rows, b.rows)).rescaled(a.scale + b.scale, a.shift + b.shift)


def _add(a: Traced, b: Traced) -> Traced:
    """Shifts stay outside, so that sums which differ only in their data are recorded once."""
    left, right = (Traced(a.tape, as_operands(x.rows, x.scale, 0.0)) for x in (a, b))
    total = a.tape.record(codes.SUM, left, right, is_positive=left.is_positive & right.is_positive)
    return total.rescaled(1.0, a.shift + b.shift)


def _without_factor(x: Traced) -> tuple[Traced, Array]:
    """Take the scale out of each element that has no shift."""
    factor = np.where((x.shift == 0.0) & ~x.is_fixed, x.scale, 1.0)
    return Traced(x.tape, as_operands(x.rows, x.scale / factor, x.shift)), factor


def product_or_ratio(code: int, function: np.ufunc, a: Traced, b: Traced) -> Traced:
    """Record a MULTIPLY or a DIVIDE. The scales stay outside, where `function` combines them."""
    (a, left), (b, right) = _without_factor(a), _without_factor(b)
    is_positive = a.is_positive & b.is_positive
    return a.tape.record(code, a, b, is_positive=is_positive).rescaled(function(left, right))
