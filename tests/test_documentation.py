"""The manual's examples and the tutorials run."""

import re
import shlex
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from vip_construct.cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: page.read_text() for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if "```python" in text])
def test_python_examples(name, betapic, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("VIP_CONSTRUCT_CACHE")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES[name], re.S)), names)
    assert {"frame", "maps", "table"} & set(names)


def test_shell_examples_parse():
    commands = re.findall(r"^vip-construct (.*)", "\n".join(PAGES.values()), re.M)
    assert (
        len({build_parser().parse_args(shlex.split(c, comments=True)).command for c in commands})
        >= 6
    )


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_tutorial(path, betapic, kapand, tmp_path, monkeypatch):
    monkeypatch.delenv("VIP_CONSTRUCT_CACHE")
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
