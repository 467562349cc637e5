"""The examples in the README and the manual run as they are pasted."""

import ast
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
@pytest.mark.slow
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


def wording_of_a_warning(node):
    """What is passed to `warn` or to `Doubt`, or is first given the name `finding`."""
    match node:
        case (
            ast.Call(ast.Name("warn"), [text, *_])
            | ast.Call(ast.Name("Doubt"), [_, text, *_])
            | ast.Assign([ast.Name("finding")], text)
        ):
            return text
    return None


def test_every_warning_can_be_looked_up():
    """Four words in a row of each message, or all that it has before its first value."""
    page, count = " ".join((ROOT / "docs" / "warnings.md").read_text(encoding="utf-8").split()), 0
    for path in (ROOT / "pymc_binreg").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if text := wording_of_a_warning(node):
                parts = getattr(text, "values", [text])
                pieces = [part.value.split() for part in parts if isinstance(part, ast.Constant)]
                phrases = [
                    " ".join(words[k : k + 4]).strip(".,:")
                    for words in pieces
                    for k in range(max(len(words) - 3, len(words) > 1))
                ]
                count += bool(phrases)
                assert not phrases or any(len(p) > 11 and p in page for p in phrases), phrases
    assert count > 30
