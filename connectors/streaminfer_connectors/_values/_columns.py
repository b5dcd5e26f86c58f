"""The columns of one source: which are wanted, and the kind that each has turned out to be."""

from __future__ import annotations

import dataclasses
import os
from collections import Counter
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

from .._base import SourceError
from .._options import Options
from . import _names
from ._arrays import BOOLEAN, DATE, NUMBER, TEXT
from ._names import quote

_DESCRIPTIONS = {NUMBER: "numbers", BOOLEAN: "true and false", TEXT: "text", DATE: "dates"}

MEASURE = "measure"
"""What a cell such as `10mg` suggests: a number, unless it is one of a few labels beside words."""

# A column with more distinct words than this is a category, whatever follows.
_FEW_WORDS = 8


class Columns:
    """What a source remembers of its columns, from file to file and across a resume.

    Attributes
    ----------
    kinds
        Each column's kind, from its first values on. It never changes.
    units, orders
        A numeric column's unit, and the orders of day, month and year that a date column may still have.
    wanted
        The columns to yield, or None for all.
    warn
        The source's `warn`.
    """

    is_scout = False

    def __init__(self, options: Options, notify: Callable[[str], None], warn: Callable[..., None]) -> None:
        self.options, self.warn = options, warn
        self.wanted = None if options.columns is None else list(dict.fromkeys(options.columns))
        self.declared = frozenset((*options.text, *options.verbatim))
        self.kinds: dict[str, str] = {}
        self.units: dict[str, str] = {}
        self.orders: dict[str, list[str]] = {}
        self._notify = notify
        self._notified: set[str] = set()
        self._maybe_numeric: dict[str, dict[str, list[str]]] = {}
        self._found: set[str] = set()
        self._lacking: dict[str, str] = {}

    def export(self) -> dict[str, Any]:
        return {
            "kinds": dict(self.kinds),
            "doubts": dict(self._maybe_numeric),
            "found": sorted(self._found),
            "units": dict(self.units),
            "orders": dict(self.orders),
        }

    def restore(self, saved: dict[str, Any] | None) -> None:
        if saved:
            self.kinds, self._maybe_numeric, self._found = (
                dict(saved["kinds"]),
                dict(saved["doubts"]),
                set(saved["found"]),
            )
            self.units, self.orders = dict(saved.get("units", {})), dict(saved.get("orders", {}))

    def scouting(self, name: str) -> Columns:
        """A copy that tells nobody anything, and gives column `name` as it is written."""
        options = dataclasses.replace(self.options, text=(*self.options.text, name), on_error="skip")
        copy = Columns(options, lambda message: None, lambda *_, **__: None)
        # As text, the other columns of dates raise no questions of their own.
        copy.kinds = {other: TEXT if kind == DATE else kind for other, kind in self.kinds.items()}
        copy.is_scout = True
        return copy

    def is_news(self, topic: str) -> bool:
        """True the first time that it is asked about a topic."""
        news = topic not in self._notified
        self._notified.add(topic)
        return news

    def notify_once(self, message: str, topic: str | None = None) -> None:
        """Give a notice, once for each topic. Whatever drops or reinterprets rows takes `warn_once`."""
        if self.is_news(topic or message):
            self._notify(message)

    def warn_once(self, code: str, message: str, topic: str) -> None:
        """Give a warning that snapshots will carry, once for each code and topic."""
        if self.is_news(f"{code} {topic}"):
            self.warn(code, message, topic=topic)

    def known(self) -> list[str]:
        """The names whose spelling is fixed, because the user typed them or they have been yielded."""
        if self.wanted is not None:
            return self.wanted
        options = self.options
        return [*options.numeric, *options.text, *filter(None, [options.target]), *self.kinds]

    def select(self, names: Sequence[str], where: str, alone: bool, hint: str = "") -> dict[str, int | None]:
        """For each column to yield, its index in a header, or None if that lacks it.

        A wanted column must be there if the header is the source's only one.
        """
        self.check_width(len(names), where)
        found = _names.find(self.known(), names)
        if self.wanted is None:
            spelling = {index: name for name, indices in found.items() for index in indices}
            found = {}
            for index, name in enumerate(names):
                if name:
                    found.setdefault(spelling.get(index, name), []).append(index)
        for name, indices in found.items():
            if len(indices) > 1:
                first, second = indices[:2]
                raise SourceError(
                    f"{where} has more than one column {quote(name)}: number {first + 1}, "
                    f"{quote(names[first])}, and number {second + 1}, {quote(names[second])}. Rename one."
                )
        for name in self.wanted or ():
            if name not in found and not (self._comes_apart(name, found) and self._is_spelt(name, names)):
                message = _names.absent(name, where, names) + hint
                if alone:
                    raise SourceError(message)
                self._lacking.setdefault(name, message)
                self.warn_once(
                    "absent-column",
                    f"{message} Its rows count as missing.",
                    f"{name} {os.path.abspath(where)}",
                )
        self._found.update(found)
        return {name: found[name][0] if name in found else None for name in self.wanted or found}

    def note_fields(self, found: Iterable[str], keys: Callable[[], Sequence[str]], where: str) -> None:
        """Note the wanted fields that some records had. `keys` gives all their fields, for a message."""
        self._found.update(found)
        for name in self.wanted or ():
            if name not in self._found and name not in self._lacking:
                apart = self._comes_apart(name, self._found)
                if apart and (not self.is_news(f"apart {name}") or self._is_spelt(name, keys())):
                    continue
                self._lacking[name] = _names.absent(name, where, keys())
                self.warn_once(
                    "absent-column", f"{self._lacking[name]} Rows without it count as missing.", name
                )

    def _comes_apart(self, name: str, found: Container[str]) -> bool:
        """Whether `name` is of one of the `parts` that is absent, while another is there."""
        parts = self.options.parts
        return any(part[0] in found for part in parts) and any(
            name in part and part[0] not in found for part in parts
        )

    def _is_spelt(self, name: str, names: Sequence[str]) -> bool:
        """Whether no unused column looks like the absent `name`."""
        return not _names.suggestion(name, [other for other in names if other not in (self.wanted or ())])

    def all_found(self) -> bool:
        return self._found.issuperset(self.wanted or ())

    def finish(self) -> None:
        """At the end of the source, refuse a wanted column that never came."""
        for name, message in self._lacking.items():
            if name not in self._found:
                raise SourceError(message)

    def check_width(self, count: int, where: str) -> None:
        if count > self.options.max_columns:
            raise SourceError(
                f"{where} has {count:,} columns, past the limit of {self.options.max_columns:,}. "
                "Raise it with --max-columns."
            )

    def kind(self, name: str) -> str | None:
        return TEXT if name in self.declared else self.kinds.get(name)

    def decide(self, name: str, distinct: Counter[str], rows: Counter[str]) -> str | None:
        """Fix a column's kind, from how many distinct values and rows suggest each.

        Numbers win a tie, so that a stray word is reported rather than making a category of them.
        """
        if not distinct:
            return None
        measures = TEXT if distinct[TEXT] and distinct[MEASURE] <= _FEW_WORDS else NUMBER
        for counts in (distinct, rows):
            counts.update({measures: counts.pop(MEASURE, 0)})
        kind = next(
            (
                kind
                for kind in (NUMBER, DATE, BOOLEAN)
                if 2 * rows[kind] > rows.total()
                or (kind != BOOLEAN and 2 * distinct[kind] >= distinct.total())
            ),
            NUMBER if name in self.options.numeric else TEXT,
        )
        self.kinds[name] = kind
        if kind == TEXT:
            self._maybe_numeric[name] = {"words": [], "numbers": []}
            if rows[NUMBER] * 5 > rows.total():
                self.warn_once(
                    "mixed-column",
                    f"Column {quote(name)} holds both words and numbers, and is read as a category.",
                    name,
                )
        return kind

    def require(self, name: str, kind: str, where: str) -> None:
        """Hold a column that comes with a type to the kind that it had before."""
        if name not in self.declared and (before := self.kinds.setdefault(name, kind)) != kind:
            raise SourceError(
                f"Column {quote(name)} holds {_DESCRIPTIONS[kind]} in {where}, but held "
                f"{_DESCRIPTIONS[before]} before. If it is a category, write C({name})."
            )

    def check_category(
        self, name: str, labels: Iterable[str], is_number: Callable[[str], bool], where: str
    ) -> None:
        """Refuse a column that was taken for text on its first values, once it is plainly one of numbers."""
        if name not in self._maybe_numeric:
            return
        words, numbers = (dict.fromkeys(self._maybe_numeric[name][key]) for key in ("words", "numbers"))
        for label in labels:
            (numbers if is_number(label) else words)[label] = None
        if len(words) > _FEW_WORDS:
            del self._maybe_numeric[name]
            return
        if words and len(numbers) > len(words):
            message = (
                f"{where}: column {quote(name)} began with {quote(next(iter(words)))} and is read as a "
                f"category, but goes on with numbers such as {quote(next(iter(numbers)))}. If the word means "
                f"missing, pass it as --na-value and start again; if it is a level, write C({name})."
            )
            if len(numbers) > _FEW_WORDS:
                raise SourceError(message)
            self.warn_once("mixed-column", message, f"numbers in {name}")
        self._maybe_numeric[name] = {"words": list(words), "numbers": list(numbers)[:_FEW_WORDS]}
