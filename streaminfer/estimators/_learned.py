"""Everything that a regression has learned, as one immutable value."""

from __future__ import annotations

from streaminfer._records import record
from streaminfer.estimators._engine import Track
from streaminfer.features._variables import Variables
from streaminfer.inference._fit import Alarm


@record("regression")
class Learned:
    variables: Variables = Variables()
    track: Track = Track()
    watch: Track = Track()
    """The drift alarms' own track; it stays empty without them."""
    alarms: tuple[Alarm, ...] = ()
    watch_start: int = 0
    """The rows learned before the watch began."""
    rejected: int = 0
    rejection: str = ""
    """Why the first of the `rejected` rows was."""
    skipped: int = 0
