"""Every public class, function and method documents its parameters and its result, in NumPy style."""

import functools
import importlib
import inspect
import re

import streaminfer as si
from streaminfer.inference._monitor_snapshot import CalibrationPoint, LabelCounts, Move
from streaminfer.inference._parts import ConstraintResult, Estimate, ModelWarning, SplineKnots, WaldTest
from streaminfer.inference._table import Table
from streaminfer.monitor._track import Band
from tests.released.surface import MODULES

# Users receive these and never construct them, so they document attributes in place of parameters.
RESULTS = [
    si.Snapshot,
    si.MonitorSnapshot,
    CalibrationPoint,
    LabelCounts,
    Move,
    si.monitor.Alarm,
    Table,
    Estimate,
    WaldTest,
    ModelWarning,
    ConstraintResult,
    SplineKnots,
    Band,
    type(si.Grouped(si.LinearRegression("y ~ x"), by="g").snapshot()),
]


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("streaminfer")


def public_api():
    """Each exported class and function, and each public member that our own classes give them, by name."""
    modules = map(importlib.import_module, MODULES)
    exported = [getattr(module, name) for module in modules for name in module.__all__]
    found = {}
    for thing in filter(is_ours, [*exported, si.methods.Method, *RESULTS]):
        found[thing.__name__] = thing
        for name in dir(thing) if inspect.isclass(thing) else ():
            owner = next((base for base in thing.__mro__ if name in vars(base)), None)
            if is_ours(owner) and not name.startswith("_"):
                member = getattr(owner, name)
                if inspect.isroutine(member) or isinstance(member, property | functools.cached_property):
                    found[f"{owner.__name__}.{name}"] = member
    return found


def sections(docstring):
    """The text under each underlined heading."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def described(section):
    """The names of a section's entries that have an indented description. An entry may list several."""
    entries = re.findall(r"^(\S.*)\n +\S", section, flags=re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.partition(":")[0].split(",")}


def parameters(thing):
    """The parameters by name. An exception with Python's own constructor has none to document."""
    if inspect.isclass(thing) and issubclass(thing, Exception) and not is_ours(thing.__init__):
        return {}
    return {name: one for name, one in inspect.signature(thing).parameters.items() if name != "self"}


def attributes(kind):
    """The public ones, but for those that a parent among the `RESULTS` documents."""
    inherited = {base for parent in kind.__mro__[1:] if parent in RESULTS for base in parent.__mro__}
    names = {name for base in set(kind.__mro__) - inherited for name in inspect.get_annotations(base)}
    return {name for name in names if not name.startswith("_")}


def gives_something(function):
    annotation = inspect.signature(function).return_annotation
    return annotation not in (None, "None", "NoReturn")


def faults(thing):
    """What the docstring of `thing` lacks."""
    # A class cannot borrow its parent's docstring, but an overriding method may.
    docstring = inspect.cleandoc(thing.__doc__ or "") if inspect.isclass(thing) else inspect.getdoc(thing)
    if not docstring:
        return ["no docstring"]
    if isinstance(thing, property | functools.cached_property):
        return []
    parts = sections(docstring)
    if thing in RESULTS:
        missing = attributes(thing) - described(parts.get("Attributes", ""))
        return [f"Attributes lacks {name}" for name in sorted(missing)]
    taken = parameters(thing)
    listed = described(parts.get("Parameters", "")) | described(parts.get("Other Parameters", ""))
    found = [f"Parameters lacks {name}" for name in sorted(taken.keys() - listed)]
    if taken and not any(one.kind is one.VAR_KEYWORD for one in taken.values()):
        found += [f"Parameters lists {name}, which is not one" for name in sorted(listed - taken.keys())]
    if not inspect.isclass(thing) and gives_something(thing) and not {"Returns", "Yields"} & set(parts):
        found.append("no Returns or Yields")
    return found


def test_the_public_api_is_documented():
    api = public_api()
    assert {"LinearRegression", "Snapshot.contrast", "Table.to_arrow", "ProxRM", "open_source"} <= set(api)
    found = [f"{name}: {'; '.join(lacks)}" for name, thing in api.items() if (lacks := faults(thing))]
    assert not found, "\n".join(found)


def test_each_kind_of_fault_is_noticed():
    def scale(values, factor, unit, *more) -> float:
        """Scale values.

        Parameters
        ----------
        values, *more : float
            What to scale.
        offset
            No longer taken.
        unit
        """

    assert faults(scale) == [
        "Parameters lacks factor",
        "Parameters lacks unit",
        "Parameters lists offset, which is not one",
        "no Returns or Yields",
    ]
    assert faults(lambda: None) == ["no docstring"]
