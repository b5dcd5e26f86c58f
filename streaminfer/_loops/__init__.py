"""The inner loops: a row's way through a model, a rank-one step, grouped sums, and a model's lock.

`_plain` defines them. `_compiled` is the same in C, built at installation where there is a compiler; without
it they are slower, and nothing else changes. The methods' recursions stand beside their papers: see `_twins`.
A block's products are in `_tiles/`, behind `streaminfer._coded`; `streaminfer._block` defines them.
"""

from typing import TYPE_CHECKING

from streaminfer._loops._plain import (
    Lane,
    Latch,
    Stepper,
    add_to_levels,
    decimal_texts,
    grouped_grams,
    subtract_levels,
)
from streaminfer._loops._twins import in_c, twinned

if not TYPE_CHECKING:
    import contextlib

    with contextlib.suppress(ImportError):
        from streaminfer._loops._compiled import (
            Lane,
            Latch,
            Stepper,
            add_to_levels,
            decimal_texts,
            grouped_grams,
            subtract_levels,
        )

__all__ = [
    "Lane",
    "Latch",
    "Stepper",
    "add_to_levels",
    "decimal_texts",
    "grouped_grams",
    "in_c",
    "subtract_levels",
    "twinned",
]
