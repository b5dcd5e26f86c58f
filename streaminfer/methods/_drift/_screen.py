"""A cheap look at each check's rows, which says whether the full tests are worth running yet."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record

WINDOWS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64])
"""The lengths that it looks at, in checks."""
# The screen's statistics are near those of the tests, and it trips a little sooner.
_MARGIN = 0.85


@record("drift-screen", since=2)
class Screen:
    """It sums the rows' scores at the last fit, and takes their variance to be as it has been."""

    directions: Array
    """A row for each test, scaled so that a row's score along it has variance 1."""
    limits: Array
    """For each window and test, the z statistic that the full test would need."""
    sums: Array
    """Along each direction, the score of each of the newest checks."""

    def extended(self, sums: Array) -> Screen:
        return replace(self, sums=np.vstack([self.sums, sums])[-WINDOWS[-1] :])

    def quiet_checks(self, sums: Array, rows: int) -> int:
        """How many of the checks with these `sums`, of `rows` rows each, come before the first that trips."""
        totals = np.cumsum(np.vstack([np.zeros(sums.shape[1]), self.sums, sums]), axis=0)
        ends = len(self.sums) + 1 + np.arange(len(sums))[:, None]
        windows = totals.take(ends - WINDOWS, axis=0, mode="clip")
        windows -= totals[ends]
        limits = self.limits * (_MARGIN * np.sqrt(WINDOWS * rows))[:, None]
        quiet = (np.abs(windows, out=windows) <= limits).all(axis=(1, 2))
        return len(sums) if quiet.all() else int(quiet.argmin())
