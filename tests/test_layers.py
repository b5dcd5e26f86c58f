"""Imports run one way, as docs/architecture.md draws them."""

import ast
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
LAYERS = [
    {"errors", "_text", "_records", "_block", "_loops", "connectors"},
    {"families"},
    {"covariance"},
    {"inference", "constraints"},
    {"features"},
    {"methods"},
    {"monitor"},
    {"estimators"},
    {"checkpoint", "_storage"},
    {"stream", "_running", "distributed", "_sharding"},
    {"cli", "__main__", "__init__", "_api"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
CONVENIENCES = {("estimators", "checkpoint"), ("inference", "monitor")}


def imported(path):
    """The parts of streaminfer that a file imports."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, _, rest in (name.partition(".") for name in names):
            if package == "streaminfer":
                yield rest.partition(".")[0]


def test_no_layer_imports_from_a_later_one():
    upwards = set()
    for path in (ROOT / "streaminfer").rglob("*.py"):
        own = path.relative_to(ROOT / "streaminfer").parts[0].removesuffix(".py")
        upwards |= {(own, other) for other in imported(path) if DEPTH.get(other, -1) > DEPTH[own]}
    assert upwards == CONVENIENCES


def test_connectors_stand_alone():
    assert [path for path in (ROOT / "connectors").rglob("*.py") if list(imported(path))] == []


def test_the_default_method_loads_no_compiler_and_no_optional_library():
    script = """
import sys, streaminfer as si
model = si.LogisticRegression("I(arr_delay > 15) ~ hour + origin")
list(si.run("examples/data/flights.csv", model))
model.predict_one({"hour": 9, "origin": "JFK"})
print(sorted({"numba", "pandas", "statsmodels", "matplotlib", "dask"} & set(sys.modules)))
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
