"""No wrong or stale kernel is loaded. The cache's own modules are copied into a toy package."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_binreg as br
from pymc_binreg.compute import jit, kernel_cache, notice, sources
from tests.compute.later_numba import CHANGES

SHAPE = """
from typing import NamedTuple
class Shape(NamedTuple):
    def value():
        return {}
"""
FILES = {
    "__init__.py": "",
    "unrelated.py": "",
    "deep/constants.py": "BASE = 100\n",
    "deep/helper.py": "from . import (\n    # (which is relative)\n    constants,\n)\n",
    "one.py": SHAPE.format(1),
    "two.py": SHAPE.format(2),
    "kernels.py": f"""
from numba.extending import overload
from {jit.__name__} import inline, interleave_loops, lean_kernel, use_widest_vectors
import pymc_binreg.deep.helper as helper

BASE = helper.constants.BASE

def value(shape): ...

@overload(value)
def _value(shape):
    found = shape.instance_class.value()
    return lambda shape: found

@inline
def base():
    return BASE

@lean_kernel
def total(shapes):
    use_widest_vectors()
    interleave_loops(2)
    return base() + value(shapes[0])
""",
}
CALL = """
import importlib, pathlib, shutil, sys
exec(sys.argv[3])
from pymc_binreg.kernels import total
shape = importlib.import_module("pymc_binreg." + sys.argv[1]).Shape()
exec(sys.argv[2])
print(total((shape, 1.0)), sum(total.stats.cache_hits.values()))
"""


@pytest.fixture
def toy(tmp_path):
    root = Path(br.__file__).parent
    copies = [Path(module.__file__) for module in (jit, kernel_cache, notice, sources)]
    for name, text in (FILES | {p.relative_to(root): p.read_text() for p in copies}).items():
        (path := tmp_path / root.name / name).parent.mkdir(parents=True, exist_ok=True)
        (path.parent / "__init__.py").touch()
        path.write_text(text)
    return tmp_path / root.name


def call(toy, module="one", meanwhile="", before=""):
    """Return the kernel's value, and whether it came from the cache."""
    done = subprocess.run(
        [sys.executable, "-B", "-c", CALL, module, meanwhile, before],
        cwd=toy.parent,
        env=os.environ | {"NUMBA_CACHE_DIR": "", "PYTHONPATH": str(toy.parent)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    value, hits = map(int, done.stdout.split())
    return value, bool(hits)


@pytest.mark.slow
def test_exactly_the_edits_that_reach_a_kernel_replace_it(toy):
    assert call(toy) == (101, False)
    (toy / "unrelated.py").write_text("EDITED = True\n")
    (toy / "two.py").write_text(SHAPE.format(5))
    assert call(toy) == (101, True)
    (toy / "deep/constants.py").write_text("BASE = 200\n")
    assert call(toy) == (201, False)
    (toy / "one.py").write_text(SHAPE.format(3))
    assert call(toy) == (203, False)
    assert len(list(toy.rglob("*.nb?"))) == 1


@pytest.mark.slow
def test_a_process_that_outlives_an_edit_stores_nothing(toy):
    edit = "pathlib.Path('pymc_binreg/deep/constants.py').write_text('BASE = 200')"
    assert call(toy, meanwhile=edit) == (101, False)
    assert call(toy) == (201, False)


@pytest.mark.slow
def test_crossed_damaged_and_forgotten_files(toy):
    assert call(toy, "one") == (101, False)
    (forgotten := toy / "__pycache__" / "renamed.nbc").touch()
    os.utime(forgotten, (0, 0))
    assert call(toy, "two") == (102, False)
    (first,), (second,) = ([path] for path in toy.rglob("*.nb?"))
    content = first.read_bytes()
    first.write_bytes(content[:-10])
    second.write_bytes(content)
    assert [call(toy, "one"), call(toy, "two")] == [(101, False), (102, False)]


@pytest.mark.slow
def test_a_folder_that_is_lost_after_the_import(toy):
    assert call(toy) == (101, False)
    block = "shutil.rmtree(folder := 'pymc_binreg/__pycache__'); open(folder, 'w').close()"
    assert call(toy, meanwhile=block) == (101, False)


@pytest.mark.slowest
@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_numba_gives_the_right_kernel_and_never_a_stale_one(toy, change):
    before, is_tuned, is_cached = CHANGES[change]
    check = f"assert ('_nrt' in total.targetoptions) is {is_tuned}"
    assert call(toy, meanwhile=check, before=before) == (101, False)
    assert call(toy, before=before) == (101, is_cached)
    (toy / "deep/constants.py").write_text("BASE = 200\n")
    assert call(toy, before=before) == (201, False)
