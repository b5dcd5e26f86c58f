"""A model's constructor arguments as plain data, and the model built from them again."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from river import base

import streaminfer
from streaminfer import methods
from streaminfer._records import record
from streaminfer._storage._container import MalformedError
from streaminfer._storage._tree import Encoder, UnstorableError
from streaminfer.errors import CheckpointError
from streaminfer.methods._registry import method_named

_MODELS = frozenset(
    [f"{kind}Regression" for kind in ("Linear", "Logistic", "Poisson", "Gamma", "Huber", "Quantile")]
    + ["MEstimator", "Grouped"]
)
_SCIPY = {"Bounds": ("lb", "ub"), "LinearConstraint": ("A", "lb", "ub")}

# These leave the rows already learned as they are, so they may change when a run resumes.
_FREE = frozenset({"max_terms", "max_levels", "max_groups", "missing", "on_alarm"})


@record("object")
class Described:
    """An object of a class that `_class` knows."""

    kind: str
    arguments: dict[str, Any]


@record("omitted")
class Omitted:
    """A function, or an object that holds one, which `load` must be given again."""

    kind: str


def _class(kind: str) -> type | None:
    if kind in _MODELS or kind == "DriftAlarms":
        return getattr(streaminfer, kind)
    if kind in methods.__all__:
        return getattr(methods, kind)
    if kind in _SCIPY:
        from scipy import optimize

        return getattr(optimize, kind)
    return None


def describe(model: Any) -> Described:
    settings = _describe(model)
    if not isinstance(settings, Described) or settings.kind not in _MODELS:
        raise CheckpointError(
            f"A checkpoint holds one of streaminfer's own estimators, and {type(model).__name__} is not one."
        )
    return settings


def _describe(value: Any) -> Any:
    kind = type(value).__name__
    if isinstance(value, base.Base) and type(value) is _class(kind):
        names = inspect.signature(type(value)).parameters
        return Described(kind, {name: _describe(getattr(value, name)) for name in names})
    if kind in _SCIPY and type(value) is _class(kind):
        return Described(kind, {name: _dense(getattr(value, name)) for name in _SCIPY[kind]})
    if isinstance(value, list | tuple):
        return tuple(_describe(item) for item in value)
    if isinstance(value, Mapping):
        return {key: _describe(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        return _describe(value.tolist())
    try:
        Encoder().encode(value)
    except UnstorableError:
        return Omitted(kind)
    return value


def _dense(value: Any) -> Any:
    sparse = sys.modules.get("scipy.sparse")
    return value.toarray() if sparse and sparse.issparse(value) else np.asarray(value, dtype=float)


def _arguments(settings: Described) -> Iterator[tuple[str, Any]]:
    """The arguments of an object and of the objects among them."""
    for name, value in settings.arguments.items():
        yield name, value
        if isinstance(value, Described):
            yield from _arguments(value)


def argument_names(settings: Described) -> set[str]:
    return {name for name, _ in _arguments(settings)}


def omitted(settings: Described, given: Mapping[str, Any]) -> list[str]:
    """The names of the arguments that could not be stored, and that `given` does not supply."""
    names = []
    for name, value in settings.arguments.items():
        if name in given:
            continue
        if isinstance(value, Described):
            names += omitted(value, given)
        elif _holds_omitted(value):
            names.append(name)
    return names


def _holds_omitted(value: Any) -> bool:
    if isinstance(value, tuple | dict):
        return any(map(_holds_omitted, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Omitted)


def build(settings: Described, given: Mapping[str, Any]) -> Any:
    """A model that has learned nothing. Arguments in `given` replace the stored ones of the same name."""
    if settings.kind not in _MODELS:
        raise MalformedError(f"it holds the unknown model {settings.kind[:60]!r}")
    return _build(settings, given)


def _build(value: Any, given: Mapping[str, Any]) -> Any:
    if isinstance(value, tuple):
        return tuple(_build(item, given) for item in value)
    if not isinstance(value, Described):
        return value
    cls = _class(value.kind)
    if cls is None:
        raise MalformedError(f"it holds an object of the unknown class {value.kind[:60]!r}")
    return cls(
        **{
            name: given[name] if name in given else _build(item, given)
            for name, item in value.arguments.items()
        }
    )


def difference(saved: Described, wanted: Described) -> str | None:
    """The first setting in which two models differ, as in "another formula ('y ~ a', not 'y ~ b')"."""
    if saved.kind != wanted.kind:
        return f"another model ({saved.kind}, not {wanted.kind})"
    # An argument that is absent from an older checkpoint was added later, and has its default.
    defaults = inspect.signature(_class(wanted.kind) or object).parameters
    for name, theirs in wanted.arguments.items():
        if name in _FREE:
            continue
        ours = saved.arguments.get(name, _describe(defaults[name].default))
        if isinstance(ours, Described) and isinstance(theirs, Described):
            if found := difference(ours, theirs):
                return found
        elif not _same(_normal(name, ours), _normal(name, theirs)):
            return f"another {name} setting ({_shown(ours)}, not {_shown(theirs)})".replace(
                "formula setting", "formula"
            )
    return None


def _normal(name: str, value: Any) -> Any:
    """One spelling for the arguments that have several."""
    if name == "formula" and isinstance(value, str):
        from streaminfer.features._formula import parse_formula

        return parse_formula(value).text
    if name == "method" and isinstance(value, str):
        return _describe(method_named(value))
    if name == "alarms" and isinstance(value, bool):
        return _describe(streaminfer.DriftAlarms()) if value else None
    if name == "constraints":
        items = value if isinstance(value, tuple) else () if value is None else (value,)
        return tuple(" ".join(item.split()) if isinstance(item, str) else item for item in items)
    if name == "reference":
        return value or None
    return value


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Described) and isinstance(b, Described):
        return difference(a, b) is None
    if isinstance(a, Omitted) and isinstance(b, Omitted):
        return True
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    return bool(a == b)


def _shown(value: Any) -> str:
    if isinstance(value, Described | Omitted):
        return value.kind
    return f"[{', '.join(map(_shown, value))}]" if isinstance(value, tuple) else repr(value)
