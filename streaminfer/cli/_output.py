"""Results as text for standard output: a table, JSON lines or CSV."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

from streaminfer.estimators._group_names import By, GroupNames
from streaminfer.inference._render import Page, printable
from streaminfer.inference._table import table_cells

_NUMBERS = ("estimate", "std_error", "lower", "upper", "p_value")

Events = Mapping[str | None, Sequence[dict[str, Any]]]


def by_group(result: Any) -> Mapping[str | None, Any]:
    """The snapshots of a result, by group. A model without groups has the one key None."""
    return result if isinstance(result, dict) else {None: result}


class Formatter:
    """Gives the text of each result in turn."""

    def __init__(self, form: str | None, by: By | None) -> None:
        self.form = form or "table"
        self._by, self._names = by, GroupNames(by or ())
        self._first = True
        self._told: set[Any] = set()

    def text(self, result: Any, events: Events | None = None) -> str:
        first, self._first = self._first, False
        if self.form == "json":
            return self._json(result, events or {})
        if self.form == "csv":
            return self._csv(result, first)
        return ("" if first else "\n") + self.table(result) + "\n"

    def table(self, result: Any) -> str:
        return "\n\n".join(
            ("" if group is None else f"{printable(self._names.heading(group))}\n") + snapshot.summary()
            for group, snapshot in by_group(result).items()
        )

    def overview(self, result: Any) -> str:
        """`table`, but with all groups in one table, so that more of them fit on a screen."""
        if self._by is None:
            return str(result)
        rows, notes = [], []
        for group, snapshot in result.items():
            header, *cells = table_cells(snapshot)
            cells += table_cells(snapshot.effects)[1:]
            rows += [
                [group if k == 0 else "", f"{snapshot.n:,}" if k == 0 else "", *row]
                for k, row in enumerate(cells)
            ]
            codes = [
                *dict.fromkeys(warning.code for warning in snapshot.warnings),
                *["alarm"] * bool(snapshot.alarms),
            ]
            notes += [f"{self.place(group)}{', '.join(codes)}"] if codes else []
        return Page([], [[[self._names.title, "n", *header], *rows]], notes).text()

    def _json(self, result: Any, events: Events) -> str:
        lines, ungrouped = [], getattr(result, "ungrouped", None)
        for group, snapshot in by_group(result).items():
            data = (
                snapshot.to_dict()
                if group is None
                else {**self._names.described(group), **snapshot.to_dict(), "ungrouped": ungrouped}
            )
            if events.get(group):
                data = data | {"events": events[group]}
            lines.append(json.dumps(data, allow_nan=False) + "\n")
        return "".join(lines)

    def _csv(self, result: Any, first: bool) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if first:
            writer.writerow(["term", *_NUMBERS, "n", *([] if self._by is None else ["group"])])
        for group, snapshot in by_group(result).items():
            data = snapshot.to_dict()
            rest = [data["n"], *([] if group is None else [spreadsheet_text(group)])]
            rows = [*data["terms"], *data.get("effects", ()), *data.get("features", ())]
            writer.writerows([spreadsheet_text(row["term"]), *map(row.get, _NUMBERS), *rest] for row in rows)
        return text.getvalue()

    def asides(self, result: Any) -> list[str]:
        """The warnings that CSV has no place for, each only the first time."""
        lines = []
        for group, snapshot in by_group(result).items() if self.form == "csv" else ():
            for warning in snapshot.to_dict()["warnings"]:
                if (key := (group, warning["code"], *warning["terms"])) not in self._told:
                    self._told.add(key)
                    lines.append(f"{self.place(group)}warning ({warning['code']}): {warning['message']}")
        return [printable(line) for line in lines]

    def place(self, group: str | None) -> str:
        return "" if group is None else f"{self._names.heading(group)}: "


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
