"""Packages keep to each other's declared interfaces. `lint-imports` checks the order of their imports."""

import ast
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
METHODS_BASE = "streaminfer.methods._base"
# Documented by their owners, in spite of the underscore: named tuples, os, river and IPython.
DOCUMENTED_ELSEWHERE = {"_asdict", "_fields", "_make", "_replace", "_exit", "_get_params", "_repr_html_"}


@pytest.fixture(scope="module")
def sources():
    """The syntax tree of each module by its dotted name. A package's own is `package.__init__`."""
    return {
        ".".join(path.relative_to(folder.parent).with_suffix("").parts): ast.parse(path.read_bytes())
        for folder in (ROOT / "streaminfer", ROOT / "connectors" / "streaminfer_connectors")
        for path in sorted(folder.rglob("*.py"))
    }


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in DOCUMENTED_ELSEWHERE


def is_own(node):
    """Whether an expression is `self`, `cls` or `super()`."""
    return ast.unparse(node) in ("self", "cls", "super()")


def package_of(module):
    """The top-level package or module that holds `module`. Each folder of methods/ counts as one."""
    parts = module.split(".")
    return ".".join(parts[: 3 if parts[1:2] == ["methods"] and len(parts) > 3 else 2])


def defined_names(tree):
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name=name) | ast.AsyncFunctionDef(name=name) | ast.ClassDef(name=name):
                yield name
            case ast.Name(id=name, ctx=ast.Store()):
                yield name
            case ast.Attribute(value=owner, attr=name, ctx=ast.Store()) if is_own(owner):
                yield name


def imported_module(node, importer, sources):
    """The key in `sources` of what a `from ... import` reads, or the name of an outside module."""
    parents = importer.split(".")[: -node.level] if node.level else []
    name = ".".join([*parents, *filter(None, [node.module])])
    return f"{name}.__init__" if f"{name}.__init__" in sources else name


def foreign_private_members(sources):
    """Each place where a module uses a private name that its package does not define."""
    defined = defaultdict(set)
    for module, tree in sources.items():
        defined[package_of(module)].update(defined_names(tree))
    shared = set(defined_names(sources[METHODS_BASE]))
    for module, tree in sources.items():
        package, is_method = package_of(module), module.startswith("streaminfer.methods.")
        allowed = defined[package] | (shared if is_method else set())
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                if is_private(node.attr) and node.attr not in allowed and not is_own(node.value):
                    yield f"{module}:{node.lineno}: {ast.unparse(node)}"
            elif isinstance(node, ast.ImportFrom):
                home = imported_module(node, module, sources)
                if package_of(home) == package or (is_method and home == METHODS_BASE):
                    continue
                for name in (alias.name for alias in node.names if is_private(alias.name)):
                    path = f"{home.removesuffix('.__init__')}.{name}"
                    if path not in sources and f"{path}.__init__" not in sources:
                        yield f"{module}:{node.lineno}: {path}"


def is_untyped(name, annotation):
    """Whether a model or a state is annotated as `Any`, alone or in a union."""
    if name.lstrip("_") not in ("model", "state") or annotation is None:
        return False
    return bool({"Any", "typing.Any"} & set(ast.unparse(annotation).strip("'").split(" | ")))


def undeclared_abilities(sources):
    """Each place that probes an object for what it can do, or leaves a model or a state without a type."""
    for module, tree in sources.items():
        for node in ast.walk(tree):
            match node:
                case ast.Call(func=ast.Name(id="hasattr" | "getattr"), args=[_, ast.Constant(str(name)), *_]):
                    found = is_private(name)
                case (
                    ast.Call(func=ast.Name(id="isinstance" | "issubclass"), args=[_, kind])
                    | ast.MatchClass(cls=kind)
                ):
                    found = re.search(r"\bProxNewton\b", ast.unparse(kind))
                case (
                    ast.arg(arg=name, annotation=annotation)
                    | ast.AnnAssign(
                        target=ast.Name(id=name) | ast.Attribute(attr=name), annotation=annotation
                    )
                ):
                    found = is_untyped(name, annotation)
                case _:
                    found = False
            if found:
                yield f"{module}:{node.lineno}: {ast.unparse(node)}"


def test_no_package_uses_the_private_members_of_another(sources):
    found = list(foreign_private_members(sources))
    assert not found, "\n".join(found)


def test_abilities_are_declared(sources):
    found = list(undeclared_abilities(sources))
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("module", "code", "allowed"),
    [
        ("cli._a", "table._cells()", False),
        ("cli._a", "table._cells = 1", False),
        ("cli._a", "self.table._cells()", False),
        ("cli._a", "self._cells(), super()._cells(), table.__class__", True),
        ("inference._a", "table._cells()", True),
        ("cli._a", "from streaminfer.inference._table import _cells", False),
        ("cli._a", "from ..inference._table import _cells", False),
        ("cli._a", "from streaminfer.inference import _table", True),
        ("inference._a", "from ._table import _cells", True),
        ("cli._a", "method._fit()", False),
        ("methods._sqp._a", "method._fit()", True),
        ("methods._sqp._a", "method._step()", False),
        ("cli._a", "hasattr(model, '_learner')", False),
        ("cli._a", "getattr(model, '_learner', None)", False),
        ("cli._a", "hasattr(weights, 'items')", True),
        ("cli._a", "isinstance(method, Other | methods.ProxNewton)", False),
        ("cli._a", "def run(model: Any): ...", False),
        ("cli._a", "class Job:\n    state: Any | None", False),
        ("cli._a", "def run(model: Model, state: dict[str, Any]): ...", True),
    ],
)
def test_the_rules_tell_right_from_wrong(module, code, allowed):
    texts = {
        METHODS_BASE: "def _fit(): ...",
        "streaminfer.methods._newton._method": "def _step(): ...",
        "streaminfer.inference.__init__": "",
        "streaminfer.inference._table": "def _cells(): ...",
        f"streaminfer.{module}": code,
    }
    trees = {name: ast.parse(text) for name, text in texts.items()}
    assert len([*foreign_private_members(trees), *undeclared_abilities(trees)]) == (0 if allowed else 1)


def test_the_default_method_loads_no_optional_library():
    script = """
import sys, streaminfer as si
model = si.LogisticRegression("I(arr_delay > 15) ~ hour + origin")
list(si.run("examples/data/flights.csv", model))
model.predict_one({"hour": 9, "origin": "JFK"})
print(sorted({"pandas", "statsmodels", "matplotlib", "dask"} & set(sys.modules)))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "[]"


def test_type_checkers_see_the_same_public_names():
    import streaminfer
    from streaminfer import _api

    assert {name: getattr(_api, name) for name in _api.__all__} == {
        name: getattr(streaminfer, name) for name in streaminfer.__all__
    }
