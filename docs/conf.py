"""Sphinx builds the manual as a site, from Markdown that also reads well in the repository.

The table of contents comes from the lists in README.md, so a page that it leaves out fails the build. The
reference comes from the names in api.md's tables, and from their docstrings.
"""

import re

from sphinx.application import Sphinx

project = html_title = "streaminfer"
root_doc = "README"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 4
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

_FOREIGN_BASES = "object, BaseException, Exception, Warning, dict, Mapping, tuple, str, Base, Estimator"


def _contents(text: str) -> str:
    trees = []
    for section in text.split("\n## ")[1:]:
        entries = [f"{title} <{page}>" for title, page in re.findall(r"\[(.+?)\]\((\S+)\.md\)", section)]
        trees.append("\n".join(["```{toctree}", ":hidden:", f":caption: {section.splitlines()[0]}", *entries, "```"]))
    return "\n".join([text, *trees])


def _add_generated(app: Sphinx, name: str, source: list[str]) -> None:
    if name == root_doc:
        source[0] = _contents(source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_generated)
