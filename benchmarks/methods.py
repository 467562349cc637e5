"""Every method on one model."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_binreg as br
from benchmarks.common import (
    SILENT,
    hand_written,
    header,
    median_time,
    row,
    smallest_ess,
    standardised,
    timed,
)

MCMCPROBIT = """
suppressMessages(library(MCMCpack))
data <- read.csv("{path}", header = FALSE)
precision <- diag(c(1 / 400, rep(1 / 25, ncol(data) - 1)))
run <- function() MCMCprobit(V1 ~ ., data, burnin = 0, mcmc = {sweeps}, B0 = precision)
cat(median(replicate({repeats}, system.time(run())[["elapsed"]])))
"""


def _in_pymc(Step, draws=1000, *, model):
    step = None if Step is None else Step(model=model)
    return pm.sample(
        draws, step=step, model=model, chains=4, cores=2, nuts_sampler="pymc", **SILENT
    )


def every_method(settings):
    """A repeat call with default arguments on Pima (logit, Cauchy), beside PyMC's NUTS."""
    model = hand_written(("pima", "logit", "cauchy"), br.datasets.load("pima"))
    methods = {"pm.sample with NUTS": partial(_in_pymc, None)}
    methods |= {
        name: getattr(br, name) for name in br.__all__ if name.startswith(("fit_", "sample"))
    }
    methods["fit_ep(correct_marginals=True)"] = partial(br.fit_ep, correct_marginals=True)
    steps = [br.EPCalibratedRWMH, br.EPCalibratedHMC, br.EPCalibratedNUTS, br.PolyaGammaGibbs]
    methods |= {Step.__name__: partial(_in_pymc, Step) for Step in steps}
    header("method", "seconds", "smallest bulk ESS", "ESS a second over NUTS")
    baseline = None
    for name, method in methods.items():
        method(20, model=model)
        runs = [
            timed(method, settings.size(1000, 20), model=model) for _ in range(settings.repeats)
        ]
        seconds, ess = np.median([(t, smallest_ess(result)) for result, t in runs], axis=0).tolist()
        baseline = baseline or ess / seconds
        row(name, seconds, ess, ess / seconds / baseline)


def probit_gibbs(settings):
    """Sweeps a second on German (Gaussian prior), on one core. Ours is the whole call."""
    if shutil.which("Rscript") is None or (data := settings.load("german")) is None:
        print("(needs R with MCMCpack, and german.csv)")
        return
    model, sweeps = (
        hand_written(("german", "probit", "gaussian"), data),
        settings.size(20_000, 2000),
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "german.csv")
        np.savetxt(path, np.column_stack([data[1], standardised(data[0])]), delimiter=",")
        script = MCMCPROBIT.format(path=path.as_posix(), sweeps=sweeps, repeats=settings.repeats)
        theirs = sweeps / float(subprocess.check_output(["Rscript", "-"], input=script, text=True))
    header("chains", "sample_gibbs", "MCMCprobit", "ratio")
    for chains in (4, 1):
        run = partial(
            br.sample_gibbs, sweeps // chains, chains=chains, tune=0, model=model, cores=1, **SILENT
        )
        ours = sweeps / median_time(run, settings.repeats)
        row(chains, ours, theirs, ours / theirs)


PARTS = [every_method, probit_gibbs]
