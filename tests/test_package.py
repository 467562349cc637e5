import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_binreg as br

PACKAGE = Path(br.__file__).parent
# Imports may point only to the same layer or to an earlier one.
LAYERS = [
    {"core", "_version", "datasets"},
    {"approximation"},
    {"sampling"},
    {"selection"},
    {"bridge"},
    {"fitting", "steps", "workflow", "distributed", "__init__"},
]
FRONT_ENDS = {"pymc", "pytensor", "arviz", "arviz_stats", "xarray", "bambi"}


def layer_of(name):
    return next(rank for rank, layer in enumerate(LAYERS) if name in layer)


def test_imports_respect_the_layers():
    for path in PACKAGE.rglob("*.py"):
        rank = layer_of(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                    top, *rest = (prefix + alias.name).split(".")
                    assert top != "pymc_binreg" or layer_of(rest[0]) <= rank, (path, rest)
                    assert top not in FRONT_ENDS or rank >= layer_of("bridge"), (path, top)


def run_python(code, folder, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


COUNT_COMPILATIONS = """
import pymc
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    import pymc_binreg as br
    print(len(compiled.buffer))
    model = br.build_model(*br.datasets.load("pima"))
    print(round(br.log_evidence(br.fit_ep(model=model)).value, 1), len(compiled.buffer))
"""


@pytest.mark.slow
def test_importing_compiles_nothing_and_kernels_are_cached(tmp_path):
    folder = PACKAGE.parent
    at_import, evidence, cold = run_python(
        COUNT_COMPILATIONS, folder, NUMBA_CACHE_DIR=str(tmp_path)
    )
    assert (at_import, evidence) == ("0", "-256.4")
    assert int(cold) > 0
    assert run_python(COUNT_COMPILATIONS, folder, NUMBA_CACHE_DIR=str(tmp_path)) == [
        "0",
        "-256.4",
        "0",
    ]


@pytest.mark.slow
def test_it_works_where_no_cache_can_be_written(tmp_path):
    # A file where each folder should be stops even root from writing.
    copy = shutil.copytree(
        PACKAGE, tmp_path / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [copy, *(path for path in copy.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    blocked = str(copy / "__pycache__" / "cache")
    code = f"import pymc, os; os.environ['XDG_CACHE_HOME'] = {blocked!r}\n{COUNT_COMPILATIONS}"
    assert run_python(code, tmp_path, NUMBA_CACHE_DIR="")[1] == "-256.4"
    assert not list(tmp_path.rglob("*.nb?"))


@pytest.mark.parametrize(
    ("name", "shape", "successes"),
    [
        ("pima", (532, 7), 177),
        ("breast", (683, 9), 239),
        ("plasma", (32, 2), 6),
        ("sonar", (208, 60), 111),
        ("musk", (476, 166), 207),
        ("musk95", (476, 94), 207),
        ("dna", (400, 180), 216),
    ],
)
def test_datasets(name, shape, successes):
    X, y = br.datasets.load(name)
    assert (X.shape, y.sum()) == (shape, successes)
    assert "R package" in X.attrs["credit"]


def test_an_unknown_dataset_lists_the_known_ones():
    with pytest.raises(ValueError, match="pima, plasma"):
        br.datasets.load("german")
