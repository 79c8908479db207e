"""The Python of the README, of each page and of each notebook, in a process of its own."""

import os
import re
from pathlib import Path
from unittest import mock

import pytest

from tests import fresh

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def code_of(page):
    """The page's Python blocks, each on the lines where it stands."""
    text, code = page.read_text(), ""
    for block in BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n")) + block[1]
    return code


def case(page):
    slow = page.name in ("derivatives.md", "learning.md", "peers.md")
    return pytest.param(page, id=page.name, marks=[pytest.mark.long] * slow)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if code_of(page)])
def test_the_code_of_a_page_runs(page, tmp_path):
    script = tmp_path / f"{page.name}.py"
    script.write_text(code_of(page))
    devices = 4 if "make_mesh" in code_of(page) else 1
    fresh.python(tmp_path, script, **fresh.QUICKLY, JAX_NUM_CPU_DEVICES=str(devices))


def test_the_quickstart_is_the_example_of_the_readme():
    words = lambda code: code[code.index("payoff") :].split()
    quickstart = (ROOT / "examples" / "quickstart.py").read_text()
    assert words(quickstart) == words(code_of(ROOT / "README.md"))


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", BLOCK.sub("", page.read_text())):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.long
def test_a_notebook_runs_and_draws(path):
    import nbclient
    import nbformat

    notebook, env = nbformat.read(path, as_version=4), fresh.environment() | fresh.QUICKLY
    del env["MPLBACKEND"]
    with mock.patch.dict(os.environ, env, clear=True):
        nbclient.NotebookClient(notebook, resources={"metadata": {"path": path.parent}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
