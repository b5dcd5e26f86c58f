"""A whole fit in one call."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import logging
from collections.abc import Mapping
from typing import Any

from streaminfer import distributed
from streaminfer._model import Model, taken_by
from streaminfer._running._assembly import (
    ADDED_OPTIONS,
    assembled,
    no_usable_row,
    passes_for,
    regression_named,
)
from streaminfer._running._job import Job
from streaminfer._running._passes import Passes
from streaminfer._running._signals import unwinding_on_sigterm
from streaminfer._storage._contents import write
from streaminfer._storage._file import CheckpointFile, FilePath
from streaminfer._text import did_you_mean
from streaminfer.errors import CheckpointError, ConfigurationError
from streaminfer.inference._pivots import check_look
from streaminfer_connectors._options import Options

_log = logging.getLogger("streaminfer")


def fit(
    formula: str,
    source: Any,
    model: str = "linear",
    *,
    where: str | None = None,
    level: float = 0.95,
    anytime: bool | int = False,
    passes: Passes | None = None,
    checkpoint: FilePath | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    **options: Any,
) -> Any:
    """Fit a formula to all rows of a source, as the command `streaminfer fit` does.

    Notices, such as those of further passes, go to the `streaminfer` logger.

    Parameters
    ----------
    formula
        Such as `"y ~ a + C(b)"`.
    source
        A path, a glob, a Kafka address, an iterable of rows, a dict of columns, or a pandas, Polars, Arrow or
        Dask data frame: see `streaminfer.connectors.open_source`.
    model
        The family, as `--model` names it: `"linear"`, `"logistic"`, `"poisson"` and so on.
    where
        A condition that a row must meet, as for `streaminfer.run`.
    level, anytime
        As for a model's `snapshot`.
    passes
        How often to read the source. The default is `"auto"`, which reads again while a term may be over 0.1
        standard errors from the batch fit; with a `checkpoint` that is saved as the run goes, it is 1.
    checkpoint
        A file to save the model in, for `streaminfer.load` and `streaminfer predict`. If it exists, the fit
        resumes from it.
    workers, scheduler
        Fit in shards on a local Dask cluster of this many processes, or on the cluster at this address.
    **options
        The arguments of the model's class, such as `weights`, `cluster` or `quantile`; `by` and `max_groups`,
        as for `Grouped`; `false_alarm_rate`; and those of `open_source`, such as `delimiter`.

    Returns
    -------
    Snapshot
        The final one. With `by`, a dict of them by group.

    Raises
    ------
    DataError
        If the source has no usable row.

    Examples
    --------
    >>> import streaminfer as si
    >>> table = {"arm": ["a", "a", "a", "b", "b", "b"], "visits": [1, 2, 3, 3, 4, 5]}
    >>> round(si.fit("visits ~ arm", table, model="poisson").rate_ratios()["arm[T.b]"].estimate, 3)
    2.0
    """
    if not isinstance(formula, str):
        raise ConfigurationError(
            f'The formula comes first, as in fit("y ~ x", rows), and is text, not a {type(formula).__name__}.'
        )
    make = regression_named(model, formula, options, str)
    own = {*inspect.signature(make).parameters, *ADDED_OPTIONS}
    known = own | {field.name for field in dataclasses.fields(Options)}
    for name in options.keys() - known:
        hint = did_you_mean(name, [*known, *inspect.signature(fit).parameters])
        hint = " For results on the way, use streaminfer.run." if name == "every" else hint
        raise ConfigurationError(f"fit has no option {name!r}.{hint}")
    settings = {name: options.pop(name) for name in own & options.keys()}
    empty = assembled(make, settings | {"formula": formula}, str)

    if workers is not None or scheduler is not None or hasattr(source, "to_delayed"):
        check_look(level, anytime)
        options |= {"client": scheduler, "workers": workers, "where": where, "on_notice": _log.warning}
        return fit_in_shards(empty, source, passes, checkpoint, **options).snapshot(level, anytime)
    job = Job(
        as_source(source),
        empty,
        notify=_log.warning,
        where=where,
        level=level,
        anytime=anytime,
        passes=passes_for(passes, checkpoint is not None),
        checkpoint=checkpoint,
        **options,
    )
    with job, contextlib.nullcontext() if checkpoint is None else unwinding_on_sigterm():
        for _ in job.steps():
            pass
    if not taken_by(job.model):
        raise no_usable_row(job.source.name, job.model, job.empty_columns)
    return job.snapshot()


def as_source(source: Any) -> Any:
    """A dict of columns as a table. `open_source` takes everything else as it is."""
    if not isinstance(source, Mapping):
        return source
    import pyarrow as pa

    try:
        return pa.table({str(name): pa.array(column, from_pandas=True) for name, column in source.items()})
    except (pa.ArrowException, TypeError) as error:
        raise ConfigurationError(
            f"A dict must hold columns of one length, each of one type: {error}"
        ) from None


def fit_in_shards(
    model: Model, data: Any, passes: Passes | None, checkpoint: FilePath | None, **options: Any
) -> Model:
    """`distributed.fit`, with automatic passes and a checkpoint of its result."""
    file = CheckpointFile(checkpoint) if checkpoint else None
    with file.locked() if file else contextlib.nullcontext():
        if file and file.exists():
            raise CheckpointError(
                f"The checkpoint {file.name} exists, and a run in shards cannot resume. Name a new file."
            )
        model = distributed.fit(model, data, passes=passes_for(passes, False), **options)
        if not taken_by(model):
            paths = data if isinstance(data, list | tuple) else [data]
            name = "the data frame" if hasattr(data, "to_delayed") else ", ".join(map(str, paths))
            raise no_usable_row(name, model, [])
        if file:
            write(file, model)
    return model
