"""The argument `cluster`, and the limit on how many clusters a model takes."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from streaminfer._block import Array
from streaminfer._keyed._keys import combined
from streaminfer._keyed._set import KeySet
from streaminfer._roles import CLUSTER_ROLES
from streaminfer.errors import ConfigurationError, LimitError
from streaminfer.features._ids import Id
from streaminfer.features._rows import Rows
from streaminfer.features._schema import Schema
from streaminfer.methods._base import Setup

Seen: TypeAlias = dict[str, KeySet] | None
"""The keys so far, by what an error calls them. None in a model without clusters."""
_CELLS = "cells"


def cluster_columns(cluster: Any) -> tuple[str, ...]:
    columns = () if cluster is None else tuple(cluster) if isinstance(cluster, list | tuple) else (cluster,)
    if not all(isinstance(column, str) for column in columns):
        raise ConfigurationError(
            "cluster must be a column's name, or a list of two, and not the ids themselves."
        )
    if len(columns) > len(CLUSTER_ROLES) or len(set(columns)) < len(columns):
        raise ConfigurationError(f"cluster takes one column, or two different ones, not {list(columns)}.")
    return columns


def cluster_roles(columns: Sequence[str]) -> tuple[Id, ...]:
    return tuple(map(Id, CLUSTER_ROLES, columns))


def rows_covariance(covariance: Any, columns: Sequence[str]) -> Any:
    """`covariance`, where statsmodels' "cluster" stands for the default."""
    if not isinstance(covariance, str) or covariance.lower() != "cluster":
        return covariance
    if not columns:
        raise ConfigurationError(
            "Clustered errors need the column of ids: name it with cluster= (--cluster)."
        )
    return "robust"


def clustered(setup: Setup, columns: tuple[str, ...], alarms: Any) -> Setup:
    """`setup` with the covariance of the cluster `columns`, if there are any and the rest allows it."""
    if not columns:
        return setup
    if setup.covariance.name not in ("robust", "hc1"):
        raise ConfigurationError(
            f'cluster has a covariance of its own, so it cannot go with covariance="{setup.covariance.name}".'
        )
    if setup.half_life is not None:
        raise ConfigurationError(
            "A clustered model cannot forget (half_life): it would go on counting the faded clusters."
        )
    if alarms is not None and alarms is not False:
        raise ConfigurationError(
            "Drift alarms compare stretches of the stream as if they were independent, which returning "
            "clusters make untrue. Leave out alarms or cluster."
        )
    from streaminfer.covariance._clusters._covariance import Clusters  # It loads scipy.sparse, which is slow.

    return replace(setup, covariance=Clusters, clusters=columns)


def with_rows(seen: Seen, schema: Schema, parts: Sequence[Rows]) -> Seen:
    """`seen` with the clusters of `parts`. Raises `LimitError` if there are then too many."""
    columns = {role.name: repr(role.column) for role in schema.roles if role.name in CLUSTER_ROLES}
    for rows in parts if columns else ():
        keys = {label: (rows.others or {})[name] for name, label in columns.items()}
        if len(keys) == 2:
            keys[" with ".join(keys)] = combined(*keys.values())
        seen = _with_keys(seen, keys, schema)
    for rows in parts if _counts_cells(schema) else ():
        ids = [(rows.others or {})[role.name] for role in schema.roles if isinstance(role, Id)]
        seen = _with_keys(seen, {_CELLS: combined(*ids)}, schema)
    return seen


def joined(left: Seen, right: Seen, schema: Schema) -> Seen:
    for label, keys in (right or {}).items():
        for part in keys.parts:
            left = _with_keys(left, {label: part}, schema)
    return left


def spare(seen: Seen, schema: Schema) -> int:
    """How many more rows are sure to stay within the limit."""
    if seen is None:
        labels = [role.name for role in schema.roles if role.name in CLUSTER_ROLES]
        seen = dict.fromkeys(labels + [_CELLS] * _counts_cells(schema), KeySet())
    return max(
        min((_limit(label, schema) - keys.most for label, keys in seen.items()), default=sys.maxsize), 0
    )


def _counts_cells(schema: Schema) -> bool:
    return schema.max_cells is not None and any(isinstance(role, Id) for role in schema.roles)


def _limit(label: str, schema: Schema) -> int:
    return (schema.max_cells or sys.maxsize) if label == _CELLS else schema.max_clusters


def _with_keys(seen: Seen, keys: Mapping[str, Array], schema: Schema) -> Seen:
    seen = dict(seen or {})
    for label, vector in keys.items():
        seen[label] = seen.get(label, KeySet()).add(vector, limit := _limit(label, schema))
        if seen[label].most > limit and label == _CELLS:
            raise LimitError(
                f"There would be {seen[label].most:,} cells (combinations of absorbed levels and clusters), "
                f"and the limit is {limit:,}. Use coarser columns, or raise max_cells (--max-cells)."
            )
        if seen[label].most > limit:
            raise LimitError(
                f"There would be {seen[label].most:,} clusters in {label}, and the limit is {limit:,}. Each "
                "takes memory: cluster on a coarser column, or raise max_clusters (--max-clusters)."
            )
    return seen
