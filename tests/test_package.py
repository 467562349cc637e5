import ast
import shutil
from pathlib import Path

import pytest

import pymc_binreg as br
from tests.support import run_python

PACKAGE = Path(br.__file__).parent
TESTS = Path(__file__).parent
# Imports may point only to the same layer or to an earlier one. The longest name that fits counts.
LAYERS = [
    {"compute", "_version", "datasets"},
    {"core"},
    {"approximation"},
    {"sampling.target", "sampling.history", "sampling.weights", "sampling.schedule"},
    {"sampling.targets"},
    {"sampling.diagnostics"},
    {"sampling.indicators"},
    {"sampling.moves"},
    {"sampling.evidence"},
    {"sampling"},  # the driver, and the paper's samplers
    {"sampling.routes"},
    {"selection"},
    {"symbolic", "tables"},
    {"_compat", "_pickled", "_old_paths"},
    {"reading"},
    {"results"},
    {"building"},
    {"fitting"},
    {"steps", "workflow", "distributed"},
    {"__init__"},
]
RANKS = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
FRONT_ENDS = {"pymc", "pytensor", "arviz", "arviz_stats", "xarray", "bambi"}
# It knows nothing of regression, so of `core` it has only the matrices.
OPEN_TO_SYMBOLIC = ("symbolic.", "compute.", "core.design.", "core.product_design.")


def rank_of(name):
    parts = name.split(".")
    return RANKS.get(".".join(parts[:2]), RANKS[parts[0]])


def imports_under(folder):
    """Each module's dotted name within the folder, with each full name that it imports."""
    for path in folder.rglob("*.py"):
        module = ".".join(path.relative_to(folder).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{module} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((module, prefix + alias.name) for alias in node.names)


def may_import(module, imported):
    top, _, inner = imported.partition(".")
    is_symbolic = module.startswith("symbolic.")
    if top in FRONT_ENDS:
        if is_symbolic:  # it must know where a graph turns random, in PyMC's way too
            return top == "pytensor" or imported.endswith(".SymbolicRandomVariable")
        return rank_of(module) > RANKS["symbolic"]
    if top != "pymc_binreg":
        return True
    if is_symbolic:
        return f"{inner}.".startswith(OPEN_TO_SYMBOLIC)
    return rank_of(inner or "__init__") <= rank_of(module)


def test_imports_respect_the_layers():
    assert [pair for pair in imports_under(PACKAGE) if not may_import(*pair)] == []


@pytest.mark.parametrize(
    ("module", "imported"),
    [
        ("compute.jit", "pymc_binreg.core.factor.Factor"),
        ("sampling.moves.gibbs", "pymc_binreg.sampling.evidence.bridge"),
        ("sampling.driver", "pymc_binreg.sampling.routes"),
        ("selection.smc", "pytensor.tensor"),
        ("symbolic.graph", "pymc"),
        ("symbolic.graph", "pymc_binreg.core.regression.Regression"),
        ("results.fitted", "pymc_binreg.building.model"),
    ],
)
def test_an_import_against_the_layers_is_seen(module, imported):
    assert not may_import(module, imported)


def test_no_test_module_is_imported():
    pairs = [pair for pair in imports_under(TESTS) if pair[1].startswith("tests.")]
    assert [pair for pair in pairs if ".test_" in pair[1]] == []


def test_every_folder_of_tests_mirrors_one_of_the_package():
    folders = {path.parent.relative_to(TESTS) for path in TESTS.rglob("test_*.py")}
    assert [folder for folder in folders if not (PACKAGE / folder).is_dir()] == []


COUNT_COMPILATIONS = """
import pymc
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    import pymc_binreg as br
    print(len(compiled.buffer))
    model = br.build_model(*br.datasets.load("pima"))
    print(round(br.log_evidence(br.fit_ep(model=model)).value, 1), len(compiled.buffer))
"""


@pytest.mark.slowest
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


@pytest.mark.slowest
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
