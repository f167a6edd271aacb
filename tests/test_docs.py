"""The code in the README, the docs and the tutorials runs."""

import doctest
import inspect
import re
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import pp_linopf as lo

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore:.*failed and are NaN")
def test_page(page, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text = page.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {"__name__": "__docs__"})
    for target in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_tutorial(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=";" if sys.platform == "win32" else ":")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code"), "store it with its output"
    nbclient.NotebookClient(notebook, timeout=180, resources={"metadata": {"path": str(tmp_path)}}).execute()


def test_reference_has_every_public_name_with_its_positional_arguments():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in (*lo.__all__, *lo.plotting.__all__, *lo.networks.__all__):
        assert re.search(rf"`{name}[`(]", text), name
    for name, shown in re.findall(r"`(\w+)(\(.*?\))`", text):
        if name in lo.__all__:
            parameters = inspect.signature(getattr(lo, name)).parameters.values()
            positional = [p.replace(annotation=p.empty) for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
            assert str(inspect.Signature(positional)).replace("'", '"') == shown, name


@pytest.mark.parametrize("name", [name for name in lo.__all__ if ">>>" in (getattr(lo, name).__doc__ or "")])
def test_example_in_the_help(name):
    example = doctest.DocTestParser().get_doctest(getattr(lo, name).__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
