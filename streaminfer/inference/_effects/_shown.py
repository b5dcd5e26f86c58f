"""The effects that a snapshot carries into its table, its JSON and the page."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

from streaminfer.errors import UnknownTermError
from streaminfer.inference._effects._lift import Lift
from streaminfer.inference._parts import Estimate, ModelWarning


@dataclasses.dataclass(frozen=True)
class Effects:
    contrasts: tuple[Estimate, ...] = ()
    lifts: tuple[Lift, ...] = ()

    def rows(self) -> list[Estimate]:
        """All of them, named so that they can stand among the terms."""
        lifts = [
            dataclasses.replace(row, term=f"lift {lift.column}[{row.term} vs {lift.reference}]")
            for lift in self.lifts
            for row in lift
        ]
        return [*lifts, *self.contrasts]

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
        parts = {
            "effects": [dataclasses.asdict(row) for row in self.rows()],
            "lifts": lifts,
        }
        return parts if self.contrasts or self.lifts else {}


def contrasts_so_far(
    texts: Iterable[str], contrast: Callable[[str], Estimate], started: bool
) -> tuple[tuple[Estimate, ...], list[ModelWarning]]:
    """Each contrast, or NaN and a warning for one that names a level that the stream has yet to bring."""
    rows, warnings = [], []
    for text in texts:
        try:
            rows.append(contrast(text))
        except UnknownTermError as error:
            if started and "[" not in str(error).partition(" is not a term")[0]:
                raise
            rows.append(Estimate(text.strip(), *[math.nan] * 5))
            warnings.append(ModelWarning("contrast-waiting", f"{text.strip()!r} has no value yet: {error}"))
    return tuple(rows), warnings
