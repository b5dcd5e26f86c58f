"""What a condition on rows asks of a source, and how the rows that it leaves out are told."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from streaminfer._block import Array
from streaminfer._model import Needs
from streaminfer._text import listing
from streaminfer.features._condition import Condition
from streaminfer_connectors._base import SourceWarning

if TYPE_CHECKING:
    import pyarrow as pa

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
    parts = hints["parts"]
    return hints | {
        "parts": parts and ((*parts[0], *own), *parts[1:]),
        "columns": None if columns is None else (*columns, *own),
        "text": (*text, *(name for name in where.labels if name in own)),
        "numeric": (*numeric, *(name for name in where.numeric if name not in (*text, *numeric))),
    }


def passing_labels(verdicts: Array, rows: pa.RecordBatch, needs: Needs | None) -> Array:
    """`verdicts`, in which a label that comes in a row of its own passes if it leaves the condition open."""
    if needs is None or not needs.parts:
        return verdicts
    predicted, labelled = (
        ~np.asarray(rows[name].is_null(nan_is_null=True)) if name in rows.schema.names else np.False_
        for name, *_ in needs.parts
    )
    return np.where(np.isnan(verdicts) & labelled & ~predicted, 1.0, verdicts)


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
