"""Fit one model on a Dask cluster: a model for each shard, and a tree of merges."""

from __future__ import annotations

import itertools
import numbers
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from streaminfer._model import M, Model, adopt, core_of, is_model, pinned, taken_by, tallies_of
from streaminfer._running._feed import source_hints
from streaminfer._running._passes import Passes, abandoned, check_passes, further_passes
from streaminfer._running._where import condition_of
from streaminfer._sharding._cluster import connected, require_dask
from streaminfer.errors import ConfigurationError, DataError
from streaminfer.estimators._grouped import Grouped
from streaminfer_connectors import SourceError, open_source
from streaminfer_connectors._base import SourceWarning

__all__ = ["fit"]

_SHARDS_A_THREAD = 2


def fit(
    model: M,
    data: Any,
    *,
    client: Any = None,
    workers: int | None = None,
    passes: Passes = 1,
    y: str | None = None,
    where: str | None = None,
    shards: int | None = None,
    progress: Callable[[int, int], object] | None = None,
    on_notice: Callable[[str], object] | None = None,
    **options: Any,
) -> M:
    """Return a new model that has learned `data` on a Dask cluster. `model` does not change.

    Parameters
    ----------
    model
        A regression with the default method and no `half_life` in rows, or a `Grouped` one. Rows that it has
        already learned count towards the result.
    data
        A Dask data frame; or a path, a glob, a folder or a list of them, which every worker can read.
    client
        A `distributed.Client`, or a scheduler's address.
    workers
        Start this many processes on loopback for the call. With neither `client` nor `workers`, Dask's
        current client is used, or failing that, a process for each core.
    passes
        Each pass after the first is a Newton step on the batch fit, across all shards. `"auto"` reads
        again while a term may be over 0.1 standard errors from the batch fit, up to 10 passes in all.
    y
        The target's column, for a model without a formula.
    where
        A condition that a row must meet, as for `streaminfer.run`.
    shards
        About how many parts to cut files into; by default, two for each of the cluster's threads. A data
        frame's shards are its partitions.
    progress
        Called with the shards done and their total, over all passes.
    on_notice
        Called with each remark on the data, such as a skipped line. By default they are Python warnings.
    **options
        Those of `streaminfer.connectors.open_source`, such as `delimiter` and `on_error`.

    Returns
    -------
    model
        A new model of the same class and settings.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.LogisticRegression("I(arr_delay > 15) ~ dep_delay + origin")
    >>> model = si.distributed.fit(model, "flights/*.parquet", workers=4, passes=2)  # doctest: +SKIP
    """
    fewest = check_passes(passes)
    _check(model, client, y, workers=workers, passes=fewest, shards=shards)
    empty = model.clone() if taken_by(model) or model.skipped or tallies_of(model) else model
    empty.merge(empty)  # Raises, with the reason, for a model whose sums do not add.
    require_dask()
    from streaminfer._sharding._graph import Run

    # The cluster's threads are the parallelism: a task keeps to its own.
    options = source_hints(model, y, condition_of(where)) | {"threads": 1} | options
    notify = on_notice or (lambda message: warnings.warn(message, stacklevel=3))
    # Bad data are refused before a cluster is started for them.
    cut = _partitions(data, options) if hasattr(data, "to_delayed") else _pieces(data, options, notify)
    with connected(client, workers) as client:
        threads = sum(client.nthreads().values())
        if not threads:
            notify("The cluster has no workers yet. Waiting for one.")
            client.wait_for_workers(1)
            threads = sum(client.nthreads().values())
        run = Run(client, cut(shards or _SHARDS_A_THREAD * threads), y, where, options, fewest, progress)
        part = run.all_shards(run.start(empty, model))
        for message in part.notices:
            notify(message)
        fitted = part.model
        passes = passes if fitted.n and not model.n else 1
        for number in further_passes(passes, 1, fitted, fitted.snapshot, notify):
            try:
                adopt(fitted, run.all_shards(pinned(fitted)).model)
            except (DataError, SourceError) as error:
                if fewest > 1:
                    raise
                notify(abandoned(number, error))
                break
    return fitted if empty is model else model.merge(fitted)


def _check(model: Model, client: Any, y: str | None, **counts: int | None) -> None:
    needs = core_of(model).needs if is_model(model) else None
    if needs is None:
        raise ConfigurationError(
            f"The first argument must be a streaminfer regression, not {type(model).__name__}. "
            "For an MEstimator, fit the shards yourself and merge them."
        )
    for name, value in counts.items():
        if value is not None and (not isinstance(value, numbers.Integral) or value < 1):
            raise ConfigurationError(f"{name} must be a whole number, at least 1, not {value!r}.")
    if client is not None and counts["workers"] is not None:
        raise ConfigurationError("workers starts a cluster and client uses one: give one of the two.")
    if not needs.has_formula and not isinstance(y, str):
        raise ConfigurationError("Give the model a formula, or name the target's column with y=.")
    if needs.knots_from_rows and isinstance(model, Grouped):
        raise ConfigurationError(
            "Each shard would place a group's knots by its own first rows. Give every spline its knots, "
            "lower_bound and upper_bound in the formula, and no constraints."
        )
    if core_of(model).ordered:
        raise ConfigurationError("Drift alarms watch rows in their order, and shards are read side by side.")
    if counts["passes"] != 1 and model.n:
        raise ConfigurationError(
            "Further passes read every row again, so they need a model with no rows yet."
        )


def _partitions(frame: Any, options: dict[str, Any]) -> Callable[[int], list[Any]]:
    if not hasattr(frame, "columns"):
        raise ConfigurationError(f"Expected a Dask data frame, not a {type(frame).__name__}.")
    columns = options["columns"]
    if columns is not None and set(columns) <= set(frame.columns):
        frame = frame[list(columns)]
    return lambda count: list(frame.to_delayed())


def _pieces(
    paths: Any, options: dict[str, Any], notify: Callable[[str], object]
) -> Callable[[int], list[Any]]:
    from dask import delayed

    from streaminfer_connectors._shards import plan_shards

    listed = paths if isinstance(paths, list | tuple) else [paths]
    if not listed or not all(isinstance(path, str | os.PathLike) for path in listed):
        raise ConfigurationError(
            f"data must be a Dask data frame, or one or more paths; this is a {type(paths).__name__}. "
            "For a table in memory, use learn_many."
        )
    plan_shards(listed, 1, **options)
    with open_source(listed, **options) as files:
        for notice in files.notices():
            if not isinstance(notice, SourceWarning):  # The first shard has those.
                notify(notice.message)

    def cut(count: int) -> list[Any]:
        pieces = plan_shards(listed, count, **options)
        return [delayed(run, traverse=False) for run in _runs(pieces, count)]

    return cut


def _runs(pieces: Sequence[Any], count: int) -> list[list[Any]]:
    """At most `count` runs of neighbouring pieces, of about equal size: small files share a model."""
    sizes = [piece.size + 1 for piece in pieces]
    total, runs = sum(sizes), dict[int, list[Any]]()
    for piece, size, end in zip(pieces, sizes, itertools.accumulate(sizes), strict=True):
        runs.setdefault(int((end - size / 2) * count / total), []).append(piece)
    return list(runs.values()) or [[]]
