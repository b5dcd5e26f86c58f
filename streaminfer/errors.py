"""The errors that streaminfer raises. A call that raises one leaves its model as it was."""

from __future__ import annotations

from collections.abc import Sequence

__all__ = [
    "CallableError",
    "CheckpointError",
    "ConfigurationError",
    "ConstraintError",
    "DataError",
    "FormulaError",
    "LimitError",
    "MergeError",
    "StreamInferError",
    "UnknownTermError",
]


class StreamInferError(ValueError):
    """The base of every error below."""


class ConfigurationError(StreamInferError):
    """An argument is out of range, or the combination asked for has no theory behind it."""


class FormulaError(StreamInferError):
    """A formula cannot be parsed, or names a column that the data lack."""


class ConstraintError(StreamInferError):
    """A constraint, contrast or hypothesis cannot be parsed or cannot hold."""


class UnknownTermError(StreamInferError, KeyError):
    """A name is not one of the model's terms."""

    def __str__(self) -> str:
        return str(self.args[0])


class DataError(StreamInferError):
    """Rows hold a value that the model cannot learn from.

    Parameters
    ----------
    reason
        Names the column and the value. It is also an attribute, as `rows` is.
    rows
        The positions, within the call, of the rows with this fault; empty when the fault is not that of
        particular rows.
    """

    def __init__(self, reason: str, rows: Sequence[int] = ()) -> None:
        super().__init__(reason, rows)
        self.reason = reason
        self.rows = rows

    def __str__(self) -> str:
        return f"{self.reason} (at index {self.rows[0]} of this batch)" if len(self.rows) else self.reason


class LimitError(StreamInferError):
    """A stated limit on terms, levels or groups would be passed."""


class CallableError(StreamInferError):
    """A user's function raised, or returned a wrong shape or a value that is not finite."""


class CheckpointError(StreamInferError):
    """A checkpoint cannot be written, or is refused."""


class MergeError(StreamInferError):
    """Two models do not belong together."""
