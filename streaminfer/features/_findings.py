"""Warnings about the variables themselves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from streaminfer._text import did_you_mean, listing
from streaminfer.features._schema import Schema
from streaminfer.features._variables import ABSENT, Variables, is_number
from streaminfer.inference._fit import Finding


def variable_findings(schema: Schema, variables: Variables, n: int) -> Iterator[Finding]:
    factors = schema.factors(variables)
    for name, levels in zip(variables.categories, variables.levels, strict=True):
        if len(levels) >= 20 and len(levels) > n / 2:
            yield Finding(
                "id-column",
                f"{name} has {len(levels):,} levels in {n:,} rows. It looks like an ID column: leave it out.",
            )
        spellings = defaultdict(list)
        for level in levels:
            spellings[level.casefold()].append(repr(level))
        if twins := [" and ".join(group) for group in spellings.values() if len(group) > 1]:
            yield Finding(
                "letter-case",
                f"{name} keeps apart levels that differ only in letter case: {listing(twins, 4)}.",
            )
        texts = [repr(level) for level in levels if not is_number(level) and level != ABSENT]
        declared = name in factors and factors[name].categorical
        if not declared and len(levels) - len(texts) > max(2, 2 * len(texts)):
            odd = f" but for {listing(texts, 3)}" if texts else ""
            yield Finding(
                "numbers-as-text",
                f"{name} came as text and so is a category, though its values are numbers{odd}. "
                f"Convert it to numbers, or write C({name}) in a formula if that is meant.",
            )
    for name, level in schema.pinned(variables).items():
        if level not in variables.codes[name]:
            yield Finding(
                "reference",
                f"The reference level {level!r} of {name} has not appeared, so the first level stands in."
                + did_you_mean(level, variables.codes[name]),
            )
    if variables.dates:
        yield Finding(
            "dates", f"Dates in {listing(variables.dates)} are counted in days, from 1970-01-01 UTC."
        )
