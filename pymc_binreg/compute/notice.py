"""The logged line that explains a slow first call."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


class _Notice:
    is_given, silences = False, 0


@contextmanager
def compiling_quietly(is_wanted: bool) -> Iterator[None]:
    """Compile without saying so."""
    _Notice.silences += is_wanted
    try:
        yield
    finally:
        _Notice.silences -= is_wanted


def announce() -> None:
    """Say, once in a process, that a kernel is about to be compiled."""
    if not (_Notice.is_given or _Notice.silences):
        _Notice.is_given = True
        logging.getLogger("pymc").info(
            "Compiling pymc_binreg's kernels for this machine. Later runs will find them cached."
        )
