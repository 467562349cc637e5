"""Threads, progress and interruption.

Kernels release the GIL and BLAS is held to one thread, so plain threads use every core and
stay safe in forked chains. Work is always cut up in the same way, and only then shared out,
so a result does not depend on the number of cores.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from pymc_binreg.compute.blas import single_threaded_blas

Item = TypeVar("Item")
Result = TypeVar("Result")
Display = Callable[[str, float, float | None], None]


@dataclass
class _Run:
    pool: ThreadPoolExecutor | None
    cores: int
    display: Display | None
    cancelled: threading.Event = field(default_factory=threading.Event)
    stage: str = ""
    done: float = 0.0
    total: float | None = None


class _ThreadState(threading.local):
    run: _Run | None = None
    is_worker = False


_thread = _ThreadState()


def default_cores() -> int:
    """Return the number of cores that this process may use, up to four as in PyMC."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, 4)


@contextmanager
def running(cores: int, display: Display | None = None) -> Iterator[None]:
    """Give `share` this many threads, and `advance` somewhere to report."""
    outer = _thread.run
    run = _Run(ThreadPoolExecutor(cores - 1) if cores > 1 else None, cores, display)
    # Tiny weights are meant to round to zero, whatever the user has asked of NumPy.
    with single_threaded_blas(), np.errstate(under="ignore"):
        try:
            _thread.run = run
            yield
        finally:
            run.cancelled.set()
            _thread.run = outer
            if run.pool is not None:
                run.pool.shutdown(cancel_futures=True)


@contextmanager
def alone(is_wanted: bool) -> Iterator[None]:
    """Keep `share` in this thread, for kernels so short that threads would wait on the GIL."""
    run = _thread.run
    pool = None if run is None else run.pool
    try:
        if run is not None and is_wanted:
            run.pool = None
        yield
    finally:
        if run is not None:
            run.pool = pool


def share(
    function: Callable[[Item], Result], items: Iterable[Item], is_brief: bool = False
) -> list[Result]:
    """Map over the run's threads, keeping the order.

    Inside a worker this is a plain loop, and so it is for work too brief to repay the threads.
    """
    run, work = _thread.run, list(items)
    if run is None or run.pool is None or _thread.is_worker or len(work) < 2 or is_brief:
        return [function(item) for item in work]

    waiting, results = deque(enumerate(work)), {}

    @single_threaded_blas()  # some builds have a limit for each thread
    def take_turns() -> None:
        try:
            _thread.run, _thread.is_worker = run, True
            while True:
                try:
                    position, item = waiting.popleft()
                except IndexError:
                    return
                results[position] = function(item)
        finally:
            waiting.clear()  # after an error, so that the other threads stop too
            _thread.is_worker = False

    # The caller works too. If it only waited, its core would look busy as the last thread
    # started, and two threads would often share another core for milliseconds.
    futures = [run.pool.submit(take_turns) for _ in range(min(run.cores, len(work)) - 1)]
    take_turns()
    for future in futures:
        # An untimed wait cannot be interrupted on every platform.
        while not wait([future], timeout=0.1).done:
            pass
        future.result()
    return [results[position] for position in range(len(work))]


def share_seeded(
    function: Callable[[Item, np.random.Generator], Result],
    items: Sequence[Item],
    rng: np.random.Generator,
    is_brief: bool = False,
) -> list[Result]:
    """Do as `share`, and give each item a random stream of its own."""
    tasks = zip(items, rng.spawn(len(items)), strict=True)
    return share(lambda task: function(*task), tasks, is_brief)


def begin(stage: str, total: float | None = None) -> None:
    """Name the work that starts now, with its size if that is known."""
    run = _thread.run
    if run is not None and not _thread.is_worker:
        run.stage, run.done, run.total = stage, 0.0, total


def advance(amount: float = 0.0) -> None:
    """Report progress. Long loops call this often, since a cancelled worker stops here."""
    run = _thread.run
    if run is None:
        return
    if run.cancelled.is_set():
        raise CancelledError
    run.done += amount
    if run.display is not None:
        run.display(run.stage, run.done, run.total)
