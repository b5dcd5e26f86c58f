"""The command as a process: its threads, signals, messages and exit code."""

from __future__ import annotations

import atexit
import contextlib
import gc
import io
import os
import re
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import NoReturn

import click

from streaminfer._running._signals import STOPS, handled
from streaminfer.errors import StreamInferError
from streaminfer_connectors import SourceError

BAD_INPUT = 2
ALARM = 3

# C0 and C1 controls but for the line feed; the marks that reorder or break a line; lone surrogates.
_CONTROLS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_BLAS_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_limited_blas = False


class Stopped(BaseException):
    """Ctrl-C or SIGTERM. Not a `KeyboardInterrupt`, which click would turn into its own message."""

    def __init__(self, number: int) -> None:
        self.code = 128 + number


def printable(text: str) -> str:
    """`text` with what could steer a terminal spelt out, as in `\\x1b`."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def say(message: str) -> None:
    """A line on standard error. With nobody there to read it, the work goes on."""
    with contextlib.suppress(OSError):
        if sys.stderr is not None:
            print(printable(message), file=sys.stderr, flush=True)


@contextlib.contextmanager
def prepare() -> Iterator[None]:
    global _limited_blas
    # Idle BLAS threads spin, and take the cores from the threads that parse the input. OMP_NUM_THREADS is
    # left alone, since Arrow sizes its own pool by it.
    if "numpy" not in sys.modules and not any(name in os.environ for name in _BLAS_VARIABLES):
        os.environ.update(dict.fromkeys(_BLAS_VARIABLES[1:], "1"))
        _limited_blas = True
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with handled(list(STOPS), _stop):
        yield


@contextlib.contextmanager
def starting() -> Iterator[None]:
    """Around a command's imports. A process that has loaded NumPy is someone else's, and is left as it is."""
    if "numpy" in sys.modules or not gc.isenabled():
        yield
        return
    _keep_freed_memory()
    # Modules make many objects and no garbage, so the collector need not look at them, now or at the exit.
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def _keep_freed_memory() -> None:
    """glibc gives each large array back to the system, which must then clear fresh pages for the next."""
    if sys.platform == "linux" and not any(name.startswith("MALLOC_") for name in os.environ):
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            mallopt(_M_TRIM_THRESHOLD, 64 << 20)


def release_blas() -> None:
    """Undo the limit of `prepare`, for a model so wide that its products outweigh the parsing."""
    global _limited_blas
    if _limited_blas:
        from threadpoolctl import threadpool_limits

        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        threadpool_limits(cores, user_api="blas")
        _limited_blas = False


def _stop(number: int, frame: FrameType | None) -> NoReturn:
    raise Stopped(number)


def exit_code(command: Callable[[], int | None]) -> int:
    """Run `command`. A failure that the user can put right becomes one message."""
    try:
        return command() or 0
    except Stopped as stop:
        return stop.code
    except click.exceptions.NoArgsIsHelpError as error:
        say(error.format_message())
    except click.ClickException as error:
        say(f"Error: {error.format_message()}")
    except (StreamInferError, SourceError) as error:
        say(f"Error: {error}")
    except MemoryError:
        say("Error: Out of memory. Use fewer terms, levels or groups.")
    except OSError as error:
        say(f"Error: {error.filename}: {error.strerror}." if error.filename else f"Error: {error}.")
    return BAD_INPUT
