"""Match the names that the user typed to those in the data."""

from __future__ import annotations

import difflib
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

SPACE = " \t\r\n\x0b\x0c\0\x1a\xa0\u200b\u202f\u3000\ufeff"


def tidy(text: str) -> str:
    """`text` without the blanks around it, with its accents composed and its no-break spaces plain."""
    text = text.strip(SPACE)
    return text if text.isascii() else unicodedata.normalize("NFC", text).replace("\xa0", " ")


def fold(name: str) -> str:
    return tidy(name).casefold()


def quote(value: object, most: int = 40) -> str:
    """A value from the data, safe and short enough to print."""
    if isinstance(value, str):
        return repr(value[:most] + "..." if len(value) > most else value)
    text = repr(value)
    return text[:most] + "..." if len(text) > most else text


def find(wanted: Iterable[str], names: Sequence[str]) -> dict[str, list[int]]:
    """Where each wanted name is: spelt exactly, or failing that, in another case or with blanks."""
    wanted = dict.fromkeys(wanted)
    exact, loose = defaultdict(list), defaultdict(list)
    for index, name in enumerate(names):
        exact[name].append(index)
        if name not in wanted:
            loose[fold(name)].append(index)
    return {name: found for name in wanted if (found := exact.get(name) or loose.get(fold(name)))}


def suggestion(name: str, names: Sequence[str]) -> str:
    """A sentence to append to a message about a misspelt `name`; empty if nothing is near."""
    folded = {fold(candidate): candidate for candidate in names if 0 < len(candidate) < 200}
    near = difflib.get_close_matches(fold(name), folded, n=1)
    return f" Did you mean {quote(folded[near[0]])}?" if near else ""


def absent(name: str, where: str, names: Sequence[str]) -> str:
    """Say that a column is not among `names`, and which is nearest, or failing that which there are."""
    names = [candidate for candidate in names if candidate]
    more = f" and {len(names) - 12:,} more" if len(names) > 12 else ""
    listing = f" Its columns are {', '.join(map(quote, names[:12]))}{more}." if names else ""
    by_index = {f"{name}.0", f"0.{name}"}.intersection(names) or set(names) == {"columns", "index", "data"}
    if by_index:
        return f"No column {name!r} in {where}.{listing} If pandas wrote it as JSON, use orient='records'."
    return f"No column {name!r} in {where}.{suggestion(name, names) or listing}"
