"""The parts of a formula after a `|`: which columns are instruments, and what a prediction reads."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

from streaminfer.features._coding import pieces_of
from streaminfer.features._layout import Layout, reported_columns
from streaminfer.features._schema import Schema
from streaminfer.features._terms import Factor, products_of
from streaminfer.features._variables import Variables


class Parts(NamedTuple):
    terms: list[int]
    """Places among the columns of `Schema.report`: all but the instruments and an absorbed intercept."""
    instruments: list[int]
    endogenous: tuple[int, ...]
    """Places among `terms`."""


def parts_of(schema: Schema, layout: Layout, variables: Variables) -> Parts | None:
    """None if the formula has no `|`."""
    formula = schema.formula(variables)
    if formula is None or not formula.has_parts:
        return None
    stop = len(formula.terms) - len(formula.instruments)
    exogenous, terms = (
        {
            piece.factors
            for piece in pieces_of(
                products_of(formula.terms[:end]), layout.constant is not None, variables.codes
            )
        }
        for end in (stop - len(formula.endogenous), stop)
    )
    levels = schema.ordered_levels(layout, variables)
    pieces = [column.piece.factors for column in reported_columns(layout.pieces, levels)]
    shown = [k for k, piece in enumerate(pieces) if piece in terms and (piece or not formula.absorbed)]
    return Parts(
        shown,
        [k for k, piece in enumerate(pieces) if piece not in terms],
        tuple(place for place, k in enumerate(shown) if pieces[k] not in exogenous),
    )


class _WithoutInstruments(Schema):
    def factors(self, variables: Variables) -> dict[str, Factor]:
        formula = self.formula(variables)
        assert formula is not None
        terms = formula.terms[: len(formula.terms) - len(formula.instruments)]
        return {factor.name: factor for term in terms for factor in term}


def for_predictions(schema: Schema) -> Schema:
    """`schema` without the instruments, on which no prediction depends."""
    formula = schema.formula(Variables())
    if formula is None or not formula.instruments:
        return schema
    return _WithoutInstruments(**{f.name: getattr(schema, f.name) for f in dataclasses.fields(schema)})
