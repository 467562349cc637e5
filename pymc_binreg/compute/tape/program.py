"""The part of a tape that some outputs need, ready to run on batches of points."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.simd import LANES, aligned_empty
from pymc_binreg.compute.tape import instructions as codes
from pymc_binreg.compute.tape.instructions import CONSTANT_ROW, INSTRUCTION
from pymc_binreg.compute.tape.recording import Call, Traced

_NUMBERS_AT_ONCE = 1 << 16  # half a megabyte of buffers, which stay in the L2 cache


class _CallStage(NamedTuple):
    """Instructions that NumPy carries out: it reads the `arguments` and writes the `results`."""

    call: Call
    arguments: list[np.ndarray]
    results: Indices

    def values(self, buffers: Array) -> list[Array]:
        found = []
        for operands in self.arguments:
            values = np.empty((operands.size, len(buffers) * LANES))
            codes.read(operands.ravel(), buffers, values, 0)
            found.append(values.T.reshape(values.shape[1], *operands.shape))
        return found

    def run(self, buffers: Array) -> None:
        found = self.call.function(*self.values(buffers))
        buffers[:, self.results.ravel()] = found.reshape(len(buffers), LANES, -1).mT


class Program:
    """Row 0 of a buffer holds one, the next rows the inputs, and the rest what is computed."""

    def __init__(self, inputs: Traced, outputs: Traced) -> None:
        tape, self.n_inputs = outputs.tape, inputs.size
        rows = tape.needed(outputs, inputs)
        first = 1 + inputs.size
        place = np.zeros(tape.size, np.intp)
        place[inputs.rows.ravel()], place[rows] = np.arange(1, first), first + np.arange(rows.size)
        operands, counts = tape.operands_of(rows)
        self.operands, self.outputs = operands.operands, np.array(outputs.operands).ravel()
        self.operands["row"], self.outputs["row"] = place[operands.rows], place[self.outputs["row"]]
        self.instructions = np.zeros(first + rows.size, INSTRUCTION)
        own = self.instructions[first:]
        own["code"], own["stop"] = tape.instructions["code"][rows], counts.cumsum()
        own["start"] = own["stop"] - counts
        self._ones = np.append(
            CONSTANT_ROW, np.flatnonzero(self.instructions["code"] >= codes.CALL)
        )
        self.stages = self._in_stages(tape.calls)

    def _in_stages(self, calls: Sequence[Call]) -> list[range | _CallStage]:
        """Cut the instructions into runs for the kernel, and calls."""
        code, stages = self.instructions["code"], list[range | _CallStage]()
        is_call = code >= codes.CALL
        # A call is cut off from the one before it unless both are the same step of the recording.
        latest = np.zeros(code.size, np.intp)
        if is_call.any():
            peaks = np.append(self.operands["row"], 0)
            latest = np.maximum.reduceat(peaks, self.instructions["start"])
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
            return _CallStage(call, list(columns), np.arange(first, stop))
        pieces = np.split(operands, np.cumsum([math.prod(shape) for shape in call.shapes[:-1]]))
        *arguments, results = map(np.reshape, pieces, call.shapes)
        return _CallStage(call, arguments, results["row"])

    def new_buffers(self, count: int = 1) -> Array:
        buffers = aligned_empty(count, self.instructions.size, LANES)
        buffers[:, self._ones] = 1.0
        return buffers

    @np.errstate(all="ignore")
    def run(self, buffers: Array) -> None:
        """Fill in buffers that hold the inputs."""
        for stage in self.stages:
            if isinstance(stage, range):
                codes.forward(self.instructions, self.operands, stage.start, stage.stop, buffers)
            else:
                stage.run(buffers)

    @np.errstate(all="ignore")
    def __call__(self, points: Array) -> Array:
        """Return the outputs at each row of `points`, with one column for each point."""
        count, most = len(points), max(_NUMBERS_AT_ONCE // (LANES * self.instructions.size), 1)
        batches = math.ceil(count / LANES)
        buffers = self.new_buffers(min(batches, most))
        values = aligned_empty(self.outputs.size, batches * LANES)
        points = points.take(np.arange(batches * LANES), axis=0, mode="clip")
        lanes = points.reshape(batches, LANES, self.n_inputs).mT
        for first in range(0, batches, most):
            some = buffers[: batches - first]
            some[:, 1 : 1 + self.n_inputs] = lanes[first : first + most]
            self.run(some)
            codes.read(self.outputs, some, values, first * LANES)
        return values[:, :count]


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


def inputs_of(output: Traced, inputs: Traced) -> Indices:
    """Return the positions of the inputs that a tensor depends on."""
    return np.flatnonzero(np.isin(inputs.rows, output.tape.needed(output, inputs[:0])))


def evaluator(inputs: Traced, output: Traced) -> Callable[[Array], Array]:
    """Return the function from rows of inputs to the tensor's value at each."""
    used = inputs_of(output, inputs)
    return partial(_shaped, Program(inputs[used], output), used, output.shape)


def _shaped(program: Program, used: Indices, shape: tuple[int, ...], points: Array) -> Array:
    return program(points[:, used]).T.reshape(len(points), *shape)


def sole_sources(outputs: Traced, inputs: Traced, labels: Indices) -> tuple[Indices, Indices]:
    """Return the least and the greatest label among the inputs that each output depends on.

    An input with a negative label does not count. Where none counts, the greatest is negative.
    """
    tape = outputs.tape
    rows, none = tape.needed(outputs, inputs), np.iinfo(np.intp).min
    operands, counts = tape.operands_of(rows)
    rows, starts = rows[counts > 0], (counts.cumsum() - counts)[counts > 0]
    # The least label is the greatest negated one, so one running maximum serves both.
    bounds = np.full((tape.size, 2), none)
    bounds[inputs.rows] = np.where(labels[:, None] < 0, none, np.outer(labels, [-1, 1]))
    while rows.size and np.any(
        (passed := np.maximum.reduceat(bounds[operands.rows], starts)) != bounds[rows]
    ):
        bounds[rows] = passed
    least, greatest = bounds[outputs.rows].T
    return np.where(greatest < 0, -1, -least), np.maximum(greatest, -1)
