"""What rows carry beside their features and target, such as a weight: from the reader to the covariance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

CLUSTER_ROLES = ("cluster0", "cluster1")
"""The names of the roles that hold the keys of a model's cluster columns."""
COPIES = "copies"
"""The role that says how many identical rows each stands for. Its weight is then that of them all."""
OUT_OF, SUCCESSES = "out of", "successes"
"""Beside `COPIES`: the trials and the successes of the row that was read, of which these are one outcome."""


class Roles(NamedTuple):
    """A vector for each role, with an entry for each row. Records of rows end with these three fields."""

    weight: NDArray[Any] | None = None
    """None if all are 1."""
    offset: NDArray[Any] | None = None
    """None if all are 0."""
    others: dict[str, NDArray[Any]] | None = None
    """Any further roles, by name. All rows of one model have the same ones."""

    @staticmethod
    def named(vectors: Mapping[str, NDArray[Any] | None]) -> Roles:
        others = {
            name: v for name, v in vectors.items() if name not in ("weight", "offset") and v is not None
        }
        return Roles(vectors.get("weight"), vectors.get("offset"), others or None)

    def at(self, rows: slice | NDArray[Any]) -> Roles:
        weight, offset, others = self
        return Roles(
            None if weight is None else weight[rows],
            None if offset is None else offset[rows],
            others and {name: vector[rows] for name, vector in others.items()},
        )

    def simplified(self) -> Roles:
        """Without weights that are all 1 and offsets that are all 0."""
        weight, offset, others = self
        return Roles(
            weight if weight is not None and (weight != 1.0).any() else None,
            offset if offset is not None and offset.any() else None,
            others,
        )


def joined_roles(parts: Sequence[Roles], lengths: Sequence[int]) -> Roles:
    """A copy of the roles of all `parts`, in order."""

    def joined(vectors: list[Any], neutral: float) -> NDArray[Any] | None:
        if all(vector is None for vector in vectors):
            return None
        return np.concatenate(
            [np.full(n, neutral) if v is None else v for v, n in zip(vectors, lengths, strict=True)]
        )

    others = [part.others for part in parts if part.others]
    return Roles(
        joined([part.weight for part in parts], 1.0),
        joined([part.offset for part in parts], 0.0),
        {name: np.concatenate([each[name] for each in others]) for name in others[0]} if others else None,
    )
