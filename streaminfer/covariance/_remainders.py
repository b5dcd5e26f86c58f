"""What the second-order expansions miss of the scores, as far as a method still has the rows to tell."""

from __future__ import annotations

from dataclasses import dataclass

from streaminfer._block import Array, Block


@dataclass(frozen=True)
class Remainders:
    """Rows that were added to a covariance. A row's true score is its expansion's plus `scores * x`."""

    rows: Block
    scores: Array
    stands_for: Array
    """How many rows of the stream each represents."""

    def __getitem__(self, rows: Array) -> Remainders:
        return Remainders(self.rows[rows], self.scores[rows], self.stands_for[rows])
