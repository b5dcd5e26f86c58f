"""Contrasts and hypotheses, as users write them, turned into weights over the terms."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import ConstraintError
from streaminfer.expressions._expression import linear_form
from streaminfer.expressions._names import Factors, factors, find_term

Combination: TypeAlias = str | Mapping[str, float] | Sequence[float] | Array

_PIECE = re.compile(r"`[^`]*`|\[[^\]]*\]|.", re.DOTALL)


def read_combination(combination: Combination, terms: tuple[str, ...]) -> tuple[str, Array, float]:
    """Its label, its weight on each term, and its constant."""
    if isinstance(combination, str):
        label = combination.strip()
        weights, constant = linear_form(combination, terms)
    else:
        weights, constant = _weights(combination, terms), 0.0
        signed = " ".join(
            ("- " if weight < 0 else "+ ") + (term if abs(weight) == 1 else f"{abs(weight):g}*{term}")
            for term, weight in zip(terms, weights.tolist(), strict=True)
            if weight
        )
        label = signed.removeprefix("+ ")
    if not (np.isfinite(weights).all() and np.isfinite(constant)):
        raise ConstraintError(f"The weights in {label!r} must be finite.")
    if not weights.any():
        raise ConstraintError(f"{label or 'The combination'!r} gives every term the weight 0.")
    return label, weights, float(constant)


def _weights(combination: Combination, terms: tuple[str, ...]) -> Array:
    # `items` also takes in a pandas Series, whose order need not be that of the terms.
    named = list(combination.items()) if hasattr(combination, "items") else None
    try:
        values = np.array(combination if named is None else [value for _, value in named], dtype=float)
    except (TypeError, ValueError):
        raise ConstraintError(
            "A contrast is text such as 'a - b', a dict of weights by term, or one weight for each term."
        ) from None
    if values.shape != (len(terms if named is None else named),):
        raise ConstraintError(
            f"Give one weight for each of the {len(terms)} terms, not shape {values.shape}."
        )
    if named is None:
        return values
    weights = np.zeros(len(terms))
    np.add.at(weights, np.array([find_term(str(name), terms) for name, _ in named], dtype=int), values)
    return weights


def read_hypotheses(
    hypotheses: Combination | Sequence[Combination], terms: tuple[str, ...]
) -> list[tuple[str, Array, float]]:
    """Each as `read_combination` gives it. A category's name stands for all its terms."""
    items: list = [hypotheses]
    if not isinstance(hypotheses, str) and not hasattr(hypotheses, "items") and np.iterable(hypotheses):
        items = list(hypotheses)
        if items and all(isinstance(item, int | float | np.number) for item in items):
            items = [items]
    categories: dict[Factors, list[str]] = {}
    for term in terms:
        categories.setdefault(tuple((variable, "") for variable, _ in factors(term)), []).append(term)
    combinations: list[Combination] = []
    for item in items:
        if not isinstance(item, str) or item in terms:
            combinations.append(item)
            continue
        for text in _split(item):
            levels = categories.get(factors(text)) if text not in terms else None
            combinations.extend([{term: 1.0} for term in levels] if levels else [text])
    if not combinations:
        raise ConstraintError("There is no hypothesis to test.")
    return [read_combination(combination, terms) for combination in combinations]


def _split(text: str) -> list[str]:
    """Cut at the commas that are not part of a name."""
    parts, start, depth = [], 0, 0
    for piece in _PIECE.finditer(text):
        depth += (piece[0] == "(") - (piece[0] == ")")
        if piece[0] == "," and not depth:
            parts.append(text[start : piece.start()].strip())
            start = piece.end()
    return [*parts, text[start:].strip()]
