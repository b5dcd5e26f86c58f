"""What the text of one cell means."""

from __future__ import annotations

import contextlib
import datetime as dt
import re

from .._options import Options
from . import _numbers
from ._arrays import BOOLEAN, DATE, NUMBER, TEXT
from ._names import fold, quote, tidy

# Missing in every column: the spellings that pandas, R, spreadsheets and databases write.
MISSING = (
    *(
        "",
        "NA",
        "N/A",
        "n/a",
        "N/a",
        "#N/A",
        "#N/A N/A",
        "#NA",
        "<NA>",
        "NULL",
        "null",
        "Null",
        "None",
        "\\N",
    ),
    *("NaN", "nan", "NAN", "-NaN", "-nan", "NaT", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"),
)
# Missing, in any letter case, in a column that is not text.
_GAPS = {text.casefold() for text in MISSING} | {
    *("-", "--", "\u2013", "\u2014", ".", "..", "?", "n.a.", "nil", "missing", "(null)", "undefined", "#nv"),
}
_TRUE = {"true", "wahr", "vrai", "verdadero", "verdadeiro", "vero"}
_FALSE = {"false", "falsch", "faux", "falso"}
TRUTH_WORDS = _TRUE | _FALSE
TRUTHS = dict.fromkeys((*_TRUE, "t", "yes", "y", "on", "1", "1.0"), True) | dict.fromkeys(
    (*_FALSE, "f", "no", "n", "off", "0", "0.0"), False
)

_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(?:[T ](\d\d?)(:.*))?", re.ASCII)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_OTHER_DATE = re.compile(
    rf"(?:\d\d?([-/.])\d\d?\1|\d\d?[- ]{_MONTH}[-, ]+|{_MONTH} \d\d?,? )(?:\d\d){{1,2}}(?:,?[T ]\d\d?:.*)?",
    re.ASCII | re.IGNORECASE,
)
_WHOLE = re.compile(r"(-?\d+)\.0+", re.ASCII)
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


class CellError(Exception):
    """A cell does not fit its column. The message goes on from "column 'x' holds"."""


def microseconds(moment: dt.date) -> int:
    """The time since 1970. One without a zone is taken as UTC."""
    if not isinstance(moment, dt.datetime):
        moment = dt.datetime.combine(moment, dt.time())
    return (moment.replace(tzinfo=moment.tzinfo or dt.UTC) - _EPOCH) // dt.timedelta(microseconds=1)


def misfit(value: object, name: str, expected: str) -> CellError:
    return CellError(
        f"{quote(value)}, which is not {expected}. If that means missing, pass it as --na-value; "
        f"if the column is a category, write C({name if name.isidentifier() else f'`{name}`'})."
    )


class Cells:
    """Readers of single cells. Each gives None for a missing value and raises `CellError` for a bad one.

    `has_null` says that the format can write a null, so that no word stands for one in a text column.
    """

    def __init__(self, options: Options, has_null: bool) -> None:
        usual = [""] if has_null else [text for text in MISSING if text not in options.keep_values]
        self.missing = frozenset([*usual, *map(tidy, options.na_values)])
        self._gaps = (_GAPS - set(map(fold, options.keep_values))) | set(map(fold, options.na_values))
        self._date_format = options.date_format

    def kind_of(self, text: str) -> str | None:
        """The kind of column that a tidy cell suggests; None if it may be a missing value."""
        folded = text.casefold()
        if folded in self._gaps:
            return None
        if _numbers.looks_numeric(text):
            return NUMBER
        if folded in TRUTH_WORDS:
            return BOOLEAN
        if _YEAR_FIRST.fullmatch(text) or _OTHER_DATE.fullmatch(text) or self._moment(text):
            return DATE
        return TEXT

    def number(self, text: str, name: str, mark: str | None) -> float | None:
        if text.casefold() in self._gaps:
            return None
        if mark is None:
            point, comma = _numbers.parse(text, "."), _numbers.parse(text, ",")
            if point is not None and comma is not None and point != comma:
                raise CellError(
                    f"{quote(text)}, which is {point:.15g} with --decimal '.' and {comma:.15g} with "
                    "--decimal ','. Nothing else shows which is meant, so pass one of the two."
                )
            value = comma if point is None else point
        else:
            value = _numbers.parse(text, mark)
        if value is not None:
            return value
        if _numbers.is_number(text):
            raise CellError(
                f"{quote(text)}, but its decimal mark is {mark!r}. To name the mark, pass --decimal."
            )
        raise misfit(text, name, "a plain number" if _numbers.looks_numeric(text) else "a number")

    def flag(self, text: str, name: str) -> bool | None:
        folded = text.casefold()
        if folded in TRUTHS or folded in self._gaps:
            return TRUTHS.get(folded)
        raise misfit(text, name, "true or false")

    def date(self, text: str, name: str) -> int | None:
        if text.casefold() in self._gaps:
            return None
        if moment := self._moment(text):
            return microseconds(moment)
        if not _OTHER_DATE.fullmatch(text):
            raise misfit(text, name, "a date")
        if self._date_format:
            raise CellError(f"{quote(text)}, which does not fit --date-format {self._date_format!r}.")
        raise CellError(
            f"{quote(text)}, a date that does not begin with its year. "
            "Say how to read it with --date-format, such as '%d/%m/%Y', '%m/%d/%y' or '%d %b %Y'."
        )

    def label(self, text: str, declared: bool) -> str | None:
        """In a `declared` category, `2.0` and `2` are one level, as are `TRUE` and `true`."""
        if text in self.missing:
            return None
        if declared and (whole := _WHOLE.fullmatch(text)):
            return whole[1]
        return text.capitalize() if declared and text.lower() in ("true", "false") else text

    def _moment(self, text: str) -> dt.datetime | None:
        if self._date_format:
            with contextlib.suppress(ValueError, re.error):
                return dt.datetime.strptime(text, self._date_format)
        if match := _YEAR_FIRST.fullmatch(text):
            year, _, month, day, hour, rest = match.groups()
            time = (
                f"T{hour:0>2}{rest.replace(' UTC', 'Z').replace(' +', '+').replace(' -', '-')}"
                if hour
                else ""
            )
            with contextlib.suppress(ValueError):
                return dt.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{time}")
        return None
