"""What a condition on rows asks of a source, and how the rows that it leaves out are told."""

from __future__ import annotations

from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._text import listing
from streaminfer.features._condition import Condition
from streaminfer_connectors._base import SourceWarning

WHERE = "where"
"""The code of the warnings that count those rows."""


def condition_of(text: str | None) -> Condition | None:
    return None if text is None else Condition(text)


def with_condition(hints: dict[str, Any], where: Condition | None) -> dict[str, Any]:
    """A model's hints for its source, with the condition's columns. The model's own keep their kinds."""
    if where is None:
        return hints
    columns, text, numeric = hints["columns"], hints["text"], hints["numeric"]
    own = [] if columns is None else [name for name in where.columns if name not in columns]
    return hints | {
        "columns": None if columns is None else (*columns, *own),
        "text": (*text, *(name for name in where.labels if name in own)),
        "numeric": (*numeric, *(name for name in where.numeric if name not in (*text, *numeric))),
    }


def left_out(where: Condition, verdicts: Array) -> list[tuple[SourceWarning, int]]:
    """A warning and a count for the rows that fail the condition, and for those that it cannot judge."""
    columns = listing([repr(name) for name in where.columns])
    counts = {
        f"Left out, since they do not meet the condition {where.text}.": verdicts == 0,
        f"Left out, since the condition {where.text} has no value for them: it reads {columns}.": np.isnan(
            verdicts
        ),
    }
    return [(SourceWarning.of(WHERE, text), int(rows.sum())) for text, rows in counts.items() if rows.any()]
