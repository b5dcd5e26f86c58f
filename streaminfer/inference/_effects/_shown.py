"""The effects that a snapshot carries into its table, its JSON and the page."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

from streaminfer.errors import ConfigurationError, UnknownTermError
from streaminfer.inference._effects._lift import Lift
from streaminfer.inference._parts import Estimate, ModelWarning


@dataclasses.dataclass(frozen=True)
class ShownEffects:
    lifts: tuple[Lift, ...] = ()
    contrasts: tuple[Estimate, ...] = ()
    marginal: tuple[Estimate, ...] = ()

    def rows(self) -> list[Estimate]:
        """All of them, named so that they can stand among the terms."""
        lifts = [
            dataclasses.replace(row, term=f"lift {lift.column}[{row.term} vs {lift.reference}]")
            for lift in self.lifts
            for row in lift
        ]
        marginal = [dataclasses.replace(row, term=f"marginal {row.term}") for row in self.marginal]
        return [*lifts, *self.contrasts, *marginal]

    def to_dict(self) -> dict[str, Any]:
        lifts = [
            {
                "column": lift.column,
                "reference": lift.reference,
                "arms": [dataclasses.asdict(row) for row in lift],
                "means": [dataclasses.asdict(row) for row in lift.means],
            }
            for lift in self.lifts
        ]
        parts = {"effects": [dataclasses.asdict(row) for row in self.rows()], "lifts": lifts}
        if self.marginal:
            parts["marginal_effects"] = [dataclasses.asdict(row) for row in self.marginal]
        return parts if self.contrasts or self.lifts or self.marginal else {}

    def with_more(
        self,
        columns: Iterable[str],
        texts: Iterable[str],
        lift: Callable[[str], Lift],
        contrast: Callable[[str], Estimate],
    ) -> tuple[ShownEffects, list[ModelWarning]]:
        """With the lifts by `columns` and the contrasts `texts`, and the warnings that those bring.

        One that has no value, as when it names a level that has yet to come, brings a warning and no error:
        a snapshot that raised would hide the whole fit.
        """
        lifts = {table.column: table for table in self.lifts}
        contrasts = {row.term: row for row in self.contrasts}
        warnings: list[ModelWarning] = []
        for column in columns:
            try:
                lifts[column] = lift(column)
                warnings += lifts[column].warnings
            except ConfigurationError as error:
                warnings.append(ModelWarning("lift", f"There is no lift by {column}: {error}"))
        for text in map(str.strip, texts):
            try:
                contrasts[text] = contrast(text)
            except UnknownTermError as error:
                contrasts[text] = Estimate(text, *[math.nan] * 5)
                warnings.append(ModelWarning("contrast", f"{text!r} has no value yet: {error}"))
            if math.isinf(contrasts[text].std_error):
                message = f"{text!r} has no bounded interval: a divisor may be zero, or a term has none."
                warnings.append(ModelWarning("contrast", message))
        return ShownEffects(tuple(lifts.values()), tuple(contrasts.values()), self.marginal), warnings
