"""Today's code beside the first release, each in new processes."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.common import header, row

RELEASE, TODAY = "8a42de3", Path(__file__).parents[1]
FIRST_CALL = """
import time, pymc as pm
started = time.perf_counter()
import pymc_binreg as br
X, y = br.datasets.load("{data}")
with br.build_model(X, y, link="{link}", prior="{prior}"):
    {call}
print(time.perf_counter() - started)
"""
SAMPLE = "br.sample(progressbar=False, random_seed=0)"
PATHS = {
    "Pima, logit, Gaussian: importance sampling": ("pima", "logit", "gaussian", SAMPLE),
    "Pima, probit, Cauchy: the same": ("pima", "probit", "cauchy", SAMPLE),
    "Sonar, logit, Gaussian: HMC": ("sonar", "logit", "gaussian", SAMPLE),
    "Sonar, probit, Cauchy: the same": ("sonar", "probit", "cauchy", SAMPLE),
    "DNA, logit, Gaussian: tempered evidence": ("dna", "logit", "gaussian", SAMPLE),
    "Pima, `fit_ep`": ("pima", "logit", "gaussian", "br.fit_ep(progressbar=False)"),
    "Pima, making `EPCalibratedRWMH`": ("pima", "logit", "gaussian", "br.EPCalibratedRWMH()"),
}
SELECTION = """
import time, numpy as np, pandas as pd, pymc_binreg as br
X, y = (table := pd.read_csv("{path}")).drop(columns="y"), table["y"]
def select(X, **options):
    model = br.build_model(X, y, link="{link}", prior="gaussian")
    return br.select_variables(model=model, method="smc", progressbar=False, **options)
select(X.iloc[:, :3])
started = time.perf_counter()
errors = select(X, random_seed={seed}, max_active={most})["selection"]["inclusion_mcse"].values
print(time.perf_counter() - started, np.sqrt(np.mean(np.sort(errors)[-5:] ** 2)))
"""


@contextmanager
def _both_versions():
    """Yield their folders, or none if this clone lacks the history."""
    command = ["git", "-C", str(TODAY), "archive", RELEASE, "pymc_binreg"]
    if (found := subprocess.run(command, capture_output=True)).returncode:
        print(f"(needs commit {RELEASE})")
        yield []
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(found.stdout)) as archive:
            archive.extractall(folder, filter="data")
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        yield [folder, TODAY]


def _run(folder, script, **environment):
    output = subprocess.check_output(
        [sys.executable, "-c", script],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)} | environment,
        stderr=subprocess.DEVNULL,
    )
    return [float(word) for word in output.splitlines()[-1].split()]


def _cold(folder, script):
    with tempfile.TemporaryDirectory() as cache:
        return _run(folder, script, NUMBA_CACHE_DIR=cache)[0]


def first_call(settings):
    """Seconds from `import pymc_binreg` to the first result, with no kernel cached."""
    header("path", "released", "today", "share")
    with _both_versions() as folders:
        for name in settings.some(list(PATHS) if folders else []):
            fields = dict(zip(("data", "link", "prior", "call"), PATHS[name], strict=True))
            script = FIRST_CALL.format(**fields)
            runs = [[_cold(folder, script) for folder in folders] for _ in range(settings.repeats)]
            old, new = np.median(runs, axis=0).tolist()
            row(name, old, new, new / old)


def selection(settings):
    """`select_variables`: seconds, and the root mean square of the five largest claimed errors."""
    header("data", "released", "its error", "today", "its error", "speed-up at one error")
    with _both_versions() as folders, tempfile.TemporaryDirectory() as scratch:
        cases = [("musk95", "probit", None), ("ovarian", "logit", 10)]
        for name, link, most in settings.some(cases if folders else []):
            if (data := settings.load(name)) is None:
                continue
            data[0].assign(y=data[1]).to_csv(path := Path(scratch, "data.csv"), index=False)
            fields = {"path": path.as_posix(), "link": link, "most": most}
            runs = [
                [_run(folder, SELECTION.format(seed=seed, **fields)) for folder in folders]
                for seed in range(settings.repeats)
            ]
            old, new = np.mean(runs, axis=0).tolist()
            row(name, *old, *new, old[0] * old[1] ** 2 / (new[0] * new[1] ** 2))


PARTS = [first_call, selection]
