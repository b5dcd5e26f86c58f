"""Each cluster's score as a linear function of the coefficients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from streaminfer._block import Array, Matrix
from streaminfer._keyed._keys import Groups
from streaminfer._keyed._sums import KeyedSums
from streaminfer._records import record
from streaminfer.covariance._clusters import _packed


@record("cluster-sums", since=2)
class ScoreSums:
    """At coefficients t, a cluster's score is its constant plus its Hessian times t."""

    constants: KeyedSums = KeyedSums()
    """The cluster's number of rows, and then its constant."""
    hessians: KeyedSums = KeyedSums()
    """Packed. A cluster that is not here has a Hessian of zero."""

    def with_constants(self, groups: Groups, x: Matrix, factors: Array) -> ScoreSums:
        """With each row counted, and its `factor * x` added to its cluster's constant."""
        sums, sizes = groups.sums(x, factors), groups.sizes[:, None].astype(np.float64)
        if isinstance(sums, np.ndarray):
            both = np.hstack([sizes, sums])
        else:
            both = sparse.hstack([sparse.csr_array(sizes), sums], format="csr")
        return ScoreSums(self.constants.add_run(groups.keys.copy(), both), self.hessians)

    def with_hessians(self, groups: Groups, x: Matrix, curvature: Array) -> ScoreSums:
        if not len(groups.keys):
            return self
        return ScoreSums(
            self.constants, self.hessians.add_run(groups.keys.copy(), _packed.hessians(groups, x, curvature))
        )

    def merge(self, other: ScoreSums) -> ScoreSums:
        return ScoreSums(self.constants.merge(other.constants), self.hessians.merge(other.hessians))

    def map(self, forward: Array) -> ScoreSums:
        counted = sparse.csr_array(sparse.block_diag([np.ones((1, 1)), sparse.csr_array(forward)]))

        def constants(sums: Matrix) -> Matrix:
            moved = sums @ counted[: sums.shape[1]]
            return np.ascontiguousarray(moved) if isinstance(moved, np.ndarray) else moved

        return ScoreSums(
            self.constants.map(constants), self.hessians.map(lambda h: _packed.mapped(h, forward))
        )

    def where(self, wanted: Callable[[Array], Array]) -> ScoreSums:
        return ScoreSums(self.constants.where(wanted), self.hessians.where(wanted))

    @property
    def nbytes(self) -> int:
        return self.constants.nbytes + self.hessians.nbytes
