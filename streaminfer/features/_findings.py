"""Warnings about the variables themselves."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from streaminfer._text import did_you_mean, listing
from streaminfer.features._schema import Schema, id_hint
from streaminfer.features._terms import Factor
from streaminfer.features._variables import (
    ABSENT,
    Variables,
    are_intervals,
    by_number,
    in_order,
    is_number,
    level_of,
)
from streaminfer.inference._fit import Finding

# How a float is named from 1e16 up to the largest 64-bit integers.
_LONG_FLOAT = re.compile(r"-?\d(\.\d+)?e\+1[6-9]")


def variable_findings(schema: Schema, variables: Variables, n: int) -> Iterator[Finding]:
    factors = schema.factors(variables)
    for name, levels in zip(variables.categories, variables.levels, strict=True):
        if len(levels) >= 20 and len(levels) > n / 2:
            yield Finding(
                "id-column",
                f"{name} has {len(levels):,} levels in {n:,} rows. It looks like an ID column: leave it out, "
                f"{id_hint(name)}.",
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
        yield from number_findings(name, levels)
    yield from _order_findings(schema, variables)
    if variables.unaligned:
        yield Finding(
            "index",
            f"The pandas index of {listing(variables.unaligned)} differs from the table's. Rows are paired "
            "by position, not by label: if the labels are meant, reindex it first.",
        )
    for name, level in schema.pinned(variables).items():
        if level not in variables.codes[name]:
            yield Finding(
                "reference",
                f"The reference level {level!r} of {name} has not appeared, so the first level stands in."
                + did_you_mean(level, variables.codes[name]),
            )
    if variables.classes and (chosen := schema.reference.get(schema.labels_name)) is not None:
        label, labels = level_of(chosen), list(map(level_of, variables.classes))
        if label not in labels:
            yield Finding(
                "reference",
                f"The reference label {label!r} has not appeared, so the first label stands in."
                + did_you_mean(label, labels),
            )
    if variables.dates:
        yield Finding(
            "dates", f"Dates in {listing(variables.dates)} are counted in days, from 1970-01-01 UTC."
        )


def number_findings(name: str, levels: Iterable[str]) -> Iterator[Finding]:
    """What is doubtful about the levels that are numbers."""
    numbers = list(filter(is_number, levels))
    if rounded := [level for level in numbers if _LONG_FLOAT.fullmatch(level)]:
        yield Finding(
            "rounded-ids",
            f"{name} came as floats too large to keep their last digits, such as {rounded[0]}, so "
            "different ids may have become one. Read it as integers (Int64 in pandas) or as text.",
        )
    alone = set(by_number(numbers).values())
    if twins := [repr(level) for level in in_order(numbers, True) if level not in alone]:
        yield Finding(
            "same-number", f"{name} keeps apart levels that spell the same number: {listing(twins, 6)}."
        )


def _order_findings(schema: Schema, variables: Variables) -> Iterator[Finding]:
    """For each ordered category whose reference is not its first level, by no choice of the user's."""
    if not variables.declared:
        return
    factors, pinned = schema.factors(variables), schema.pinned(variables)
    pieces = schema.pieces(variables)
    reduced = {name for p in pieces for name, full in zip(p.categories, p.full, strict=True) if not full}
    for name, order in variables.declared:
        levels, factor = variables.codes[name], factors.get(name, Factor(name, (name,)))
        ours = variables.sorted_levels(name, list(levels), factor.categorical)[0]
        # Intervals are in their own order already, however few of them were declared.
        first = ours if are_intervals(order) else next((level for level in order if level in levels), ours)
        if first != ours and name in reduced and name not in pinned:
            column = factor.columns[0]
            yield Finding(
                "declared-order",
                f"The reference level of {name} is {ours!r}, the first in sorted order, though the "
                f"column's own order begins with {first!r}, which statsmodels would take. Pass "
                f"reference={{{column!r}: {first!r}}} (--reference {column}={first}) to do the same.",
            )
