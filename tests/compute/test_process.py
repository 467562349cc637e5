"""A fit leaves the process as it found it. Each check needs an interpreter of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_binreg as br

BLAS = """
import threading
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from pymc_binreg.compute import workers

def limits():
    return {i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"}

def limited():
    with threadpool_limits(1):
        return limits()

def fit(entered, leave):
    with workers.running(2):
        entered.set()
        assert leave.wait(30)
        return limits()

def overlapping_fits(pool):
    events = [(threading.Event(), threading.Event()) for _ in range(2)]
    fits = []
    for entered, leave in events:
        fits.append(pool.submit(fit, entered, leave))
        assert entered.wait(30)
    for (_, leave), future in zip(events, fits):  # the first to begin is the first to end
        leave.set()
        assert future.result() == {1}

def interrupt(_):
    raise KeyboardInterrupt

with ThreadPoolExecutor(2) as pool:
    with threadpool_limits(3):
        found = limits()
        overlapping_fits(pool)
        assert limits() == found
    found = limits()
    try:
        with workers.running(2):
            workers.share(interrupt, range(4))
    except KeyboardInterrupt:
        pass
    assert limits() == found
    assert pool.submit(limited).result() == {1}
    with workers.running(1):
        threadpool_limits(3)  # set for good, by someone else, during a fit
        found = limits()
    assert limits() == found
assert threading.active_count() == 1
"""

THE_REST = """
import logging, os, random, sys, threading, warnings
import numpy as np, pymc as pm, pymc_binreg as br
from tests.support import logit_model, simulate

def state():
    loggers = [logging.getLogger(name) for name in (None, "pymc")]
    return {
        "random": (random.getstate(), repr(np.random.get_state())),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "errors": np.geterr(),
        "logging": [(logger.level, list(logger.handlers)) for logger in loggers],
        "threads": threading.enumerate(),
        "environment": dict(os.environ),
        "streams": (sys.stdout, sys.stderr),
    }

model = logit_model(*simulate(60, 2))
np.seterr(all="raise")
before = state()
for function in (br.sample, br.sample_importance, br.sample_gibbs, br.select_variables):
    function(400, model=model, cores=2, quiet=True, random_seed=1)
    changed = {name: value for name, value in state().items() if value != before[name]}
    assert not changed, (function, changed)
"""


def run(code):
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(br.__file__).parents[1],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_blas_limits_survive_overlapping_and_interrupted_fits():
    run(BLAS)


@pytest.mark.slow
def test_nothing_else_changes():
    run(THE_REST)
