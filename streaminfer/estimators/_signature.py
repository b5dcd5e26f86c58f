"""A family's settings as arguments of its regression: river, `help` and checkpoints read the signature."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

from streaminfer.families._base import Setting

_HEADING = "Parameters\n----------\n"


def declare_settings(cls: type[Any], parent: type[Any], settings: Sequence[Setting]) -> None:
    """Give `cls` the arguments of `parent` and their documentation, with `settings` after the formula."""
    this, formula, *shared, _ = inspect.signature(parent.__init__).parameters.values()
    own = [inspect.Parameter(s.name, inspect.Parameter.KEYWORD_ONLY, default=s.default) for s in settings]
    signature = inspect.Signature([this, formula, *own, *shared], return_annotation=None)

    def __init__(self: Any, *arguments: Any, **named: Any) -> None:
        for name in named.keys() - signature.parameters.keys():
            raise TypeError(f"{cls.__name__}() got an unexpected keyword argument {name!r}")
        parent.__init__(self, *arguments, **named)

    __init__.__signature__ = signature  # type: ignore[attr-defined]
    cls.__init__ = __init__

    listed = inspect.cleandoc(parent.__doc__ or "").partition(_HEADING)[2]
    first, mark, rest = listed.partition("method\n")
    described = "".join(f"{setting.name}\n    {setting.description}\n" for setting in settings)
    summary, heading, examples = inspect.cleandoc(cls.__doc__ or "").partition("Examples\n")
    cls.__doc__ = f"{summary.rstrip()}\n\n{_HEADING}{first}{described}{mark}{rest}\n\n{heading}{examples}"
