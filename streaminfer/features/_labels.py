"""A target of two labels, and which of them is the event.

Labels are coded 0 and 1 as they arrive, before it can be known which is the event. If that turns out to
be the one coded 0, the model is mirrored: its predictor changes sign.
"""

from __future__ import annotations

from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

from streaminfer.errors import DataError
from streaminfer.features._values import SHORT_FLOATS, as_written
from streaminfer.features._variables import level_of

Labels = tuple[Any, Any]


def plain(label: Any) -> Any:
    """A label as a bool, an int, a float or text."""
    if isinstance(label, (*SHORT_FLOATS, Decimal)):
        label = as_written(label)
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, int | float | str) else str(label)


def _is(label: Any, event: Any) -> bool:
    """Whether `label` is the event that the user named, perhaps as text on the command line."""
    if label is None:
        return False
    if isinstance(label, bool) and isinstance(event, str):
        return event.lower() in (("true", "1", "yes") if label else ("false", "0", "no"))
    return bool(label == event or level_of(label) == level_of(event))


def with_labels(labels: Labels, new: Iterable[Any], event: Any) -> Labels:
    """`labels` after meeting `new`."""
    slots = list(labels)
    for label in map(plain, new):
        if label in slots:
            continue
        if None not in slots:
            raise DataError(
                f"The target must have two labels, but {label!r} follows {slots[0]!r} and {slots[1]!r} "
                "(more labels need the multinomial model, and counts of successes need trials)"
            )
        slot = int(label == 1 if event is None else _is(label, event))
        slots[slot if slots[slot] is None else 1 - slot] = label
        if event is not None and None not in slots and not any(_is(slot, event) for slot in slots):
            raise DataError(
                f"The event is {event!r}, but the target's labels are {slots[0]!r} and {slots[1]!r}"
            )
    return slots[0], slots[1]


def mirrored(labels: Labels, event: Any) -> bool:
    """Whether the label coded 0 is the event. Unless named, the event is the label that sorts last."""
    zero, one = labels
    if event is not None:
        return _is(zero, event)
    if zero is None or one is None:
        return False
    if isinstance(zero, str) or isinstance(one, str):
        return (str(zero).casefold(), str(zero)) > (str(one).casefold(), str(one))
    return bool(zero > one)


def outcomes(labels: Labels, event: Any) -> Labels:
    """The other label and the event. One not seen yet is None, unless the other implies it."""
    other, happened = labels[::-1] if mirrored(labels, event) else labels
    if other is None and happened is None:
        return (False, True) if event is None else (None, event)
    if happened is None:
        return other, type(other)(1) if event is None and other == 0 else event
    if other is None and happened == 1:
        return type(happened)(0), happened
    return other, happened
