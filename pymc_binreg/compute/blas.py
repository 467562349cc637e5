"""Hold BLAS to one thread, and leave it as it was found.

Its own threads lose on small products, and change the rounding. Most builds have one limit for
the whole process, so of several fits at once the last to end restores it.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import NamedTuple

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the libraries are listed)
from threadpoolctl import LibController, ThreadpoolController


class _Library(NamedTuple):
    get_limit: Callable[[], int | None]
    set_limit: Callable[[int], None]
    is_per_thread: bool


_lock = threading.RLock()
_holders: dict[object, int] = {}  # the thread of each open block
_process_limits: list[tuple[_Library, int]] = []


def _setter(library: LibController) -> Callable[[int], None]:
    """Return the private setter if it takes today's limit, and otherwise the public one.

    From threadpoolctl 3.8 the public one makes its caller the owner of OpenBLAS's limit, and then
    ignores every other thread, ours or the user's.
    """
    with suppress(Exception):
        library._real_set_num_threads(int(library.get_num_threads()))
        return library._real_set_num_threads
    return library.set_num_threads


@cache
def _libraries() -> list[_Library]:
    return [
        _Library(
            found.get_num_threads,
            _setter(found),
            found.internal_api == "mkl" or getattr(found, "threading_layer", "") == "openmp",
        )
        for found in ThreadpoolController().select(user_api="blas").lib_controllers
    ]


def _restore(limits: list[tuple[_Library, int]]) -> None:
    while limits:
        library, limit = limits.pop()
        if library.get_limit() == 1:  # otherwise someone has set another since
            library.set_limit(limit)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread inside the block. Blocks may nest, and overlap between threads."""
    holder = object()
    thread_limits: list[tuple[_Library, int]] = []
    try:
        with _lock:
            _holders[holder] = threading.get_ident()
            for library in _libraries():
                if (limit := library.get_limit()) is not None and limit != 1:
                    saved = thread_limits if library.is_per_thread else _process_limits
                    saved.append((library, limit))
                    library.set_limit(1)
        yield
    finally:
        with _lock:
            _holders.pop(holder, None)
            _restore(thread_limits)
            if not _holders:
                _restore(_process_limits)


def _forget_other_threads() -> None:
    """A forked child has only the thread that forked, so the others would never let go."""
    global _lock
    _lock = threading.RLock()
    for holder, thread in list(_holders.items()):
        if thread != threading.get_ident():
            del _holders[holder]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
