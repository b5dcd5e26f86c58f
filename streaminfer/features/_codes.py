"""From a column's own codes, such as an Arrow dictionary's, to those of a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from streaminfer._block import Array
from streaminfer._loops import twinned


def write_codes(codes: Array, labels: Sequence[str], known: Mapping[str, int], out: Array) -> list[str]:
    """For `codes` into `labels`, write the `known` code or 0 to `out`. Gives the new labels as they come."""
    table = np.array([known.get(label, -1) for label in labels], dtype=np.int32)
    new = renumber(np.ascontiguousarray(codes, np.int32), table, out)
    return [labels[code] for code in np.frombuffer(new, np.int32).tolist()]


@twinned
def renumber(codes: Array, table: Array, out: Array) -> bytes:
    """Write `table[codes]` to `out`, with 0 for -1. Gives each code that had -1 once, as it first comes."""
    table.take(codes, out=out)
    lacking = np.flatnonzero(out < 0)
    out[lacking] = 0
    present, first = np.unique(codes[lacking], return_index=True)
    return present[np.argsort(first)].tobytes()
