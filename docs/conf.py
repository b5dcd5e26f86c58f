"""Sphinx builds the manual as a site, from Markdown that also reads well in the repository.

The table of contents comes from the lists in README.md, so a page that they leave out fails the build. The
reference has a page for each public name, made from its docstring.
"""

import importlib
import inspect
import re
import shutil
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

project = html_title = "streaminfer"
root_doc = "README"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 4
default_role = "code"
add_module_names = False
autodoc_typehints = "none"
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

_MODULES = ["", ".methods", ".metrics", ".monitor", ".connectors", ".distributed", ".errors"]
# Users receive these and never construct them, so no module exports them.
_RESULTS = ["streaminfer.inference._table.Table", "streaminfer.inference._parts.Estimate"]
_RESULTS += [
    f"streaminfer.inference._parts.{name}" for name in ("WaldTest", "ModelWarning", "ConstraintResult")
]


def _tree(pages: list[str], caption: str = "") -> str:
    return "\n".join(
        ["", "```{toctree}", ":hidden:", f":caption: {caption}" * bool(caption), "", *pages, "```\n"]
    )


def _contents(text: str) -> str:
    for section in text.split("\n## ")[1:]:
        pages = [f"{title} <{page}>" for title, page in re.findall(r"\[(.+?)\]\((\S+)\.md\)", section)]
        text += _tree(pages, section.splitlines()[0])
    return text


def _named(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def _public_names() -> dict[str, list[str]]:
    """The full names under each heading of the reference."""
    modules = [importlib.import_module(f"streaminfer{name}") for name in _MODULES]
    names = {f"`{one.__name__}`": [f"{one.__name__}.{name}" for name in one.__all__] for one in modules}
    names["Parts of a result"] = _RESULTS
    return {heading: [path for path in paths if callable(_named(path))] for heading, paths in names.items()}


def _write_reference(app: Sphinx) -> None:
    shutil.rmtree(folder := Path(app.srcdir, "reference"), ignore_errors=True)
    folder.mkdir()
    for path in (path for paths in _public_names().values() for path in paths):
        module, _, name = path.rpartition(".")
        kind = "autoclass" if inspect.isclass(_named(path)) else "autofunction"
        options = "\n   :members:\n   :inherited-members:" * (kind == "autoclass")
        page = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: {module}\n\n.. {kind}:: {name}{options}\n"
        (folder / f"{path}.rst").write_text(page, encoding="utf-8")


def _reference(text: str) -> str:
    for heading, paths in _public_names().items():
        text += f"\n## {heading}\n\n| Name | What it is |\n|---|---|\n"
        for path in paths:
            summary = (inspect.getdoc(_named(path)) or "").partition("\n")[0].replace("|", r"\|")
            text += f"| [`{path.rpartition('.')[2]}`](reference/{path}.rst) | {summary} |\n"
        text += _tree([f"reference/{path}" for path in paths])
    return text


def _add_generated(app: Sphinx, name: str, source: list[str]) -> None:
    if extend := {root_doc: _contents, "api": _reference}.get(name):
        source[0] = extend(source[0])


def _skip_foreign(app: Sphinx, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """Leave out what a class has from river or from Python."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    return skip or not (getattr(function, "__module__", None) or "").startswith("streaminfer")


def _class_signature(app: Sphinx, what: str, name: str, thing: Any, *rest: Any) -> tuple[str, None] | None:
    """A regression's signature is made from its family's settings, where Sphinx does not look."""
    if what != "class" or not hasattr(thing, "learn_one"):
        return None
    plain = [one.replace(annotation=one.empty) for one in inspect.signature(thing).parameters.values()]
    return str(inspect.Signature(plain)), None


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_reference)
    app.connect("source-read", _add_generated)
    app.connect("autodoc-skip-member", _skip_foreign)
    app.connect("autodoc-process-signature", _class_signature)
