"""Scalar formulas that can be differentiated, and laid out as a program for `lane_program.run`.

A formula is a number that names a node. Equal formulas are one node, and operands come first.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_binreg.compute import lane_program as code
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.simd import LANES, aligned_zeros

_INPUT, _CONSTANT, _UNKNOWN = -1, -2, -3
_COMPARISONS = (code.LESS, code.AT_MOST, code.EQUAL)


class UnknownFormulaError(Exception):
    """A wanted value rests on a step that has no instruction."""


class Program(NamedTuple):
    """Instructions in stages, with the rows that hold each one's outputs. Inputs are the first."""

    stages: list[Indices]
    outputs: list[Indices]
    constants: dict[int, float]
    n_rows: int

    def new_buffer(self) -> Array:
        buffer = aligned_zeros(self.n_rows, LANES)
        buffer[list(self.constants)] = np.array(list(self.constants.values()))[:, None]
        return buffer


class Formulas:
    """The first `n_inputs` nodes are the inputs. Checks that would give NaN or inf are dropped."""

    def __init__(self, n_inputs: int) -> None:
        self._n_inputs = n_inputs
        self._nodes: list[tuple[int, ...]] = [(_INPUT,)] * n_inputs
        self._known: dict[object, int] = {}
        self._values: dict[int, float] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)
        self.unknown = self._node(None, (_UNKNOWN,))

    def _node(self, key: object, node: tuple[int, ...]) -> int:
        if (found := self._known.setdefault(key, len(self._nodes))) == len(self._nodes):
            self._nodes.append(node)
        return found

    def constant(self, value: float) -> int:
        self._values[node := self._node(repr(float(value)), (_CONSTANT,))] = float(value)
        return node

    def __call__(self, operation: int, *operands: int) -> int:
        """Return the result of one of `lane_program`'s operations."""
        first, last = operands[0], operands[-1]
        if operation == code.SELECT:
            for kept, other in (operands[1:], operands[:0:-1]):
                if kept == other or not math.isfinite(self._values.get(other, 0.0)):
                    return kept
        elif operation in (code.ADD, code.MULTIPLY):
            neutral = self.zero if operation == code.ADD else self.one
            if neutral in operands:
                return last if first == neutral else first
            if self.zero in operands:
                return self.zero
            operands = min(first, last), max(first, last)
        elif last == {code.SUBTRACT: self.zero, code.DIVIDE: self.one}.get(operation):
            return first
        elif operation == code.LOG and self._nodes[first][0] == code.EXP:
            return self._nodes[first][1]
        return self._node(node := (operation, *operands), node)

    def total(self, terms: Iterable[int]) -> int:
        found = self.zero
        for term in terms:
            found = self(code.ADD, found, term)
        return found

    def _shares(self, node: int, slope: int) -> Iterable[tuple[int, int, int]]:
        """Yield each operand, whether its slope gains or loses, and by how much."""
        (operation, a, *rest), plus, minus = self._nodes[node], code.ADD, code.SUBTRACT
        if operation in (plus, minus):
            yield from [(a, plus, slope), (rest[0], operation, slope)]
        elif operation == code.MULTIPLY:
            yield a, plus, self(code.MULTIPLY, slope, rest[0])
            yield rest[0], plus, self(code.MULTIPLY, slope, a)
        elif operation == code.DIVIDE:
            yield a, plus, (ratio := self(code.DIVIDE, slope, rest[0]))
            yield rest[0], minus, self(code.MULTIPLY, ratio, node)
        elif operation == code.SELECT:
            yield rest[0], plus, self(code.SELECT, a, slope, self.zero)
            yield rest[1], plus, self(code.SELECT, a, self.zero, slope)
        elif operation == code.EXP:
            yield a, plus, self(code.MULTIPLY, slope, node)
        elif operation not in _COMPARISONS:
            other = {code.ROOT: (plus, node, node), code.LOG1P: (plus, self.one, a)}.get(operation)
            yield a, plus, self(code.DIVIDE, slope, self(*other) if other else a)

    def slopes(self, weighted: Iterable[tuple[int, int]], wanted: Sequence[int]) -> list[int]:
        """Differentiate a sum of (formula, weight) pairs in these inputs, with the weights held."""
        found: dict[int, int] = {}
        for node, weight in weighted:
            found[node] = self(code.ADD, found.get(node, self.zero), weight)
        for node in range(max(found), self.unknown, -1):
            if node in found and node not in self._values:
                for operand, operation, share in self._shares(node, found[node]):
                    if operand not in self._values:
                        found[operand] = self(operation, found.get(operand, self.zero), share)
        if self.unknown in found:
            raise UnknownFormulaError
        return [found.get(node, self.zero) for node in wanted]

    def _in_order(self, outputs: Sequence[int], done: set[int]) -> list[int]:
        """Go depth first, so that a value is used while it is still in the nearest cache."""
        order, stack = [], list(reversed(outputs))
        while stack:
            if (node := stack[-1]) in done:
                stack.pop()
            elif node == self.unknown:
                raise UnknownFormulaError
            elif missing := [operand for operand in self._nodes[node][1:] if operand not in done]:
                stack += missing
            else:
                done.add(node)
                order.append(node)
        return order

    def program(self, *stages: Sequence[int]) -> Program:
        """Lay out what computes each list of outputs in turn, reusing the rows of spent values."""
        rows = {node: row for row, node in enumerate([*range(self._n_inputs), *self._values])}
        done, count = set(rows), len(rows)
        orders = [self._in_order(outputs, done) for outputs in stages]
        last_use = {x: node for order in orders for node in order for x in self._nodes[node][1:]}
        for node in [*rows, *(node for outputs in stages for node in outputs)]:
            last_use[node] = _INPUT
        free: list[int] = []
        tables = []
        for order in orders:
            table = []
            for node in order:
                operation, *operands = self._nodes[node]
                free += [rows[x] for x in dict.fromkeys(operands) if last_use[x] == node]
                rows[node], count = (free.pop(), count) if free else (count, count + 1)
                table.append([operation, rows[node], *(rows[x] for x in operands), 0, 0][:5])
            tables.append(np.array(table, np.intp).reshape(-1, 5))
        outputs = [np.array([rows[node] for node in nodes], np.intp) for nodes in stages]
        return Program(tables, outputs, _by_row(self._values, rows), count)


def _by_row(values: Mapping[int, float], rows: Mapping[int, int]) -> dict[int, float]:
    return {rows[node]: value for node, value in values.items()}
