"""Tables and numbers as terminal text and notebook HTML. Names from the data stay harmless when shown."""

from __future__ import annotations

import dataclasses
import html
import math
import textwrap
import unicodedata
from collections.abc import Sequence

from streaminfer._text import listing
from streaminfer.inference._fit import Alarm

_LINE = 80


@dataclasses.dataclass(frozen=True)
class Page:
    """Lines of heading, tables (each with its header as the first row), and paragraphs of notes."""

    heading: Sequence[str]
    tables: Sequence[Sequence[Sequence[str]]]
    notes: Sequence[str]

    def text(self) -> str:
        notes = [
            textwrap.fill(
                printable(note), _LINE, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
            )
            for note in self.notes
        ]
        parts = ["\n".join(map(printable, self.heading)), *map(_text_table, self.tables), "\n".join(notes)]
        return "\n\n".join(part for part in parts if part)

    def html(self) -> str:
        heading = "<br>".join(map(_escaped, self.heading))
        notes = "".join(f"<p>{_escaped(note)}</p>" for note in self.notes)
        tables = "".join(map(_html_table, self.tables))
        # Without these classes a notebook would typeset a name between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>{tables}{notes}</div>'


def printable(text: str) -> str:
    """`text` with control and other invisible characters written as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def number(value: float) -> str:
    if math.isnan(value):
        return "NaN"
    size = abs(value)
    if size == 0:
        return "0"
    if 1e-4 <= size < 1e13:
        return f"{value:.6f}" if size < 1e5 else f"{value:.2f}"
    return f"{value:.3e}"


def probability(value: float) -> str:
    if math.isnan(value):
        return "NaN"
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def describe_alarm(alarm: Alarm) -> str:
    moves = [f"{term} by {change:+.4g}" for term, change in zip(alarm.terms, alarm.changes, strict=True)]
    what = listing(moves) or "the coefficients"
    if alarm.time:
        return (
            f"alarm at {alarm.time} (row {alarm.row:,}): a change from about {alarm.start_time} moved {what}."
        )
    return f"alarm at row {alarm.row:,}: a change from about row {alarm.start:,} moved {what}."


def describe_clusters(clusters: dict[str, int]) -> list[str]:
    return [f"{count:,} cluster{'s' * (count != 1)} in {column}" for column, count in clusters.items()]


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.category(c) in ("Mn", "Me") else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def _text_table(rows: Sequence[Sequence[str]]) -> str:
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [row[0] + gaps[0], *(gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _html_table(rows: Sequence[Sequence[str]]) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align:{"right" if k else "left"};padding:2px 8px">{_escaped(cell)}</{tag}>'
            for k, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    return (
        '<table style="font-variant-numeric:tabular-nums;margin:1em 0">'
        f"<thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
    )
