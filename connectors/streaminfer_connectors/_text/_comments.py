"""Notice rows that someone has commented out. CSV has no comments, so they are read."""

from __future__ import annotations

import re
from collections.abc import Callable

from .._values._columns import Columns
from ._format import Rows
from ._lines import rows_opening

# Not a spreadsheet's error, such as #N/A or #DIV/0!.
_COMMENT = re.compile(rb"\n#(?!N/?[AV]\b|[A-Z/0]{3,5}[!?])")


def warn_of_comments(columns: Columns, rows: Rows, text: bytes, place: Callable[[int], str]) -> None:
    """Where most rows begin with `#`, it is part of their first cell, as in an order's number."""
    if b"#" in text and 0 < 2 * len(found := rows_opening(_COMMENT, text, rows.lines)) <= len(rows.lines):
        columns.warn(
            "comment-row",
            f"{place(rows.lines[found[0]])} begins with #, and is learned as a row, as are any others like "
            "it. If they are comments, delete them, or pipe the file through grep -v '^#'.",
            topic="comment",
            rows=found,
        )
