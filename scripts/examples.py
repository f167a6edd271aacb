"""Run the examples of the manual, and store what they print and draw.

python scripts/dev.py examples [PAGE_OR_NOTEBOOK ...]

The Python blocks of a page run in order, in one namespace and in an empty folder. A `text` block right after one holds
what it prints. A picture `images/NAME.png` on the page `NAME.md` is the first figure that the page draws.
"""

import io
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import matplotlib
import nbclient
import nbformat
import pandas as pd

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
TUTORIALS = ROOT / "tutorials"
_BUILT = {DOCS / "_build", DOCS / "tutorials"}  # Sphinx writes these.
PAGES = [
    ROOT / "README.md",
    TUTORIALS / "index.md",
    *sorted(page for page in DOCS.rglob("*.md") if _BUILT.isdisjoint(page.parents)),
]
NOTEBOOKS = sorted(TUTORIALS.glob("*.ipynb"))

_EXAMPLE = re.compile(r"(```python\n(?P<code>.*?)```\n)(?P<output>\n```text\n.*?```\n)?", re.DOTALL)
_WARNING = re.compile(r"^.*:\d+: (?P<message>\w*Warning: .*\n)(  .*\n)?", re.MULTILINE)


@contextmanager
def _in_an_empty_folder() -> Iterator[None]:
    before = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            yield
        finally:
            os.chdir(before)


def run_page(text: str) -> tuple[str, Any]:
    """The page with what its examples print today, and its first figure or None."""
    matplotlib.use("Agg")
    from matplotlib import pyplot

    namespace = {"__name__": "__docs__"}

    def run_example(example: re.Match[str]) -> str:
        with redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], namespace)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().rstrip().splitlines())
        return f"{example[1]}\n```text\n{lines}```\n" if example["output"] else example[0]

    pyplot.close("all")
    with _in_an_empty_folder(), pd.option_context("display.width", 120, "display.max_columns", 20):
        text = _EXAMPLE.sub(run_example, text)
    figure = pyplot.figure(pyplot.get_fignums()[0]) if pyplot.get_fignums() else None
    pyplot.close("all")
    return text, figure


def run_notebook(path: Path, first: str = "") -> Any:
    """The notebook with today's output, run by this Python in an empty folder, after the code `first`."""
    notebook = nbformat.read(path, as_version=4)
    if first:
        notebook.cells.insert(0, nbformat.v4.new_code_cell(first))
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment["PATH"] = os.pathsep.join((str(Path(sys.executable).parent), environment.get("PATH", "")))
    with _in_an_empty_folder():
        nbclient.NotebookClient(notebook, timeout=300, record_timing=False).execute(env=environment)
    return notebook


def store_page(page: Path) -> None:
    text, figure = run_page(page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")
    if f"images/{page.stem}.png" in text and figure is not None:
        figure.savefig(DOCS / "images" / f"{page.stem}.png", dpi=100, bbox_inches="tight")


def store_notebook(path: Path) -> None:
    notebook = run_notebook(path)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # A progress bar redraws its line, which a stored notebook cannot show.
            cell.outputs = [output for output in cell.outputs if "\r" not in output.get("text", "")]
            for output in cell.outputs:
                if output.get("name") == "stderr":  # A warning names the kernel's temporary file, and quotes its line.
                    output.text = _WARNING.sub(r"\g<message>", output.text)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    matplotlib.rcParams["figure.figsize"] = 7.5, 4.0
    for file in [Path(name).resolve() for name in sys.argv[1:]] or [*PAGES, *NOTEBOOKS]:
        print(file.relative_to(ROOT), flush=True)
        (store_notebook if file.suffix == ".ipynb" else store_page)(file)
