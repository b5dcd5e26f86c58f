"""New rows in a regression's working columns, for its snapshot's predictions."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streaminfer._block import Array, Matrix
from streaminfer._text import did_you_mean
from streaminfer.errors import ConfigurationError, DataError
from streaminfer.estimators._curve import curve_rows
from streaminfer.estimators._panels import keys_in
from streaminfer.families._base import Family
from streaminfer.features._column_reader import ColumnReader
from streaminfer.features._covariates import Covariates, recoded, weights_of
from streaminfer.features._frames import read_frame, table_like
from streaminfer.features._ids import Id
from streaminfer.features._layout import Layout
from streaminfer.features._parts import for_predictions
from streaminfer.features._row_reader import read_point
from streaminfer.features._rows import Rows, joined
from streaminfer.features._schema import Schema
from streaminfer.features._table_reader import features_by
from streaminfer.features._terms import Factor
from streaminfer.features._variables import Variables, level_of
from streaminfer.inference._absorbed import Effects
from streaminfer.inference._fit import Fit
from streaminfer.inference._predicting._design import Columns, Curve, NewRows, Note, Residuals

# A block of this many values stays in the processor's cache.
_BLOCK_VALUES = 2**17


def residuals_in(fit: Fit, weighted: bool) -> Residuals | None:
    """Those of the method's own sample. They count by their weights if `weighted`, or else alike."""
    if fit.sample is None:
        return None
    rows, stands_for = fit.sample
    counts = stands_for * (rows.weights if weighted else rows.weights > 0)
    return Residuals(rows.predictor(fit.estimate), rows.y, counts, rows.copies)


@dataclass(frozen=True)
class RegressionDesign:
    """A `Design`. Residuals are `sampled` by the method, or else found from the rows that are `kept`."""

    schema: Schema
    variables: Variables
    layout: Layout
    family: Family
    estimate: Array
    effects: Effects | None
    rows: float
    """How many rows were learned, or what they are worth under forgetting."""
    kept: Covariates
    weighted: bool
    sampled: Residuals | None
    ranges: Mapping[str, tuple[float, float]]
    """Of each spline's argument."""

    @functools.cached_property
    def labels(self) -> dict[str, int]:
        codes = self.schema.class_order(self.variables)
        return {level_of(self.variables.classes[code]): code for code in codes}

    @functools.cached_property
    def _reading(self) -> Schema:
        return for_predictions(replace(self.schema, skip_missing=True))

    @functools.cached_property
    def _factors(self) -> dict[str, Factor]:
        if self.schema.text is None:
            return {name: Factor(name, (name,)) for name in self.variables.names}
        return self._reading.factors(self.variables)

    @property
    def columns(self) -> Columns:
        variables, formula = self.variables, self.schema.formula(self.variables)
        factors = [*self._factors.values(), *(formula.offsets if formula else ())]
        every = [column for factor in factors for column in factor.columns]
        numeric = [c for f in factors if f.name not in variables.codes for c in f.columns]
        # A column of true and false is left to the source, which knows their spellings.
        text = [
            f.columns[0]
            for f in factors
            if f.name in variables.codes
            and (f.categorical or set(variables.codes[f.name]) - {"False", "True"})
        ]
        ids = [name for name in (self.effects.names if self.effects else ()) if name not in every]
        numeric = [name for name in numeric if name not in variables.dates]
        return Columns(*(tuple(dict.fromkeys(names)) for names in (every + ids, text + ids, numeric)))

    def __call__(self, x: Mapping[Any, Any], /) -> tuple[Array, float]:
        variables = self.variables
        if isinstance(x, str | os.PathLike):
            raise DataError("predict takes a row or a table. To score a file, run streaminfer predict")
        if self.schema.text is None:
            for name in x:
                if str(name) not in variables.positions and name not in self.schema.role_columns:
                    raise DataError(f"The model has no column {name!r}.{did_you_mean(name, variables.names)}")
        row = read_point(for_predictions(self.schema.strict()), variables, x, 0.0)
        assert row is not None
        for name, code in zip(variables.categories, row.codes, strict=True):
            if code < 0 and name in self._factors:
                raise DataError(f"The row's level of {name} is absent, or is not one that the model has seen")
        for note in self._outside(Rows(np.array(row.numbers)[:, None], (), np.zeros(1))):
            if note.rows.any():
                warnings.warn(f"The row has {note.text}, where the curve is only carried on.", stacklevel=3)
        effects = 0.0 if self.effects is None else float(self.effects.at(keys_in(self.effects, x), 1)[0])
        return self.schema.sign(variables) * self.layout.vector(row.numbers, row.codes), row.offset + effects

    def table(self, table: Any, offset: Any) -> NewRows:
        frame = read_frame(table)
        if not frame.length:
            return NewRows(0, iter(()), 0.0, [])
        reader = ColumnReader(self._reading, frame)
        if self.schema.text is None:
            self.schema.require(self.variables.names, frame.names)
        rows = features_by(reader, self.variables, offset)
        offsets: Array | float = 0.0 if rows.offset is None else rows.offset
        named = [name for name in (self.effects.names if self.effects else ()) if name in frame.places]
        ids = {name: Id(name).read(name, reader) for name in named}
        gaps, faults = reader.flaws()
        notes = [Note(f"missing {name}", marked, "nothing") for name, marked in gaps.items()]
        if faults:
            marked = np.logical_or.reduce(list(faults.values()))
            notes.append(Note("invalid value", marked, "nothing", tuple(f'"{text}"' for text in faults)[:1]))
        notes += self._unseen(reader, rows)
        if self.effects is not None and ids:
            offsets = offsets + self.effects.at(ids, frame.length)
            for name, marked in self.effects.unseen(ids).items():
                notes.append(Note(f"unseen level of {name}", marked, "estimate"))
        return NewRows(frame.length, self._blocks(rows), offsets, notes + self._outside(rows), bool(ids))

    def like(self, table: Any, columns: dict[str, Array]) -> Any:
        return table_like(table, columns)

    def curve(self, column: str | None, at: Mapping[str, Any], points: int) -> Curve:
        name, values, rows, held = curve_rows(
            self._factors, self.variables, self._sample(), self.ranges, column, at, points
        )
        formula = self.schema.formula(self.variables)
        if formula and formula.offsets:
            held["offsets"] = "0"
        splines = self.schema.splines
        bases = [basis for basis in self.layout.bases if splines[basis.name].argument.strip("`") == name]
        knots: Any = tuple(knot for basis in bases for knot in basis.knots)
        if name in self.variables.dates:
            values, knots = (np.rint(np.multiply(v, 86400)).astype("datetime64[s]") for v in (values, knots))
        target = formula.target.name if formula and formula.target else "y"
        new = NewRows(len(rows), self._blocks(rows), 0.0, self._outside(rows))
        return Curve(name, values, new, held, tuple(knots), target)

    def residuals(self) -> Residuals:
        estimated = (
            self.layout.width
            - (self.layout.constant is not None)
            + (sum(self.effects.counts.values()) if self.effects else 0)
        )
        found = self.sampled
        if found is None:
            rows, stands_for = self._sample()
            eta = (block := self.layout.block(rows)).predictor(self.estimate[: self.layout.width])
            if self.effects is not None:
                roles = {role.column: role.name for role in self.schema.roles if isinstance(role, Id)}
                eta = eta + self.effects.at(
                    {c: (rows.others or {})[roles[c]] for c in self.effects.names}, len(eta)
                )
            stands_for = stands_for / (1.0 if self.weighted else block.own_weights)
            found = Residuals(eta, rows.y, stands_for, block.copies)
        used = found.stands_for > 0
        eta, y, stands_for, copies = (values[used] for values in found[:4])
        return Residuals(eta, y, stands_for, copies, estimated / self.rows)

    def _sample(self) -> tuple[Rows, Array]:
        """The rows that are kept, and the weight that each stands for."""
        if not self.kept.parts:
            raise ConfigurationError(
                "This needs a sample of the model's rows, and it has none: they have no weight, or come from "
                "a checkpoint of the first format. Learn more rows first."
            )
        rows = recoded(joined(self.kept.parts), self.variables, self.variables)
        return rows, np.maximum(weights_of(rows), self.kept.threshold)

    def _blocks(self, rows: Rows) -> Iterator[Matrix]:
        """A level that was never learned counts as the reference."""
        layout, sign = self.layout, self.schema.sign(self.variables)
        codes = zip(rows.codes, self._references, strict=True)
        rows = Rows(rows.numbers, tuple(np.where(own < 0, first, own) for own, first in codes), rows.y)
        step = max(1024, _BLOCK_VALUES // (2 * len(layout.pieces) if layout.sparse else layout.width))
        for start in range(0, len(rows), step):
            x = layout.block(rows[start : start + step]).x
            yield x if sign > 0 else -x

    @functools.cached_property
    def _references(self) -> list[int]:
        levels = self.schema.ordered_levels(self.layout, self.variables)
        return [self.variables.codes[name][levels[name][0]] for name in self.layout.categories]

    def _unseen(self, reader: ColumnReader, rows: Rows) -> Iterator[Note]:
        for name, codes in zip(self.variables.categories, rows.codes, strict=True):
            if name in self._factors and codes.min() < 0:
                factor = self._factors[name]
                series = reader.levels(factor, self.variables.codes[name])
                marked = (codes < 0) & (series.values >= 0)
                examples = tuple(
                    repr(series.labels[code])[:40] for code in dict.fromkeys(series.values[marked][:100])
                )
                yield Note(f"unseen level of {factor.columns[0]}", marked, "estimate", examples)

    def _outside(self, rows: Rows) -> list[Note]:
        notes = []
        for basis in self.layout.bases:
            if basis.name in self._factors:
                values = rows.numbers[self.variables.positions[basis.name]]
                marked = (values < basis.knots[0]) | (values > basis.knots[-1])
                argument = self.schema.splines[basis.name].argument
                notes.append(Note(f"{argument} outside the knots", marked, "all"))
        return notes
