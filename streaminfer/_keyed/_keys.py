"""Keys: 64-bit hashes of ids, spread evenly over their range, and the grouping of rows by them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streaminfer._block import Array, Matrix

WORD = 2**64 - 1
_FIRST, _SECOND, _STEP = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0x9E3779B97F4A7C15


def mixed(words: Array) -> Array:
    """Unsigned 64-bit words, scrambled one to one by SplitMix64. Checkpoints depend on these constants."""
    words = words + np.uint64(_STEP)
    for shift, factor in ((30, _FIRST), (27, _SECOND)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    words ^= words >> np.uint64(31)
    return words


def mixed_one(word: int) -> int:
    """`mixed` for one word."""
    word = (word + _STEP) & WORD
    word = (word ^ word >> 30) * _FIRST & WORD
    word = (word ^ word >> 27) * _SECOND & WORD
    return word ^ word >> 31


def combined(first: Array, *others: Array) -> Array:
    """A key for each row's combination of keys, or of any other 64-bit integers after the first."""
    for other in others:
        first = mixed(mixed(first.view(np.uint64)) ^ other.view(np.uint64)).view(np.int64)
    return first


class Groups(NamedTuple):
    """Rows by key: those of `keys[g]` are `order[bounds[g] : bounds[g + 1]]`."""

    keys: Array
    """Distinct and sorted."""
    order: Array
    bounds: Array

    @property
    def sizes(self) -> Array:
        return np.diff(self.bounds)

    def codes(self) -> Array:
        """Each row's place in `keys`."""
        codes = np.empty(len(self.order), dtype=np.intp)
        codes[self.order] = np.repeat(np.arange(len(self.keys)), self.sizes)
        return codes

    def sums(self, values: Matrix, factors: Array | None = None) -> Matrix:
        """For each key, the sum of its rows of `values`, each times its factor."""
        from scipy import sparse

        data = np.ones(len(self.order), dtype=values.dtype) if factors is None else factors[self.order]
        shape = len(self.keys), values.shape[0]
        return sparse.csr_array((data, self.order, self.bounds), shape=shape) @ values


def grouped(keys: Array) -> Groups:
    # Sorting is several times as quick as finding an order, so each row's number rides in its key's low bits.
    low = (1 << len(keys).bit_length()) - 1
    order = keys & ~low
    order |= np.arange(len(keys))
    order.sort()
    order &= low
    in_order = keys[order]
    if (in_order[1:] < in_order[:-1]).any():
        order = order[np.argsort(in_order, kind="stable")]
        in_order = keys[order]
    bounds = np.flatnonzero(np.concatenate([[True], in_order[1:] != in_order[:-1], [True]]))[: len(keys) + 1]
    return Groups(in_order[bounds[:-1]], order, bounds)


def distinct(keys: Array) -> Array:
    """`grouped(keys).keys`, more quickly."""
    keys = np.sort(keys)
    return keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]]


def among(keys: Array, known: Array) -> Array:
    """Which of `keys` are in the sorted array `known`."""
    if not len(known):
        return np.zeros(len(keys), dtype=bool)
    return known[np.searchsorted(known, keys).clip(max=len(known) - 1)] == keys
