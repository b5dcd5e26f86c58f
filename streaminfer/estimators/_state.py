"""Everything that a regression has learned, as one immutable value."""

from __future__ import annotations

from streaminfer._keyed._set import KeySet
from streaminfer._records import later, record
from streaminfer.estimators._blocks import Progress
from streaminfer.features._variables import Variables
from streaminfer.inference._fit import Alarm


@record("regression")
class RegressionState:
    variables: Variables = Variables()
    track: Progress = Progress()
    watch: Progress = Progress()
    """The drift alarms' own progress; it stays empty without them."""
    alarms: tuple[Alarm, ...] = ()
    watch_start: int = 0
    """The rows learned before the watch began."""
    rejected: int = 0
    rejection: str = ""
    """Why the first of the `rejected` rows was."""
    skipped: int = 0
    clusters: dict[str, KeySet] | None = later(2)
    """The clusters so far, for the limit on their number."""
    drift: str = later(2, "")
    """The `drift` warning of the first pass, if `passes="auto"` has read the rows again since."""
    surplus: int = later(2, 0)
    """How many more rows `track` has been given than were read, since rows with counts were expanded."""
    copies: float = later(2, 0.0)
    """How many rows those with counts stand for."""
    weights: int = later(2, 0)
    """The kind of weights so far: see `_counting`."""
