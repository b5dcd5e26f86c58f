"""Pieces of messages."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence


def did_you_mean(name: object, known: Iterable[object], cutoff: float = 0.6) -> str:
    """A sentence to append to a message about a misspelt `name`; empty if nothing is near."""
    folded = {str(candidate).casefold(): str(candidate) for candidate in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=cutoff)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def listing(names: Sequence[object], most: int = 8) -> str:
    """`a, b, c`, cut short after `most` names."""
    shown = ", ".join(str(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
