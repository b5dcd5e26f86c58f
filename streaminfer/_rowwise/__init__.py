"""The two inner loops of `learn_one` and `predict_one`: reading a dict, and a rank-one step.

`_plain` defines them. `_compiled` is the same in C, built at installation where there is a compiler; without
it single rows are slower, and nothing else changes.
"""

from typing import TYPE_CHECKING

from streaminfer._rowwise._plain import Plan, Stepper, readers

if not TYPE_CHECKING:
    import contextlib

    with contextlib.suppress(ImportError):
        from streaminfer._rowwise._compiled import Stepper, readers

__all__ = ["Plan", "Stepper", "readers"]
