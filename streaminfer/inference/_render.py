"""Results as JSON data, terminal text and notebook HTML. Names from the data stay harmless when shown."""

from __future__ import annotations

import dataclasses
import html
import math
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from streaminfer._text import listing
from streaminfer.inference._fit import Alarm
from streaminfer.inference._parts import plain

if TYPE_CHECKING:
    from streaminfer.inference._snapshot import Snapshot

_LINE = 80
_ALARMS_SHOWN = 5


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


def snapshot_page(snapshot: Snapshot) -> Page:
    title = snapshot.model if snapshot.formula is None else f"{snapshot.model}: {snapshot.formula}"
    if snapshot.event is not None:
        title += f"  (event: {snapshot.event})"
    facts = [f"n = {snapshot.n:,}"]
    if snapshot.skipped:
        facts.append(f"{snapshot.skipped:,} skipped")
    if snapshot.effective_n != snapshot.n:
        facts.append(f"effective n = {snapshot.effective_n:,.0f}")
    facts += [snapshot.method, f"{snapshot.covariance_kind} covariance"]
    heading = [title, ", ".join(facts)]
    if snapshot.anytime:
        heading.append(f"Anytime intervals and p-values, tuned for {snapshot.anytime_rows:,} rows")

    cells = snapshot._cells()
    for row, fixed, std_error in zip(cells[1:], snapshot.fixed, snapshot.std_error, strict=True):
        if fixed or (snapshot.constraints and std_error == 0):
            row[2:] = "fixed" if fixed else "at bound", "", "", ""
    tables = [cells] if snapshot.terms else []
    notes = []
    if snapshot.constraints:
        cells = [["constraint", "multiplier", "std error", *snapshot._bounds_header(), "active"]]
        for c in snapshot.constraints:
            values = (c.multiplier, c.std_error, c.lower, c.upper)
            cells.append([c.constraint, *map(number, values), "yes" if c.active else "no"])
        tables.append(cells)
        notes.append(
            f"residuals: feasibility {snapshot.feasibility:.1e}, stationarity {snapshot.stationarity:.1e}"
        )
    if (earlier := len(snapshot.alarms) - _ALARMS_SHOWN) > 0:
        notes.append(f"Earlier alarms not shown: {earlier:,}.")
    notes += map(describe_alarm, snapshot.alarms[-_ALARMS_SHOWN:])
    return Page(heading, tables, [*notes, *snapshot._warning_notes()])


def snapshot_dict(snapshot: Snapshot) -> dict[str, Any]:
    terms = [dataclasses.asdict(row) for row in snapshot]
    result = {
        "n": snapshot.n,
        "skipped": snapshot.skipped,
        "level": snapshot.level,
        "method": snapshot.method,
        "model": snapshot.model,
        "formula": snapshot.formula,
        "covariance": snapshot.covariance_kind,
        "anytime": snapshot.anytime,
        "anytime_rows": snapshot.anytime_rows,
        "effective_n": snapshot.effective_n,
        "event": snapshot.event,
        "terms": terms,
        "warnings": [dataclasses.asdict(warning) for warning in snapshot.warnings],
        "alarms": [dataclasses.asdict(alarm) for alarm in snapshot.alarms],
    }
    if snapshot.constraints:
        for term, fixed in zip(terms, snapshot.fixed, strict=True):
            term["fixed"] = fixed
        result["constraints"] = [dataclasses.asdict(constraint) for constraint in snapshot.constraints]
        result |= {"feasibility": snapshot.feasibility, "stationarity": snapshot.stationarity}
    return {key: plain(value) for key, value in result.items()}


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
    return f"alarm at row {alarm.row:,}: a change from about row {alarm.start:,} moved {what}."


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
