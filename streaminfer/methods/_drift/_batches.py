"""What version 1 checkpoints hold of the dependence between rows. It is read, and then measured anew."""

from __future__ import annotations

from streaminfer._block import Array
from streaminfer._records import record


@record("drift-batches")
class Batches:
    sums: Array
    rest: Array
    length: int = 25
    rows: int = 0
