"""The examples in the README and the manual run as they are pasted."""

import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_binreg as br
from pymc_binreg.fitting import arguments

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: "\n".join(blocks)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
} | {"example.py": (ROOT / "docs" / "example.py").read_text(encoding="utf-8")}


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.nuts] * (page == "how-to.md")) for page in PAGES]
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The pages have no seeds, and a check must not depend on luck.
    monkeypatch.setattr(arguments, "generator", lambda _: np.random.default_rng(0))
    exec(compile(PAGES[page], page, "exec"), {"__name__": "__main__"})
    plt.close("all")


def test_every_public_name_is_documented():
    listing = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")
    for name in br.__all__:
        if callable(item := getattr(br, name)):
            assert f"pymc_binreg.{name}\n" in listing
            assert inspect.getdoc(item)
            if inspect.isfunction(item):
                documented = re.findall(
                    r"^ *(?:\*\*)?([\w, ]+?)(?: : |$)", item.__doc__, re.MULTILINE
                )
                names = {name for heading in documented for name in heading.split(", ")}
                assert names >= set(inspect.signature(item).parameters), name
