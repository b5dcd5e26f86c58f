"""Finding or starting the Dask cluster."""

from __future__ import annotations

import contextlib
import logging
import os
import signal
from collections.abc import Iterator
from typing import Any

from streaminfer.errors import ConfigurationError

_CONNECT_SECONDS = 10
_LOOPBACK = "127.0.0.1"
_WORKER_VARIABLES = "distributed.nanny.pre-spawn-environ"


def require_dask() -> None:
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise ConfigurationError("Fitting by shards needs Dask: pip install 'streaminfer[dask]'.") from None


@contextlib.contextmanager
def connected(client: Any, workers: int | None) -> Iterator[Any]:
    """A client for the length of one fit. What is opened here is closed here, and nothing else."""
    import distributed

    if client is None and workers is None:
        with contextlib.suppress(ValueError):
            client = distributed.get_client()
    if isinstance(client, distributed.Client):
        yield client
    elif client is None:
        with local_client(workers) as client:
            yield client
    elif isinstance(client, str):
        try:
            opened = distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise ConfigurationError(f"Cannot reach a Dask scheduler at {client!r}: {error}") from error
        with opened:
            yield opened
    else:
        raise ConfigurationError(
            f"client must be a Dask Client or a scheduler's address, not {type(client).__name__}."
        )


@contextlib.contextmanager
def local_client(workers: int | None) -> Iterator[Any]:
    """A cluster of processes with one thread each (by default, one a core), listening on loopback only."""
    import dask
    import distributed
    from dask.system import CPU_COUNT

    options = {
        "n_workers": workers or CPU_COUNT,
        "threads_per_worker": 1,
        "host": _LOOPBACK,
        "dashboard_address": None,
        # Dask opens an HTTP port even without a dashboard. Left to itself, it would take the well-known one.
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
        "silence_logs": logging.CRITICAL,
    }
    with contextlib.ExitStack() as stack:
        # Dask's threshold makes malloc hand back each block's scratch arrays, which costs page faults.
        stack.enter_context(dask.config.set({f"{_WORKER_VARIABLES}.MALLOC_TRIM_THRESHOLD_": None}))
        # Dask sets its workers' variables, such as OMP_NUM_THREADS, in this process too.
        for name in {*dask.config.get(_WORKER_VARIABLES), "PYTHONHASHSEED"} - os.environ.keys():
            stack.callback(os.environ.pop, name, None)
        try:
            cluster = stack.enter_context(distributed.LocalCluster(**options))
        except RuntimeError as error:
            raise ConfigurationError(
                f"The local cluster did not start ({error}). Its workers import the main script, so a script "
                'must start it under `if __name__ == "__main__":`.'
            ) from error
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        client.run(_ignore_interrupts)
        yield client


def _ignore_interrupts() -> None:
    """Ctrl-C reaches every process of a terminal. Workers leave it to their parent, which closes them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
