"""A model's constructor arguments as plain data, and the model built from them again."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Collection, Iterator, Mapping
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
from river import base

import streaminfer
from streaminfer import methods
from streaminfer._model import Model
from streaminfer._records import record
from streaminfer._storage._container import MalformedError
from streaminfer._storage._tree import Encoder, UnstorableError
from streaminfer.covariance._registry import covariance_named
from streaminfer.errors import CheckpointError
from streaminfer.families._custom import Loss, gradient_function
from streaminfer.features._arms import shares_of
from streaminfer.features._formula import parse_formula
from streaminfer.features._times import duration
from streaminfer.methods._drift._alarms import DriftAlarms
from streaminfer.methods._registry import method_named

_SCIPY = {"Bounds": ("lb", "ub"), "LinearConstraint": ("A", "lb", "ub")}

# These leave the rows already learned as they are, so they may change when a run resumes.
_FREE = frozenset(
    {"max_terms", "max_levels", "max_groups", "max_clusters", "max_cells", "missing", "on_alarm"}
    | {"lift", "contrasts", "marginal_effects", "max_waiting"}
)
# Free in a merge alone: a method that follows one path keeps its multipliers in this order.
_ANY_ORDER = "the order of the constraints"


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
    """One of the classes that a checkpoint may name: the public ones that have settings, and SciPy's."""
    if kind in dir(streaminfer):
        found = getattr(streaminfer, kind)
        return found if isinstance(found, type) and issubclass(found, base.Base) else None
    if kind in methods.__all__:
        return getattr(methods, kind)
    if kind in _SCIPY:
        from scipy import optimize

        return getattr(optimize, kind)
    return None


def _is_model(kind: str) -> bool:
    return issubclass(_class(kind) or object, base.Estimator)


def describe(model: Model) -> Described:
    settings = _describe(model)
    if not isinstance(settings, Described):
        raise CheckpointError(
            f"A checkpoint holds one of streaminfer's own estimators, and {type(model).__name__} is not one."
        )
    return settings


def _describe(value: Any, merging: bool = False) -> Any:
    """For a merge nothing is stored, so a function stands as its name, and a subclass as our own class."""
    kind = type(value).__name__
    for cls in type(value).__mro__[: None if merging else 1] if isinstance(value, base.Base) else ():
        if cls is _class(cls.__name__):
            names = inspect.signature(cls).parameters
            return Described(cls.__name__, {name: _describe(getattr(value, name), merging) for name in names})
    if kind in _SCIPY and type(value) is _class(kind):
        return Described(kind, {name: _dense(getattr(value, name)) for name in _SCIPY[kind]})
    if isinstance(value, timedelta | np.timedelta64):
        return f"{duration(value):.6f}s"
    if isinstance(value, list | tuple):
        return tuple(_describe(item, merging) for item in value)
    if isinstance(value, Mapping):
        return {key: _describe(item, merging) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        return _describe(value.tolist())
    try:
        Encoder().encode(value)
    except UnstorableError:
        return _named(value) if merging else Omitted(kind)
    return value


def _named(value: Any) -> str:
    """A model that has crossed a process boundary holds a copy of its functions, so their names must do."""
    if isinstance(value, Loss):
        return _named(gradient_function(value))
    if hasattr(value, "fun"):  # SciPy's NonlinearConstraint
        return f"{np.asarray(value.lb).tolist()} <= {_named(value.fun)} <= {np.asarray(value.ub).tolist()}"
    return str(getattr(value, "__qualname__", type(value).__qualname__))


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


def build(settings: Described, given: Mapping[str, Any]) -> Model:
    """A model that has learned nothing. Arguments in `given` replace the stored ones of the same name."""
    if not _is_model(settings.kind):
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


class Difference(NamedTuple):
    """A setting in which two models differ, with its two values as text."""

    name: str
    first: str
    second: str


def difference(saved: Described, wanted: Described, free: Collection[str] = _FREE) -> Difference | None:
    """The first setting, other than the `free` ones, in which two models differ."""
    if saved.kind != wanted.kind:
        return Difference("model", saved.kind, wanted.kind)
    # An argument that is absent from an older checkpoint was added later, and has its default.
    defaults = inspect.signature(_class(wanted.kind) or object).parameters
    for name, theirs in wanted.arguments.items():
        if name in free:
            continue
        ours = saved.arguments.get(name, _describe(defaults[name].default))
        if isinstance(ours, Described) and isinstance(theirs, Described):
            if found := difference(ours, theirs, free):
                return found
        elif not _same(_normal(name, ours, _ANY_ORDER in free), _normal(name, theirs, _ANY_ORDER in free)):
            return Difference(name, _shown(ours), _shown(theirs))
    return None


def merge_difference(left: Model, right: Model, free: Collection[str]) -> Difference | None:
    """`difference` for two models that are to be merged."""
    return difference(_describe(left, True), _describe(right, True), {*_FREE, *free, _ANY_ORDER})


def _normal(name: str, value: Any, any_order: bool) -> Any:
    """One spelling for the arguments that have several."""
    if name == "formula" and isinstance(value, str):
        return parse_formula(value).text
    if name == "method" and isinstance(value, str):
        return _describe(method_named(value))
    if name == "covariance" and isinstance(value, str):
        return covariance_named(value).name
    if name == "alarms" and isinstance(value, bool):
        return _describe(DriftAlarms()) if value else None
    if name == "constraints":
        items = value if isinstance(value, tuple) else () if value is None else (value,)
        items = tuple("".join(item.split()) if isinstance(item, str) else item for item in items)
        return tuple(sorted(items, key=repr)) if any_order else items
    if name in ("half_life", "max_wait") and isinstance(value, str):
        return f"{duration(value)}s"
    if name in ("cluster", "by", "features"):
        return (value,) if isinstance(value, str) else value
    if name == "split" and value:
        return {str(column): shares_of(shares) for column, shares in value.items()}
    if name == "reference":
        return {str(column): level for column, level in value.items()} if value else None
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
