"""The part of a tape that some outputs need, ready to run on batches of points."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array, Indices, Routine, run
from pymc_binreg.compute.simd import LANES, aligned_empty
from pymc_binreg.compute.tape import instructions as codes
from pymc_binreg.compute.tape.instructions import CONSTANT_ROW, INSTRUCTION
from pymc_binreg.compute.tape.recording import Call, Traced

_NUMBERS_AT_ONCE = 1 << 16  # half a megabyte of buffers, which stay in the L2 cache
_DIFFERENCE = 1e-7  # about the root of the rounding error
_INSTRUCTIONS_IN_A_BLOCK, _MOST_BLOCKS = 1 << 10, 1024


class _CallStage(NamedTuple):
    """Instructions that NumPy carries out: it reads the `arguments` and writes the `results`."""

    call: Call
    arguments: list[np.ndarray]
    results: Indices
    own_row: int  # which holds one, unless it is among the results

    def values(self, buffers: Array) -> list[Array]:
        found = []
        for operands in self.arguments:
            values = np.empty((operands.size, len(buffers) * LANES))
            codes.read(operands.ravel(), buffers, values, 0)
            found.append(values.T.reshape(values.shape[1], *operands.shape))
        return found

    def run(self, buffers: Array) -> None:
        found = self.call.function(*self.values(buffers))
        buffers[:, self.own_row] = 1.0
        buffers[:, self.results.ravel()] = found.reshape(len(buffers), LANES, -1).mT

    def pull_back(self, buffers: Array, adjoints: Array) -> None:
        shape, rows = (LANES, *self.results.shape), self.results.ravel()
        adjoint, result = (array[rows].T.reshape(shape) for array in (adjoints, buffers[0]))
        adjoints[rows] = 0.0
        rule = self.call.pull_back or partial(_by_differences, self.call)
        passed = rule(adjoint, result, *self.values(buffers))
        for operands, own in zip(self.arguments, passed, strict=True):
            codes.seed(operands.ravel(), np.nan_to_num(own).reshape(LANES, -1).T.copy(), adjoints)


def _by_differences(call: Call, adjoint: Array, result: Array, *arguments: Array) -> list[Array]:
    """Stand in for a missing derivative. A sampler stays exact with a gradient that is inexact."""
    passed = [np.zeros(x.shape) for x in arguments]
    for x, own in zip(arguments, passed, strict=True):
        for element in np.ndindex(x.shape[1:] if call.shapes else ()):
            place = (slice(None), *element)
            before = x[place].copy()
            x[place] += (step := _DIFFERENCE * (np.abs(before) + 1e-3))
            change = adjoint * (call.function(*arguments) - result)
            own[place] = (change.reshape(LANES, -1).sum(axis=1) if call.shapes else change) / step
            x[place] = before
    return passed


class Program:
    """Row 0 of a buffer holds one, the next rows the inputs `used`, and the rest the results."""

    def __init__(self, inputs: Traced, outputs: Traced) -> None:
        tape, rows = outputs.tape, outputs.tape.needed(outputs, inputs[:0])
        self.used = np.flatnonzero(np.isin(inputs.rows, rows))
        inputs, first = inputs[self.used], 1 + self.used.size
        rows = np.setdiff1d(rows, inputs.rows, assume_unique=True)
        place = np.zeros(tape.size, np.intp)
        place[inputs.rows.ravel()], place[rows] = np.arange(1, first), first + np.arange(rows.size)
        operands, counts = tape.operands_of(rows)
        self.operands, self.outputs = operands.operands, np.array(outputs.operands).ravel()
        self.operands["row"], self.outputs["row"] = place[operands.rows], place[self.outputs["row"]]
        self.instructions = np.zeros(first + rows.size, INSTRUCTION)
        own = self.instructions[first:]
        own["code"], own["stop"] = tape.instructions["code"][rows], counts.cumsum()
        own["start"] = own["stop"] - counts
        self.stages = self._in_stages(tape.calls)

    def _in_stages(self, calls: Sequence[Call]) -> list[range | _CallStage]:
        """Cut the instructions into runs for the kernel, and calls."""
        code, stages = self.instructions["code"], list[range | _CallStage]()
        is_call = code >= codes.CALL
        # A call is cut off from the one before it unless both are the same step of the recording.
        latest = np.maximum.reduceat(np.append(self.operands["row"], 0), self.instructions["start"])
        edges = np.flatnonzero(np.diff(code * is_call, prepend=-1, append=-1))
        for first, stop in pairwise(edges.tolist()):
            if not is_call[first]:
                stages.append(range(first, stop))
                continue
            call = calls[code[first] - codes.CALL]
            while first < stop:
                is_apart = (latest[first + 1 : stop] >= first) | bool(call.shapes)
                end = first + 1 + int(np.argmax(np.append(is_apart, True)))
                stages.append(self._call_stage(call, first, end))
                first = end
        return stages

    def _call_stage(self, call: Call, first: int, stop: int) -> _CallStage:
        start, end = self.instructions["start"][first], self.instructions["stop"][stop - 1]
        operands = self.operands[start:end]
        if not call.shapes:
            columns = operands.reshape(stop - first, -1).T.copy()
            return _CallStage(call, list(columns), np.arange(first, stop), first)
        pieces = np.split(operands, np.cumsum([math.prod(shape) for shape in call.shapes[:-1]]))
        *arguments, results = map(np.reshape, pieces, call.shapes)
        return _CallStage(call, arguments, results["row"], first)

    @property
    def size(self) -> int:
        return self.instructions.size

    def _stages_on(self, buffers: Array) -> Routine:
        kernel = partial(codes.forward, self.instructions, self.operands)
        return [
            partial(kernel, stage.start, stage.stop, buffers)
            if isinstance(stage, range)
            else partial(stage.run, buffers)
            for stage in self.stages
        ]

    @np.errstate(all="ignore")
    def __call__(self, points: Array) -> Array:
        """Return the outputs at each row of `points`, with one column for each point."""
        count, most = len(points), max(_NUMBERS_AT_ONCE // (LANES * self.size), 1)
        batches = math.ceil(count / LANES)
        buffers = aligned_empty(min(batches, most), self.size, LANES)
        buffers[:, CONSTANT_ROW] = 1.0
        values = aligned_empty(self.outputs.size, batches * LANES)
        points = points.take(self.used, axis=1).take(np.arange(batches * LANES), 0, mode="clip")
        lanes = points.reshape(batches, LANES, self.used.size).mT
        for first in range(0, batches, most):
            some = buffers[: batches - first]
            some[:, 1 : 1 + self.used.size] = lanes[first : first + most]
            run(self._stages_on(some))
            codes.read(self.outputs, some, values, first * LANES)
        return values[:, :count]

    def forward(self, inputs: Array, buffer: Array, outputs: Array) -> Routine:
        """Fills in the outputs for one set of lanes. `buffer` keeps what `pull_back` needs."""
        return [
            partial(codes.gather, self.used, inputs, buffer),
            *self._stages_on(buffer[None]),
            partial(codes.read, self.outputs, buffer[None], outputs, 0),
        ]

    def pull_back(self, seeds: Array, buffer: Array, adjoints: Array, gradient: Array) -> Routine:
        """Adds the gradient of `sum(seeds * outputs)`. `adjoints` holds zeros, before and after."""
        kernel = partial(codes.backward, self.instructions, self.operands)
        stages = [
            partial(kernel, stage.start, stage.stop, buffer, adjoints)
            if isinstance(stage, range)
            else partial(stage.pull_back, buffer[None], adjoints)
            for stage in reversed(self.stages)
        ]
        return [
            partial(codes.seed, self.outputs, seeds, adjoints),
            *stages,
            partial(codes.collect, self.used, adjoints, gradient),
        ]


def sums_in_blocks(terms: Traced, inputs: Traced) -> list[Traced]:
    """Return partial sums of many terms, whose programs each fit in a cache.

    Each works out again what it shares with the others, so a recursion is better left whole.
    """
    tape, whole = terms.tape, terms.tape.needed(terms, inputs).size
    count = min(math.ceil(whole / _INSTRUCTIONS_IN_A_BLOCK), _MOST_BLOCKS, terms.size)
    if count <= 2:
        return [terms.sum()]
    parts = [Traced(tape, some) for some in np.array_split(terms.operands, count)]
    is_apart = sum(tape.needed(part, inputs).size for part in parts) < 1.5 * whole
    return [part.sum() for part in (parts if is_apart else [terms])]


def tensor_call(call: Call, arguments: Sequence[Traced]) -> Traced:
    """Record a function of whole tensors.

    It writes rows that are set aside for it. What is returned is those times the call's own row,
    which holds one, so that whatever uses any of them keeps the call in its program.
    """
    tape = arguments[0].tape
    results = tape.inputs(call.shapes[-1])
    operands = tape.joined([*arguments, results]).operands
    tape.calls.append(call)
    (row,) = tape.append(codes.CALL + len(tape.calls) - 1, operands, np.array([operands.size]))
    return results * tape.at_rows(row)


def evaluator(inputs: Traced, output: Traced) -> Callable[[Array], Array]:
    """Return the function from rows of inputs to the tensor's value at each."""
    return partial(_shaped, Program(inputs, output), output.shape)


def _shaped(program: Program, shape: tuple[int, ...], points: Array) -> Array:
    return program(points).T.reshape(len(points), *shape)
