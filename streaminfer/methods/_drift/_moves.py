"""The changes that a regression's alarms can name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array, Block, dense
from streaminfer.methods._base import Problem

_SAMPLED_ROWS = 2000


@dataclass(frozen=True, kw_only=True)
class WatchProblem(Problem):
    names: tuple[str, ...]
    """The reported terms, and then the terms that the reference levels would have."""
    moves: Array
    """For each name, the step in the working coefficients that moves it by 1, and nothing else."""
    tests: tuple[str, ...]
    """A key for each test: every name as if it alone moved, then every term with the others free."""

    @staticmethod
    def of(problem: Problem, terms: Sequence[str], references: Sequence[str]) -> WatchProblem:
        names, steps = list(terms), list(np.eye(len(terms)))
        for reference in references:
            for name, step in _reference_steps(terms, reference).items():
                names.append(name)
                steps.append(step)
        moves = (
            np.array(steps).reshape(-1, max(len(terms), 1))[:, : len(terms)]
            @ np.linalg.inv(problem.transform).T
        )
        tests = (*names, *(f"free {term}" for term in terms))
        return WatchProblem(**vars(problem), names=tuple(names), moves=moves, tests=tests)

    def directions(self, inverse: Array) -> Array:
        """The step in the working coefficients that each test looks for."""
        return np.concatenate([self.moves, self.transform @ inverse])

    def spreads(self, rows: Block) -> Array:
        """Each name's column's standard deviation; 1 for the intercept, a level or any other indicator."""
        columns = dense(rows.x[-_SAMPLED_ROWS:] @ self.moves.T)
        marks = (np.minimum(np.abs(columns), np.abs(columns - 1)) < 1e-6).all(axis=0)
        return np.where(marks, 1.0, np.maximum(columns.std(axis=0), 1e-100))


def _reference_steps(terms: Sequence[str], reference: str) -> dict[str, Array]:
    """The steps in `terms` that move the level `reference`, or a slope on it, and no other level.

    The term that all levels share rises, and each other level's own term falls by as much.
    """
    prefix = reference.partition("[T.")[0] + "[T."
    places, steps = {term: k for k, term in enumerate(terms)}, dict[str, Array]()
    for k, term in enumerate(terms):
        start = f":{term}".find(f":{prefix}")
        if start < 0:
            continue
        stop = f"{term}:".find("]:", start) + 1
        shared = (term[:start] + term[stop + 1 :]).rstrip(":") or "Intercept"
        if shared in places:
            step = steps.setdefault(term[:start] + reference + term[stop:], np.zeros(len(terms)))
            step[places[shared]], step[k] = 1.0, -1.0
    return steps
