"""Predictions at many rows at once."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streaminfer._block import Array, Matrix, dense, quadratic_forms
from streaminfer._text import listing
from streaminfer.errors import ConfigurationError
from streaminfer.inference._combinations import on_unbounded, unbounded_directions
from streaminfer.inference._fit import Fit
from streaminfer.inference._pivots import Pivot
from streaminfer.inference._predicting._design import Design, NewRows, Note
from streaminfer.inference._predicting._single import SingleTargets
from streaminfer.inference._rank import estimable

NUMBERS = ("estimate", "std_error", "lower", "upper")
_OUTCOMES = {"all": "", "estimate": " They have no interval.", "nothing": " They have no prediction."}
_EXAMPLES = 5
# With more coefficients for each row, residuals say too little about the errors at new rows.
_MOST_ESTIMATED = 0.25


@dataclass(frozen=True)
class Predictions:
    numbers: dict[str, Array]
    """By column."""
    notes: list[Note]
    """Each concerns some row."""

    def note_column(self) -> tuple[Array, list[str]]:
        """Each row's gravest note, as a place among the texts. The first text is empty."""
        notes = sorted(self.notes, key=lambda note: list(_OUTCOMES).index(note.leaves))
        codes = np.zeros(len(next(iter(self.numbers.values()))), dtype=np.int32)
        for code, note in enumerate(notes, 1):
            codes[note.rows] = code
        return codes, ["", *(note.text for note in notes)]

    def told(self) -> dict[str, Array]:
        """The columns, after a Python warning about any notes."""
        if self.notes:
            counts = NoteCounts()
            counts.add(self.notes)
            warnings.warn(" ".join(counts.lines()), stacklevel=3)
        codes, texts = self.note_column()
        return self.numbers | {"note": np.array(texts, dtype=object)[codes]}


class NoteCounts:
    """How many rows each note has concerned, with a few examples."""

    def __init__(self) -> None:
        self._counts: dict[tuple[str, str], tuple[int, tuple[str, ...]]] = {}

    def add(self, notes: Iterable[Note]) -> None:
        for note in notes:
            count, examples = self._counts.get((note.text, note.leaves), (0, ()))
            examples = tuple(dict.fromkeys((*examples, *note.examples)))[:_EXAMPLES]
            self._counts[note.text, note.leaves] = count + int(np.count_nonzero(note.rows)), examples

    def lines(self) -> list[str]:
        return [
            f"Rows with the note '{text}': {count:,}"
            + (f" (such as {listing(examples)})." if examples else ".")
            + _OUTCOMES[leaves]
            for (text, leaves), (count, examples) in self._counts.items()
        ]


@dataclass(frozen=True)
class Predictor:
    """One snapshot's predictions. It keeps what does not depend on the rows."""

    design: Design
    fit: Fit
    transform: Array
    pivot: Pivot
    level: float

    @functools.cached_property
    def _unbounded(self) -> Array | None:
        return unbounded_directions(self.fit, self.transform)

    @functools.cached_property
    def _single(self) -> SingleTargets | None:
        """None if there are too few rows."""
        if reason := self.design.family.why_no_single_interval():
            raise ConfigurationError(f"There is no interval for a single target: {reason}.")
        sample = self.design.residuals()
        enough = len(sample.y) and sample.estimated <= _MOST_ESTIMATED
        return SingleTargets(self.design.family, sample, self.level) if enough else None

    @property
    def names(self) -> tuple[str, ...]:
        """Those of a prediction's numbers."""
        return NUMBERS

    def check(self, interval: str) -> None:
        """Raise if the model cannot give such intervals."""
        if interval not in ("mean", "single"):
            raise ConfigurationError(f"interval must be 'mean' or 'single', not {interval!r}.")
        if interval == "single":
            self._single  # noqa: B018

    def at(self, rows: NewRows, interval: str) -> Predictions:
        self.check(interval)
        link, notes = self.design.family.link, list(rows.notes)
        with np.errstate(all="ignore"):
            parts = [self._linear(x) for x in rows.blocks] or [np.zeros((4, 0))]
            eta, error, below, above = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
            eta = eta + rows.offset
            mean, lower, upper = map(link.exact_mean, (eta, eta - below, eta + above))
            std_error = np.where(np.isinf(error), np.inf, link.slope(eta) * error)
            if interval == "single" and self._single:
                # A level's effect takes up the coefficients' error near its own rows, so that the margin of
                # the terms alone would overstate it there.
                counts = self._single.beyond(eta) if rows.has_levels else True
                margins = (np.where(counts, margin, 0.0) for margin in (mean - lower, upper - mean))
                lower, upper = self._single.ends(eta, *margins)
            elif interval == "single":
                notes.append(
                    Note("too few rows for each coefficient", np.ones(rows.length, bool), "estimate")
                )
        usable = np.ones(rows.length, dtype=bool)
        for note in notes:
            usable &= ~note.rows | (note.leaves != "nothing")
        notes = [
            note if note.leaves == "nothing" else replace(note, rows=note.rows & usable) for note in notes
        ]
        notes.append(Note("not identified by the data", usable & np.isnan(eta), "nothing"))
        usable &= ~np.isnan(eta)
        notes.append(Note("no standard error", usable & np.isnan(error), "estimate"))
        notes.append(Note("too few rows for both ends", usable & (np.isinf(lower) | np.isinf(upper)), "all"))
        if rows.has_levels:
            # One level's effect has no standard error that holds under clustering.
            std_error = np.full(rows.length, np.nan)
            notes += [Note("absorbed effects", usable, "estimate")] * (interval == "mean")
        numbers = dict(zip(NUMBERS, (mean, std_error, lower, upper), strict=True))
        notes = [note for note in notes if note.rows.any()]
        for note in notes:
            for name in {"all": (), "estimate": NUMBERS[1:], "nothing": NUMBERS}[note.leaves]:
                numbers[name] = np.where(note.rows, np.nan, numbers[name])
        return Predictions(numbers, notes)

    def table(self, table: Any, offset: Any, interval: str) -> Predictions:
        return self.at(self.design.table(table, offset), interval)

    def _linear(self, x: Matrix) -> Array:
        """The linear predictor, its standard error, and how far its interval reaches below and above."""
        fit, critical = self.fit, self.pivot.critical_value(self.level)
        result = np.empty((4, x.shape[0]))
        eta, error = result[:2]
        eta[:] = x @ fit.estimate
        error[:] = np.nan if fit.covariance is None else np.sqrt(quadratic_forms(x, fit.covariance).clip(0))
        if self._unbounded is not None:
            error[on_unbounded(x, self._unbounded)] = np.inf
        if fit.null is not None and fit.null.size:
            result[:2, ~estimable(x, fit.null, fit.scale)] = np.nan
        result[2:] = critical * error
        if fit.inversion is not None and np.isfinite(critical):
            margins = fit.inversion.margins(dense(x), critical)
            if margins is not None:
                result[2:] = np.where(np.isfinite(error) & (error > 0), margins * error, result[2:])
        return result
