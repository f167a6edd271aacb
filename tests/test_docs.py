"""The manual's examples run and print what it shows, its links lead somewhere, and its guides keep their form."""

import re

import nbformat
import pytest

import pp_linopf as lo
from scripts.examples import DOCS, NOTEBOOKS, PAGES, ROOT, run_notebook, run_page
from tests import shortcuts

GUIDES = [page for page in PAGES if page.parent.name == "guides" and page.stem != "index"]
NUMBER = r"-?\d+\.?\d*"
TAKE_SHORTCUTS = f"__import__('runpy').run_path({shortcuts.__file__!r})['take']()"


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def read(page):
    return page.read_text(encoding="utf-8")


def printed(text):
    return "".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page.stem in ("README", "first_study") else pytest.mark.slow)
        for page in PAGES
        if "```python" in read(page)
    ],
    ids=name_of,
)
@pytest.mark.filterwarnings("ignore:.*failed and are NaN", "ignore:with 'iterative_ldf'.*fictitious")
def test_page_prints_what_it_shows(page):
    text = read(page)
    if "import tsam" in text:
        pytest.importorskip("tsam", reason="`dev.py install` adds it")
    shown, found = printed(text), printed(run_page(text)[0])
    assert re.sub(NUMBER, "", found).split() == re.sub(NUMBER, "", shown).split()
    for old, new in zip(re.findall(NUMBER, shown), re.findall(NUMBER, found), strict=True):
        last_digit = 10.0 ** -len(old.partition(".")[2]) if "." in old else 0.0
        assert float(new) == pytest.approx(float(old), rel=0.01, abs=1.5 * last_digit)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_tutorial_runs(path, pytestconfig):
    stored = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in stored.cells if cell.cell_type == "code"), "store it with its output"
    run_notebook(path, first="" if pytestconfig.getoption("--no-shortcuts") else TAKE_SHORTCUTS)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md", *NOTEBOOKS], ids=name_of)
def test_links_lead_to_files(page):
    """Sphinx checks these too, but only inside the site. Its copies of the tutorials are not in the repository."""
    targets = re.findall(r"\]\((?!https:)([^)#]+)", read(page))
    files = [(page.parent / target).resolve() for target in targets]
    assert [file for file in files if not file.exists() or DOCS / "tutorials" in file.parents] == []


@pytest.mark.parametrize("page", GUIDES, ids=name_of)
def test_guide_has_a_question_a_picture_and_the_four_sections(page):
    opening, *_ = read(page).split("\n## ")
    assert opening.splitlines()[0].endswith("?") and f"](../images/{page.stem}.png)" in opening
    assert re.findall(r"^## (.*)", read(page), re.MULTILINE) == ["Example", "Reading the result", "Options", "Limits"]


def test_reference_lists_the_public_names_and_no_others():
    listed = re.findall(r"^   (\w+)$", read(DOCS / "reference" / "api.md"), re.MULTILINE)
    public = {*lo.__all__, *lo.plotting.__all__, *lo.networks.__all__} - {"plotting", "networks"}
    assert sorted(listed) == sorted(public)


def test_citation_has_the_version_of_the_package():
    assert f"\nversion: {lo.__version__}\n" in read(ROOT / "CITATION.cff")
