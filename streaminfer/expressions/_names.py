"""Matching a name as a user types it to one of the model's terms."""

from __future__ import annotations

import re
from collections.abc import Sequence

from streaminfer._text import did_you_mean, listing
from streaminfer.errors import UnknownTermError

Factors = tuple[tuple[str, str], ...]

_KNOTS = re.compile(r",(knots=)?\[[^\]]*\]")


def squeezed(name: str) -> str:
    return "".join(name.replace("`", "").split())


def factors(name: str) -> Factors:
    """The variable and the bracketed level (or "") of each factor of a term, in sorted order."""
    pairs = []
    text = squeezed(name)
    while text:
        # The brackets of `bs(x, knots=[1, 2])` are no level's.
        masked = _KNOTS.sub(lambda knots: "_" * len(knots[0]), text)
        colon, bracket = masked.find(":"), masked.find("[")
        end = len(text) if colon < 0 else colon
        if 0 <= bracket < end:
            close = text.find("]:", bracket)
            end = len(text) if close < 0 else close + 1
            pairs.append((text[:bracket], text[bracket:end]))
        else:
            pairs.append((text[:end], ""))
        text = text[end + 1 :]
    return tuple(sorted(pairs))


class TermIndex:
    """Finds terms by name. Spaces, backticks and the order of a product's factors do not matter."""

    def __init__(self, terms: Sequence[str]) -> None:
        self.terms = terms
        self._exact = {term: index for index, term in enumerate(terms)}
        self._loose: dict[Factors, int] = {}

    def get(self, name: str) -> int | None:
        for spelling in (name, name.replace("`", "")):
            if spelling in self._exact:
                return self._exact[spelling]
        if not self._loose:
            keys = [factors(term) for term in self.terms]
            flags = [
                tuple((variable, "" if level == "[T.True]" else level) for variable, level in key)
                for key in keys
            ]
            for spellings in (keys, flags):
                for index, key in enumerate(spellings):
                    self._loose.setdefault(key, index)
        return self._loose.get(factors(name))

    def unknown(self, name: str, place: str = "") -> UnknownTermError:
        known = f" The terms are {listing(self.terms)}." if self.terms else ""
        return UnknownTermError(f"{name!r}{place} is not a term.{did_you_mean(name, self.terms) or known}")

    def may_appear(self, name: str, categories: Sequence[str]) -> bool:
        """Whether a level that the stream has yet to show could make `name` a term."""
        variables = {squeezed(category) for category in categories}
        wanted = [
            (variable, "[T.True]" if variable in variables and not level else level)
            for variable, level in factors(name)
        ]
        levelled = [variable for variable, level in wanted if level]
        if not levelled or not variables.issuperset(levelled):
            return False
        kin = [key for key in map(factors, self.terms) if [v for v, _ in key] == [v for v, _ in wanted]]
        if not kin:
            return True
        bare = any(variable in variables and not level for variable, level in factors(name))
        return not bare and _coding(wanted) == _coding(kin[0])


def _coding(key: Sequence[tuple[str, str]]) -> list[bool]:
    return [level.startswith("[T.") for _, level in key]


def find_term(name: str, terms: Sequence[str]) -> int:
    """The position of `name` in `terms`. A true-or-false column's name finds its `[T.True]` term."""
    index = TermIndex(terms)
    position = index.get(name) if isinstance(name, str) else None
    if position is None:
        raise index.unknown(name)
    return position
