"""Run a source through a model, and get snapshots as it goes."""

from __future__ import annotations

import contextlib
import datetime
import logging
from collections.abc import AsyncGenerator, AsyncIterable, Generator, Iterable
from typing import Any

from streaminfer._model import Model
from streaminfer._running._job import Job
from streaminfer._running._passes import Passes
from streaminfer._running._signals import unwinding_on_sigterm
from streaminfer._storage._file import FilePath

__all__ = ["arun", "run"]

_log = logging.getLogger("streaminfer")


def run(
    source: Any,
    model: Model,
    *,
    y: str | None = None,
    where: str | None = None,
    every: int | str | datetime.timedelta | None = None,
    level: float = 0.95,
    anytime: bool | int = False,
    passes: Passes = 1,
    checkpoint: FilePath | None = None,
    on_error: str | None = None,
    **options: Any,
) -> Generator[Any, None, None]:
    """Teach `model` the rows of `source`, yielding snapshots on the way and a final one.

    Nothing is read until the result is iterated over. Notices, such as those of skipped rows, go to
    the `streaminfer` logger.

    Parameters
    ----------
    source
        Whatever `streaminfer.connectors.open_source` takes: a path, a glob, `"-"`, a Kafka address, a
        table, or an iterable of dicts, `(x, y)` pairs or frames.
    model
        An estimator, which is changed in place. A `Grouped` one yields a dict of snapshots.
    y
        The target's column, for a model without a formula.
    where
        A condition that a row must meet, such as `"country == 'FR' & ms > 0"`. It is parsed as a formula's
        arithmetic is, and never executed. The snapshot's warnings count the rows left out.
    every
        A number of rows: a snapshot whenever `model.n` reaches a multiple of it. Or a time, such as
        `"10s"`, `"5m"` or a `timedelta`. By default there is only the final snapshot.
    level, anytime
        As for `model.snapshot`.
    passes
        How often to read the source. Each pass after the first is a `model.refine`. `"auto"` reads again
        while a term may be over 0.1 standard errors from the batch fit, up to 10 passes in all; it reads
        once if the source cannot be read again, or the model makes one pass only or already has rows.
    checkpoint
        A file for the model's state and the source's position, written before each snapshot is
        yielded, twice a minute, and however the run ends. If it exists, the model takes its state and
        the source goes on from its position.
    on_error
        `"stop"` or `"skip"` at a malformed row. By default a finite source stops and a live one skips.
    **options
        For `open_source`, such as `follow=True` or `delimiter=";"`.

    Yields
    ------
    Snapshot
        Whenever `every` says so, and at the end if rows have come since.

    Examples
    --------
    >>> import streaminfer as si
    >>> rows = ({"x": i % 7, "y": 2 * (i % 7) + i % 3} for i in range(250))
    >>> [snapshot.n for snapshot in si.run(rows, si.LinearRegression("y ~ x"), every=100)]
    [100, 200, 250]
    """
    settings: dict[str, Any] = {
        "y": y,
        "where": where,
        "every": every,
        "passes": passes,
        "checkpoint": checkpoint,
        "on_error": on_error,
    }
    job = Job(source, model, notify=_log.warning, level=level, anytime=anytime, **settings, **options)
    guard = contextlib.nullcontext if checkpoint is None else unwinding_on_sigterm

    def snapshots() -> Generator[Any, None, None]:
        with job, contextlib.closing(job.steps()) as steps:
            while True:
                # Signals are the caller's own while it holds a snapshot, which is already saved.
                with guard():
                    if not any(steps):
                        break
                yield job.snapshot()
        if job.unreported:
            yield job.snapshot()

    return snapshots()


async def arun(source: Any, model: Model, **settings: Any) -> AsyncGenerator[Any, None]:
    """`run` for asyncio, with the same arguments. `source` may also be an async iterator.

    The model learns on the event loop, a batch at a time, so other tasks may use it without a lock.
    Waiting for rows never blocks the loop. Cancelling the task saves the checkpoint.

    Parameters
    ----------
    source, model, **settings
        As for `run`.

    Yields
    ------
    Snapshot
        As `run` does.

    Examples
    --------
    >>> import asyncio
    >>> import streaminfer as si
    >>> async def rows():
    ...     for i in range(250):
    ...         yield {"x": i % 7, "y": 2 * (i % 7) + i % 3}
    >>> async def watch():
    ...     return [snapshot.n async for snapshot in si.arun(rows(), si.LinearRegression("y ~ x"), every=100)]
    >>> asyncio.run(watch())
    [100, 200, 250]
    """
    import asyncio
    from concurrent.futures import ThreadPoolExecutor

    from streaminfer._running._bridge import Bridge

    bridge = (
        Bridge(source) if isinstance(source, AsyncIterable) and not isinstance(source, Iterable) else None
    )
    job = Job(iter(bridge) if bridge else source, model, notify=_log.warning, **settings)
    loop = asyncio.get_running_loop()
    with job, ThreadPoolExecutor(1, thread_name_prefix="streaminfer-source") as reader:
        pump = bridge and asyncio.create_task(bridge.pump())
        batches = iter(job.source)
        try:
            ended = False
            while not ended:
                batch = await loop.run_in_executor(reader, next, batches, None)
                ended = batch is None
                for due in job.finish() if ended else job.take(batch):
                    if due:
                        yield job.snapshot()
                    await asyncio.sleep(0)
        finally:
            if pump:
                pump.cancel()
                await asyncio.wait([pump])
    if job.unreported:
        yield job.snapshot()
