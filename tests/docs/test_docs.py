"""Every python block of a page runs, in order, in one namespace in an empty folder."""

import re
import textwrap

import pytest

from hyperspec.steps import registry
from tests.conftest import ROOT

BLOCK = re.compile(r"^( *)```python *\n(.*?)^\1``` *$", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A page's own steps must not reach other tests.
    monkeypatch.setattr(registry, "_steps", registry.all_steps())
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(2))  # so that a traceback gives the page's line
        exec(compile(padding + textwrap.dedent(block[2]), page, "exec"), namespace)
