"""The examples in the README and the manual run as they are pasted."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_binreg as br

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: "\n".join(blocks)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
} | {"example.py": (ROOT / "docs" / "example.py").read_text(encoding="utf-8")}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_examples(page, tmp_path):
    strict = "import warnings, pymc_binreg as br\n"
    strict += "warnings.simplefilter('error', br.ApproximationWarning)\n"
    (tmp_path / "page.py").write_text(strict + PAGES[page], encoding="utf-8")
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_every_public_name_is_documented():
    listing = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")
    for name in br.__all__:
        if callable(item := getattr(br, name)):
            assert f"pymc_binreg.{name}\n" in listing
            assert inspect.getdoc(item)
            if inspect.isfunction(item):
                assert all(
                    parameter in item.__doc__ for parameter in inspect.signature(item).parameters
                )
