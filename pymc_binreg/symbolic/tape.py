"""Record what is computed from a few inputs, to replay it on many of their values at once."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_binreg.compute.jit import Indices


@dataclass(frozen=True, eq=False)
class Traced:
    """A tensor that is `function(*inputs)`, where traced inputs and the result have a batch axis.

    `example` is its value in a batch of one. `node` is the PyTensor operation, if one made it.
    """

    example: np.ndarray
    function: Callable[..., np.ndarray] | None = None
    inputs: Sequence[Any] = ()
    node: Any = None

    @classmethod
    def of(cls, function: Callable[..., np.ndarray], *inputs: Any, node: Any = None) -> "Traced":
        """Record a step. Inputs that are not traced are passed as they are."""
        with np.errstate(all="ignore"):
            example = function(*(x.example if isinstance(x, Traced) else x for x in inputs))
        return cls(example, function, inputs, node)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.example.shape[1:]

    @property
    def size(self) -> int:
        return self.example.size

    def positions(self) -> Indices:
        return np.arange(self.size).reshape(self.shape)

    @cached_property
    def _replay(self) -> "Replay":
        source = self
        while source.function is not None:
            source = next(x for x in source.inputs if isinstance(x, Traced))
        return Replay([source], [self])

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return its value at each row of the one input that it was recorded from."""
        return self._replay(points)[0]

    def gather(self, index: Indices) -> "Traced":
        """Return the elements at these flat positions, in the shape of `index`."""
        return Traced.of(gatherer(index, self.size), self)


def gatherer(index: Indices, size: int) -> Callable[..., np.ndarray]:
    """Return the function that picks these flat positions from its first batched argument."""
    is_whole = index.size == size and np.array_equal(index.ravel(), np.arange(size))

    def gather(x: np.ndarray, *_: Any) -> np.ndarray:
        if is_whole:
            return x.reshape(len(x), *index.shape)
        return x.reshape(len(x), size).take(index, axis=1)

    gather.only_gathers = True  # type: ignore[attr-defined]
    return gather


def reciprocal(x: np.ndarray) -> np.ndarray:
    return 1.0 / x


def log_is_positive(x: np.ndarray) -> np.ndarray:
    return np.where(x > 0.0, 0.0, -np.inf)


def side_by_side(*blocks: np.ndarray) -> np.ndarray:
    """Return a one and then all the blocks' elements, for each member of the batch."""
    ones = np.ones((len(blocks[0]), 1))
    return np.concatenate([ones, *(block.reshape(len(block), -1) for block in blocks)], axis=1)


def in_order(inputs: Iterable[Traced], outputs: Sequence[Traced]) -> Iterator[Traced]:
    """Yield the steps from some tensors to others, each after those that it needs."""
    done, stack = set(inputs), list(outputs)
    while stack:
        if (item := stack[-1]) in done:
            stack.pop()
        elif missing := [x for x in item.inputs if isinstance(x, Traced) and x not in done]:
            stack += missing
        else:
            done.add(item)
            yield item


class Replay:
    """Computes some traced tensors from batches of the ones that they were recorded from."""

    def __init__(self, inputs: Sequence[Traced], outputs: Sequence[Traced]) -> None:
        slots = {id(item): slot for slot, item in enumerate(inputs)}
        self._steps: list[tuple[Any, list[Any], list[tuple[int, int]]]] = []
        for item in in_order(inputs, outputs):
            links = [(k, slots[id(x)]) for k, x in enumerate(item.inputs) if isinstance(x, Traced)]
            fixed = [None if isinstance(x, Traced) else x for x in item.inputs]
            self._steps.append((item.function, fixed, links))
            slots[id(item)] = len(slots)
        self._outputs = [slots[id(item)] for item in outputs]

    def __call__(self, *batches: np.ndarray) -> list[np.ndarray]:
        values = list(batches)
        with np.errstate(all="ignore"):
            for function, fixed, links in self._steps:
                arguments = fixed.copy()
                for position, slot in links:
                    arguments[position] = values[slot]
                values.append(function(*arguments))
        return [values[slot] for slot in self._outputs]
