"""Each cluster's totals at the estimate, a range of keys at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streaminfer._block import Array, Matrix, dense, widened
from streaminfer._keyed._keys import distinct, grouped
from streaminfer.covariance._clusters import _packed
from streaminfer.covariance._clusters._rows import SortedRows
from streaminfer.covariance._clusters._sums import ScoreSums
from streaminfer.covariance._clusters._way import Way

_RANGE_BYTES = 2**23


class Totals(NamedTuple):
    """Some clusters, one a row. The Hessians behind `forms` and `products` leave out frozen rows."""

    sizes: Array
    scores: Array
    forms: Array | None = None
    """`d' hessian d`, for each of the directions asked for."""
    products: Array | None = None
    """`hessian @ vector`, for the vector asked for."""
    missed: Array | None = None
    """What frozen scores miss, for the clusters of the sample; zero for the others."""


def totals_of(
    way: Way,
    theta: Array,
    remainders: tuple[Array, Matrix, Array] | None,
    directions: Array | None = None,
    vector: Array | None = None,
) -> Iterator[Totals]:
    """Every cluster once. `remainders` are the keys, `x` and factors of further scores `factor * x`."""
    width, kept = len(theta), SortedRows(way.rows, len(theta))
    own, folded = kept.groups.keys, way.sums.constants.keys()
    keys = distinct(np.concatenate([own, folded])) if len(folded) else own
    if remainders is not None:
        further = grouped(remainders[0])
        further_scores = further.sums(remainders[1], remainders[2])
    rows = kept.rows
    residuals = rows.score - rows.shift + rows.curvature * (rows.x @ theta)
    along_vector = None if vector is None else rows.curvature * (rows.x @ vector)
    ranges = math.ceil(max(8 * len(keys) * width, way.sums.hessians.nbytes) / _RANGE_BYTES)
    for some in np.array_split(keys, min(ranges, len(keys))) if len(keys) else ():
        sizes, scores, places, hessians = _evaluated(way.sums, some, theta)
        forms = None if directions is None else np.zeros((len(some), directions.shape[1]))
        products = None if vector is None else np.zeros_like(scores)
        if forms is not None and directions is not None and len(places):
            forms[places] = _packed.forms(hessians, directions)
        if products is not None and vector is not None and len(places):
            products[places] = _packed.times(hessians, vector)

        first, last = _between(own, some)
        for place, groups in kept.ranges(first, last):
            at = (
                np.searchsorted(some, groups.keys)
                if len(folded)
                else slice(place.start - first, place.stop - first)
            )
            sizes[at] += groups.sizes
            scores[at] += dense(groups.sums(rows.x, residuals))
            if forms is not None:
                along = rows.x_of(groups.order) @ directions
                in_turn = groups._replace(order=np.arange(len(along)))
                forms[at] += in_turn.sums(np.square(along, out=along), rows.curvature[groups.order])
            if products is not None:
                products[at] += dense(groups.sums(rows.x, along_vector))
        if remainders is not None:
            first, last = _between(further.keys, some)
            scores[np.searchsorted(some, further.keys[first:last])] += dense(further_scores[first:last])
        yield Totals(
            sizes, scores, forms, products, _evaluated(way.missed, some, theta)[1] if way.one_in else None
        )


def _between(keys: Array, some: Array) -> tuple[int, int]:
    return int(np.searchsorted(keys, some[0])), int(np.searchsorted(keys, some[-1], "right"))


def _evaluated(sums: ScoreSums, keys: Array, theta: Array) -> tuple[Array, Array, Array, Matrix]:
    """The sizes and scores of `keys`, which are all of their range; and the Hessians, with places."""
    sizes, scores = np.zeros(len(keys)), np.zeros((len(keys), len(theta)))
    found, constants = sums.constants.between(keys[0], keys[-1])
    if len(found):
        at, constants = np.searchsorted(keys, found), widened(dense(constants), len(theta) + 1)
        sizes[at], scores[at] = constants[:, 0], constants[:, 1:]
    found, hessians = sums.hessians.between(keys[0], keys[-1])
    places = np.searchsorted(keys, found)
    if len(found):
        scores[places] += _packed.times(hessians, theta)
    return sizes, scores, places, hessians
