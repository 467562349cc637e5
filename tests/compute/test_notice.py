"""Compiling: kernels that call kernels, and the line that says so."""

import logging

import numpy as np
import pytest

from pymc_binreg.compute import notice
from pymc_binreg.compute.jit import kernel


def new_kernels():
    @kernel
    def inner(x):
        return np.sum(np.zeros(2) + x)

    @kernel
    def outer(x):
        return 3.0 * inner(x)

    return inner, outer


def test_a_kernel_serves_python_after_it_has_served_a_kernel():
    inner, outer = new_kernels()
    assert (outer(1.0), inner(2.0), outer(2.0)) == (6.0, 4.0, 12.0)


@pytest.mark.parametrize("is_quiet", [False, True])
def test_compiling_is_announced_once(is_quiet, monkeypatch, caplog):
    monkeypatch.setattr(notice._Notice, "is_given", False)
    with caplog.at_level(logging.INFO, "pymc"), notice.compiling_quietly(is_quiet):
        for function in new_kernels():
            function(1.0)
    assert caplog.text.count("Compiling") == (not is_quiet)
