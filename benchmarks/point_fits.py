"""A default call beside the maximum-likelihood fits of lme4 and glmmTMB, which need R."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

import pymc_binreg as br
from benchmarks.common import SILENT, header, median_time, row
from benchmarks.multilevel import designs
from benchmarks.multilevel_models import multilevel_model

SCRIPT = """
data <- read.csv("{path}")
for (fit in c(lme4::glmer, glmmTMB::glmmTMB)) {{
    run <- function() fit(cbind(won, lost) ~ 0 + {terms}, data, family = binomial)
    cat(min(replicate(2, system.time(suppressWarnings(run()))[["elapsed"]])), "")
}}
"""


def _in_r(design):
    table = pd.DataFrame(design.common).add_prefix("x")
    terms = list(table)
    for name, (level, varying) in design.factors.items():
        slopes = {f"{name}{j}": column for j, column in enumerate(varying.T[1:])}
        table = table.assign(**{name: level}, **slopes)
        terms.append(f"({' + '.join(['1', *slopes])} | {name})")
    table = table.assign(won=design.successes, lost=design.trials - design.successes)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder, "data.csv"))
        script = SCRIPT.format(path=path.as_posix(), terms=" + ".join(terms))
        return map(
            float, subprocess.check_output(["Rscript", "-"], input=script, text=True).split()
        )


def seconds(settings):
    """Seconds for a repeat call."""
    check = ["Rscript", "-e", "library(lme4); library(glmmTMB)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        print("(needs R with lme4 and glmmTMB)")
        return
    header("model", "br.sample", "glmer", "glmmTMB")
    for name, design in designs(settings):
        ours = partial(br.sample, model=multilevel_model(design), **SILENT)
        row(name, median_time(ours, settings.repeats), *_in_r(design))


PARTS = [seconds]
