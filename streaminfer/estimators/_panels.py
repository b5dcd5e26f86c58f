"""A regression whose formula absorbs effects or has instruments: its settings, and its predictions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family
from streaminfer.features._column_reader import ColumnReader
from streaminfer.features._formula import parse_formula
from streaminfer.features._frames import read_frame
from streaminfer.features._ids import Id
from streaminfer.features._schema import Schema
from streaminfer.features._terms import Formula
from streaminfer.features._values import is_missing
from streaminfer.inference._absorbed import Effects
from streaminfer.methods._base import Method, RowAlgorithm, Setup


def panel_formula(text: Any) -> Formula | None:
    """The parsed formula, if it absorbs effects or has instruments."""
    if not isinstance(text, str) or "|" not in text:
        return None
    return formula if (formula := parse_formula(text)).has_parts else None


def default_clusters(text: Any, covariance: Any) -> tuple[str, ...]:
    """The first absorbed column, unless another covariance was asked for."""
    formula = panel_formula(text)
    if formula is None or not formula.absorbed or str(covariance).lower() not in ("robust", "cluster"):
        return ()
    return formula.absorbed[0][:1]


def absorbed_roles(text: Any, clusters: Sequence[str]) -> tuple[Id, ...]:
    formula = panel_formula(text)
    columns = dict.fromkeys(column for effect in formula.absorbed for column in effect) if formula else ()
    return tuple(Id(f"absorbed{k}", column) for k, column in enumerate(columns) if column not in clusters)


def check(formula: Formula, clustered: bool, method: Method, setup: Setup, alarms: Any) -> None:
    if reason := _objection(formula, clustered, method, setup, alarms is not None and alarms is not False):
        raise ConfigurationError(f"{'Absorbed effects' if formula.absorbed else 'Instruments'} {reason}")


def panel_algorithm(formula: Formula, schema: Schema, setup: Setup) -> RowAlgorithm[Any]:
    # These load scipy.sparse, which is slow.
    from streaminfer.methods._absorbed._cells import Panel
    from streaminfer.methods._absorbed._method import OnCells, OnIndependentRows

    if not setup.clusters and setup.covariance.name != "classical":
        return OnIndependentRows(corrected=setup.covariance.name == "hc1")
    roles = {str(role.column): role.name for role in schema.roles if isinstance(role, Id)}
    place = list(roles).index
    absorbed = tuple(tuple(map(place, effect)) for effect in formula.absorbed)
    panel = Panel(tuple(roles), absorbed, tuple(map(place, setup.clusters)))
    return OnCells(panel, tuple(roles.values()), bounded=schema.max_cells is None)


def _objection(formula: Formula, clustered: bool, method: Method, setup: Setup, alarms: bool) -> str | None:
    kind = setup.covariance.name
    if not (isinstance(setup.loss, Family) and setup.loss.quadratic):
        advice = " For a column with few levels, write + C(column)." * bool(formula.absorbed)
        return f"need a linear model: only least squares can be finished exactly from sums.{advice}"
    if method.name != "prox-newton":
        return f'are fitted exactly, so they need the default method="prox-newton", not {method.name}.'
    if setup.half_life is not None:
        return "cannot be combined with half_life: their covariance assumes that all rows count alike."
    if setup.constrained:
        return "cannot be combined with constraints. Substitute an equality into the formula instead."
    if alarms:
        return "cannot be combined with alarms, which need each row's residual as it arrives."
    if clustered or kind == "classical" or (kind in ("robust", "hc1") and not formula.absorbed):
        return None
    others = "the default, which is clustered," if formula.absorbed else '"robust", "hc1", cluster=,'
    return f'keep no single rows, which the {kind} covariance needs. Use {others} or "classical".'


def keys_in(effects: Effects, row: Any) -> dict[str, Array]:
    """The key of each absorbed column that one row has a value for."""
    values = {str(name): value for name, value in row.items()} if hasattr(row, "items") else {}
    present = [name for name in effects.names if not is_missing(values.get(name))]
    return {name: np.array([Id(name).read_value(name, values[name])], dtype=np.int64) for name in present}


def effects_at(effects: Effects, row: Any) -> float:
    """The sum of one row's absorbed effects; NaN if it lacks a level."""
    keys = keys_in(effects, row)
    return float(effects.at(keys, 1)[0]) if len(keys) == len(effects.names) else np.nan


def effects_over(effects: Effects, schema: Schema, table: Any) -> Array:
    """`effects_at` for every row of a table."""
    reader = ColumnReader(schema, read_frame(table))
    keys = {name: Id(name).read(name, reader) for name in effects.names}
    kept = reader.complete_rows()
    return np.where(True if kept is None else kept, effects.at(keys, reader.frame.length), np.nan)
