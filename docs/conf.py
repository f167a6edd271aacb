"""How Sphinx builds the manual. `python scripts/dev.py docs` runs it."""

import inspect
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.config import Config

import pp_linopf

project = "pp_linopf"
author = "The pp_linopf developers"
copyright = "2026, the pp_linopf developers"
release = pp_linopf.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # So that the equations show on a machine without internet.
    "numpydoc",
    "myst_nb",
    "sphinx_copybutton",
]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # The notebooks are stored with their output, and the tests run them.
nb_merge_streams = True

smartquotes = False  # Option strings such as "losses" must stay fit to copy.
default_role = "literal"  # Docstrings quote names in single backticks, as Markdown does.
autodoc_typehints = "none"  # The section "Parameters" gives each type in words.
numpydoc_show_class_members = False
numpydoc_attributes_as_param_list = True
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "pydata_sphinx_theme"
html_title = f"pp_linopf {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_theme_options = {"show_toc_level": 2, "navbar_align": "left", "secondary_sidebar_items": ["page-toc"]}
html_sidebars: dict[str, list[str]] = {"index": []}

_PUBLIC_NAMES = {
    name: f"{module.__name__}.{name}"
    for module in (pp_linopf, pp_linopf.plotting, pp_linopf.networks)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def copy_tutorials(app: Sphinx, config: Config) -> None:
    """Mirror the top-level `tutorials` in `docs/tutorials`, since Sphinx reads nothing outside its source folder."""
    originals, copies = Path(app.srcdir).parent / "tutorials", Path(app.srcdir) / "tutorials"
    wanted = {
        copies / file.name: file.read_bytes().replace(b"](../docs/", b"](../")
        for file in (originals / "index.md", *originals.glob("*.ipynb"))
    }
    copies.mkdir(exist_ok=True)
    for stale in {*copies.glob("*.ipynb")} - wanted.keys():
        stale.unlink()
    for copy, content in wanted.items():
        if not copy.exists() or copy.read_bytes() != content:  # Sphinx rebuilds each file that was touched.
            copy.write_bytes(content)


def link_to_copied_tutorials(app: Sphinx, docname: str, source: list[str]) -> None:
    """Pages link to the originals, which is right in the repository. On the site the tutorials are one level nearer."""
    to_docs = "../" * docname.count("/")
    source[0] = source[0].replace(f"]({to_docs}../tutorials/", f"]({to_docs}tutorials/")


def link_public_names(app: Sphinx, doctree: nodes.document) -> None:
    """Link each public name in backticks to its page, so that the sources stay plain Markdown."""
    for literal in list(doctree.findall(nodes.literal)):
        target = _PUBLIC_NAMES.get(literal.astext().partition("(")[0])
        if target and isinstance(literal.parent, nodes.paragraph):
            link = addnodes.pending_xref("", literal.deepcopy(), refdomain="py", reftype="obj", reftarget=target)
            literal.replace_self(link)


def tidy_class_signature(
    app: Sphinx, what: str, name: str, documented: Any, options: Any, signature: str | None, *_: Any
) -> tuple[str, None] | None:
    """Show no constructor for a class that only the package makes, and no private field for the others."""
    if what not in ("class", "exception") or not signature:
        return None
    if issubclass(documented, pp_linopf.Result | dict | Exception):
        return "", None
    fields = inspect.signature(documented).parameters.values()
    public = [field.replace(annotation=field.empty) for field in fields if not field.name.startswith("_")]
    return str(inspect.Signature(public)), None


def setup(app: Sphinx) -> None:
    app.connect("config-inited", copy_tutorials)
    app.connect("source-read", link_to_copied_tutorials)
    app.connect("doctree-read", link_public_names)
    app.connect("autodoc-process-signature", tidy_class_signature, priority=100)
