"""The lock of a model: reentrant, quick for one thread, and fair to a thread that has waited."""

from __future__ import annotations

import threading

from streaminfer._loops import Latch

# Handing the lock over at every call would cost a switch of threads for each row. Never handing it over
# would let a loop of `learn_many` shut the others out. So a thread claims its turn after this many seconds.
_PATIENCE = 0.005


def new_lock() -> Latch:
    inner, queue, starved = threading.Lock(), threading.Lock(), list[bool]()

    def wait() -> None:
        if starved or not inner.acquire(timeout=_PATIENCE):
            with queue:
                try:
                    starved.append(True)
                    inner.acquire()
                finally:
                    starved.clear()

    return Latch(inner, starved, wait)
