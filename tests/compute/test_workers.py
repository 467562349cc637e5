"""Sharing work among threads."""

import threading

import pytest

from pymc_binreg.compute import workers


@pytest.mark.parametrize("cores", [2, 3])
def test_every_core_works_at_once_and_the_order_is_kept(cores):
    together, threads = threading.Barrier(cores, timeout=30), set()

    def square(item):
        together.wait()
        threads.add(threading.get_ident())
        return sum(workers.share(lambda _: item, range(item)))

    with workers.running(cores):
        for _ in range(2):
            assert workers.share(square, range(3 * cores)) == [k**2 for k in range(3 * cores)]
    assert len(threads) == cores


@pytest.mark.parametrize("in_the_caller", [True, False])
def test_an_error_in_any_thread_reaches_the_caller(in_the_caller):
    together, caller = threading.Barrier(2, timeout=30), threading.get_ident()

    def fail_in_one(_):
        together.wait()
        if (threading.get_ident() == caller) == in_the_caller:
            raise ZeroDivisionError

    with workers.running(2), pytest.raises(ZeroDivisionError):
        workers.share(fail_in_one, range(2))
