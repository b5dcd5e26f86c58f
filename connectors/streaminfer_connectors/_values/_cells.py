"""What the text of one cell means."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from .._options import Options
from . import _numbers
from ._arrays import TEXT, array_of, true_rows
from ._names import fold, quote, tidy

Faults = dict[int, str]
"""Why each bad row is bad, by its index."""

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
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
}
_TRUE = {"true", "wahr", "vrai", "verdadero", "verdadeiro", "vero"}
_FALSE = {"false", "falsch", "faux", "falso"}
TRUTH_WORDS = _TRUE | _FALSE
TRUTHS = dict.fromkeys((*_TRUE, "t", "yes", "y", "on", "1", "1.0"), True) | dict.fromkeys(
    (*_FALSE, "f", "no", "n", "off", "0", "0.0"), False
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

    def is_gap(self, text: str) -> bool:
        """Whether a tidy cell is missing, in a column that is not text."""
        return text.casefold() in self._gaps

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

    def label(self, text: str, declared: bool) -> str | None:
        """In a `declared` category, `2.0` and `2` are one level, as are `TRUE` and `true`."""
        if text in self.missing:
            return None
        if declared and (whole := _WHOLE.fullmatch(text)):
            return whole[1]
        return text.capitalize() if declared and text.lower() in ("true", "false") else text


def by_value(name: str, array: pa.Array, kind: str, read: Callable[[str], Any], faults: Faults) -> pa.Array:
    """Read each distinct cell once, in the order of the rows.

    A bad one becomes null, and adds to `faults`.
    """
    encoded = pc.dictionary_encode(array)
    values, reasons = [], {}
    for text in encoded.dictionary.to_pylist():
        try:
            values.append(read(tidy(text)))
        except CellError as error:
            values.append(None)
            reasons[text] = f"column {quote(name)} holds {error}"
    if reasons:
        cells = array.cast(pa.string())
        bad = pc.is_in(cells, array_of(list(reasons), TEXT))
        for row, text in zip(true_rows(bad).tolist(), cells.filter(bad).to_pylist(), strict=True):
            faults.setdefault(row, reasons[text])
    return array_of(values, kind).take(encoded.indices)
