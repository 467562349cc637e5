"""Replay a tape for one batch of lanes, many times over, without NumPy's cost for each step.

Every traced element is a row of a buffer. Copying only renames rows, and arithmetic becomes
instructions for one kernel. Any other step is run by NumPy, between two calls of that.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import groupby
from typing import Any

import numpy as np

from pymc_binreg.compute import lane_program as code
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.lane_formulas import Formulas
from pymc_binreg.compute.simd import LANES, aligned_zeros
from pymc_binreg.symbolic.op_identity import op_name
from pymc_binreg.symbolic.operations import CHECKING
from pymc_binreg.symbolic.tape import Traced, in_order, log_is_positive, reciprocal, side_by_side

_PLAIN = {
    **{"Sub": code.SUBTRACT, "TrueDiv": code.DIVIDE, "Switch": code.SELECT, "Sqrt": code.ROOT},
    **{"LT": code.LESS, "LE": code.AT_MOST, "EQ": code.EQUAL},
    **{"Exp": code.EXP, "Log": code.LOG, "Log1p": code.LOG1P},
}
_FOLDED = {"Add": code.ADD, "Mul": code.MULTIPLY}
_REVERSED = {"GT": code.LESS, "GE": code.AT_MOST}


def _by_numpy(step: Traced, inputs: Sequence[Indices], rows: Indices, buffer: Array) -> None:
    found = iter(inputs)
    values = [
        buffer[next(found).ravel()].T.reshape(LANES, *x.shape).astype(x.example.dtype, copy=False)
        if isinstance(x, Traced)
        else x
        for x in step.inputs
    ]
    assert step.function is not None
    buffer[rows.ravel()] = step.function(*values).reshape(LANES, step.size).T


class LaneReplay:
    """`rows` says where each output's elements are. The source's are the buffer's first."""

    def __init__(self, source: Traced, outputs: Sequence[Traced]) -> None:
        self.size, self._constants = source.size, dict[bytes, int]()
        self._emitted: dict[bytes, Indices] = {}
        self._steps: list[Any] = []
        known = {source: np.arange(source.size).reshape(source.example.shape)}
        for step in in_order([source], outputs):
            inputs = [known[x] for x in step.inputs if isinstance(x, Traced)]
            if (rows := self._translate(step, known)) is None:
                rows = self._new_rows(step.example.shape)
                self._steps.append(partial(_by_numpy, step, inputs, rows))
            known[step] = np.broadcast_to(rows, step.example.shape)
        self.rows = [known[output].ravel() for output in outputs]
        self._calls: list[Callable[[Array], None]] = []
        for is_call, group in groupby(self._steps, callable):
            steps = list(group)
            self._calls += steps if is_call else [partial(code.run, np.vstack(steps))]

    def _new_rows(self, shape: tuple[int, ...]) -> Indices:
        first, self.size = self.size, self.size + int(np.prod(shape))
        return np.arange(first, self.size).reshape(shape)

    def constant(self, value: Any) -> Indices:
        """Return rows that hold these numbers in every lane."""
        distinct, spread = np.unique(np.asarray(value, float), return_inverse=True)
        for number in distinct:
            if number.tobytes() not in self._constants:
                self._constants[number.tobytes()] = int(self._new_rows(()))
        rows = np.array([self._constants[number.tobytes()] for number in distinct], np.intp)
        return rows[spread.ravel()].reshape(np.shape(value))

    def _emit(self, operation: int, *operands: Indices) -> Indices:
        operands = np.broadcast_arrays(*operands)
        table = np.zeros((operands[0].size, 5), np.intp)
        table[:, 0], table[:, 2 : 2 + len(operands)] = (
            operation,
            np.stack(operands).reshape(len(operands), -1).T,
        )
        if (key := table.tobytes()) not in self._emitted:
            self._emitted[key] = table[:, 1] = self._new_rows((len(table),))
            self._steps.append(table)
        return self._emitted[key].reshape(operands[0].shape)

    def _all(self, rows: Indices) -> Indices:
        """Multiply booleans in one row, each instruction taking the result of the one before."""
        total, table = self._new_rows(()), np.zeros((rows.size, 5), np.intp)
        table[:, :3], table[:, 3] = (code.MULTIPLY, total, total), rows.ravel()
        table[0, 2] = self.constant(1.0)
        self._steps.append(table)
        return total

    def _translate(self, step: Traced, known: dict[Traced, Indices]) -> Indices | None:
        def operands() -> list[Indices]:
            return [known[x] if isinstance(x, Traced) else self.constant(x) for x in step.inputs]

        name = "" if step.node is None else op_name(step.node.op)
        are_boolean = all(np.asarray(getattr(x, "example", x)).dtype == bool for x in step.inputs)
        if getattr(step.function, "only_gathers", False):
            assert step.function is not None
            return step.function(known[step.inputs[0]])
        if step.function is side_by_side:
            return np.hstack([self.constant([1.0]), *(rows.ravel() for rows in operands())])
        if step.function is np.multiply:
            return self._emit(code.MULTIPLY, *operands())
        if step.function is reciprocal:
            return self._emit(code.DIVIDE, self.constant(1.0), *operands())
        if step.function is log_is_positive:
            holds = self._emit(code.LESS, zero := self.constant(0.0), *operands())
            return self._emit(code.SELECT, holds, zero, self.constant(-np.inf))
        if name == "MakeVector" and are_boolean:
            return np.hstack([rows.ravel() for rows in operands()])
        if name == "All" and are_boolean and step.size == 1 and step.inputs[0].size:
            return self._all(*operands())
        if name in CHECKING and step.example.dtype == float:
            value, *conditions = operands()
            for holds in conditions:
                value = self._emit(code.SELECT, holds.reshape(()), value, self.constant(np.nan))
            return value
        if name == "Elemwise" and step.example.dtype in (float, bool):
            return self._elementwise(step, op_name(step.node.op.scalar_op), operands(), are_boolean)
        return None

    def _elementwise(
        self, step: Traced, name: str, rows: list[Indices], are_boolean: bool
    ) -> Indices | None:
        if name in _PLAIN:
            return self._emit(_PLAIN[name], *rows)
        if name in _REVERSED:
            return self._emit(_REVERSED[name], *rows[::-1])
        if name in _FOLDED and step.example.dtype == float:
            return reduce(partial(self._emit, _FOLDED[name]), rows)
        if name == "AND" and are_boolean:
            return self._emit(code.MULTIPLY, *rows)
        if name == "OR" and are_boolean:
            return self._emit(code.SELECT, rows[0], *rows)
        if name == "Neg":
            return self._emit(code.MULTIPLY, self.constant(-1.0), *rows)
        if name == "Second":
            return rows[1]
        if name in ("Abs", "Sigmoid", "Softplus"):
            return self._by_sign(name, *rows)
        power: Any = step.inputs[1] if name == "Pow" else {"Sqr": 2.0, "Reciprocal": -1.0}.get(name)
        if power is not None and not isinstance(power, Traced):
            if np.all(power == 2.0):
                return self._emit(code.MULTIPLY, rows[0], rows[0])
            if np.all(power == 0.5):
                return self._emit(code.ROOT, rows[0])
            if np.all(power == -1.0):
                return self._emit(code.DIVIDE, self.constant(1.0), rows[0])
        return None

    def _by_sign(self, name: str, x: Indices) -> Indices:
        zero, one, emit = self.constant(0.0), self.constant(1.0), self._emit
        is_positive, negated = emit(code.LESS, zero, x), emit(code.SUBTRACT, zero, x)
        if name == "Abs":
            return emit(code.SELECT, is_positive, x, negated)
        small = emit(code.EXP, emit(code.SELECT, is_positive, negated, x))
        if name == "Softplus":
            return emit(code.ADD, emit(code.SELECT, is_positive, x, zero), emit(code.LOG1P, small))
        above = emit(code.SELECT, is_positive, one, small)
        return emit(code.DIVIDE, above, emit(code.ADD, one, small))

    def as_formulas(self, formulas: Formulas, sources: Sequence[int]) -> list[int]:
        """Return each row's formula. Those that NumPy or a running product fills are unknown."""
        nodes = [*sources, *[formulas.unknown] * (self.size - len(sources))]
        for number, row in self._constants.items():
            nodes[row] = formulas.constant(np.frombuffer(number)[0])
        for table in self._steps:
            for operation, row, *operands in [] if callable(table) else table.tolist():
                if row not in (operands := operands[: code.n_operands(operation)]):
                    nodes[row] = formulas(operation, *(nodes[k] for k in operands))
                else:
                    nodes[row] = formulas.unknown
        return nodes

    def new_buffer(self) -> Array:
        buffer = aligned_zeros(self.size, LANES)
        buffer[list(self._constants.values())] = np.frombuffer(b"".join(self._constants))[:, None]
        return buffer

    def __call__(self, batch: Array, buffer: Array) -> None:
        """Fill the buffer from one row of the source for each lane."""
        buffer[: batch.shape[1]] = batch.T
        with np.errstate(all="ignore"):
            for call in self._calls:
                call(buffer)
