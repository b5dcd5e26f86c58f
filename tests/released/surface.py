"""What a user can name: imports, attributes, signatures, flags, routes, metrics and JSON keys.

Each function describes one area as a dict. A value is a list of parameters for something that can be
called, and otherwise a short text.
"""

import contextlib
import functools
import http.client
import importlib
import inspect
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

import streaminfer as si
from tests.released import cases

MODULES = [
    "streaminfer",
    *(
        f"streaminfer.{name}"
        for name in (
            "methods",
            "connectors",
            "monitor",
            "distributed",
            "checkpoint",
            "stream",
            "errors",
            "cli",
        )
    ),
    "streaminfer_connectors",
]
PROTOCOLS = {f"__{name}__" for name in ("getitem", "iter", "len", "contains", "enter", "exit", "call")}
CHOICES = {
    "--model": ["linear", "logistic", "poisson", "gamma", "huber", "quantile"],
    "--method": list(cases.METHODS),
    "--covariance": ["robust", "classical", "hac", "random-scaling"],
    "--missing": ["skip", "raise"],
    "--format": ["table", "json", "csv"],
    "--on-error": ["stop", "skip"],
    "--input-format": ["csv", "tsv", "jsonl", "parquet", "arrow"],
}


def parameters(function):
    """Each parameter as `KIND name` or `KIND name=default`."""
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def members(label, thing):
    """The public attributes of a class or an object, but for those that Python or river gives it."""
    kind = thing if inspect.isclass(thing) else type(thing)
    found = {}
    for name in dir(thing):
        owner = next((base for base in kind.__mro__ if name in vars(base)), kind)
        if name in PROTOCOLS:
            found[f"{label}.{name}"] = "present"
        elif not name.startswith("_"):
            method = inspect.isfunction(getattr(kind, name, None)) and owner.__module__.startswith(
                "streaminfer"
            )
            if method:
                found[f"{label}.{name}"] = parameters(getattr(kind, name))
            elif owner.__module__ != "builtins" or kind is not thing:
                found[f"{label}.{name}"] = "present"
    return found


def imports():
    found = {}
    for path in MODULES:
        module = importlib.import_module(path)
        for name in module.__all__:
            label, value = f"{path}.{name}", getattr(module, name)
            if inspect.ismodule(value):
                found[label] = "present"
            elif inspect.isclass(value):
                own = inspect.isfunction(value.__init__) or not issubclass(value, Exception)
                found[label] = parameters(value) if own else "present"
                found |= members(label, value)
                for base in value.__mro__[1:-1]:
                    if issubclass(base, Exception) or base.__module__.startswith("river"):
                        found[f"{label} is a {base.__name__}"] = "present"
            else:
                found[label] = parameters(value)
    return found


@functools.cache
def eventful():
    """A model with a constraint and a warning, one with an alarm, and a grouped one."""
    constrained = si.LogisticRegression("event ~ a + b + I(2 * b)", constraints="a >= 0.6")
    alarmed = si.LinearRegression("shifted ~ a", alarms=True)
    grouped = si.Grouped(si.LinearRegression("shifted ~ a", alarms=True), by="arm")
    return [cases.taught(model) for model in (constrained, alarmed, grouped)]


def objects():
    constrained, alarmed, grouped = eventful()
    snap, history = constrained.snapshot(), si.History()
    history.add(snap)
    with si.monitor.serve(0) as page, contextlib.closing(si.connectors.open_source(cases.FLIGHTS)) as source:
        things = {
            "snapshot": snap,
            "snapshot[term]": snap["a"],
            "contrast": snap.contrast("a - Intercept"),
            "prediction": snap.predict({"a": 0.0, "b": 0.0}),
            "wald_test": snap.wald_test("Intercept = 1"),
            "odds_ratios": snap.odds_ratios(),
            "warning": snap.warnings[0],
            "constraint": snap.constraints[0],
            "alarm": alarmed.snapshot().alarms[0],
            "grouped": grouped,
            "grouped snapshot": grouped.snapshot(),
            "history": history,
            "band": history.band("a"),
            "page": page,
            "m-estimator": si.MEstimator(cases.LOSS, start=[0.0]),
            "loss": cases.LOSS,
            "alarms": si.DriftAlarms(),
            "data error": si.errors.DataError("why"),
        }
        things |= {name: getattr(si, f"{name.title()}Regression")() for name in cases.FORMULAS}
        things |= {name: getattr(si.methods, kind)() for name, kind in cases.METHODS.items()}
        found = {f"source.{name}": "present" for name in dir(si.connectors.Source) if hasattr(source, name)}
        found = {name: value for name, value in found.items() if "._" not in name}
        for label, thing in things.items():
            inherited = members(label, type(thing)) if type(thing).__name__.endswith("Regression") else {}
            builtin = {f"{label}.{name}" for base in (dict, tuple, Exception) for name in dir(base)}
            found |= {
                name: value
                for name, value in members(label, thing).items()
                if name not in inherited and (name not in builtin or name.endswith("__"))
            }
    return found


def run(*arguments):
    command = [sys.executable, "-m", "streaminfer", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def flags():
    found = {}
    for command in ("", "fit", "show", "merge"):
        text = run(*command.split(), "--help")
        for names, value in re.findall(r"^  ((?:-\w, )?--[\w-]+)( \S+)?", text, re.MULTILINE):
            for name in names.split(", "):
                found[f"{command} {name}".strip()] = "takes a value" if value else "switch"
    return found


def keys(label, data):
    """The path of every key in JSON data."""
    found = {}
    if isinstance(data, list):
        for item in data:
            found |= keys(f"{label}[]", item)
    elif isinstance(data, dict):
        for key, item in data.items():
            found |= {f"{label}.{key}": "present"} | keys(f"{label}.{key}", item)
    return found


def exports():
    constrained, alarmed, _ = eventful()
    snap = constrained.snapshot()
    found = keys("to_dict", snap.to_dict()) | keys("to_dict", alarmed.snapshot().to_dict())
    found |= {f"to_arrow.{name}": "present" for name in snap.to_arrow().column_names}
    found |= {f"to_pandas.{name}": "present" for name in snap.to_pandas().columns}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.csv")
        cases.rows().to_csv(path, index=False)
        fit = ["fit", path, "-f", "shifted ~ a", "--by", "arm", "--alarms", "--format"]
        found |= keys("fit --by", [json.loads(line) for line in run(*fit, "json").splitlines()])
        header = run(*fit, "csv").splitlines()[0].split(",")
    return found | {f"csv.{name}": "present" for name in header}


def get(page, route):
    address = urlsplit(page.url)
    with contextlib.closing(http.client.HTTPConnection(address.hostname, address.port, timeout=30)) as link:
        link.request("GET", route)
        answer = link.getresponse()
        return f"{answer.status} {answer.headers.get_content_type()}", answer.read().decode()


def routes():
    found = {}
    for label, model in zip(("plain", "plain", "grouped"), eventful(), strict=True):
        with si.monitor.serve(0) as page:
            for _ in range(2):  # The rate of rows needs two.
                page.publish(model.snapshot())
            for route in ("/", "/healthz", "/metrics", "/snapshot", "/view"):
                found[route], body = get(page, route)
                if route in ("/snapshot", "/view"):
                    found |= keys(f"{label} {route}", json.loads(body))
            for name, labels in re.findall(r"^(streaminfer_\w+)(\{.*\})? ", get(page, "/metrics")[1], re.M):
                found[f"{label} {name}"] = "labels: " + ",".join(re.findall(r'(\w+)="', labels))
    return found


AREAS = {area.__name__: area for area in (imports, objects, flags, exports, routes)}
