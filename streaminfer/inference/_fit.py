"""What a method reports: arrays without names. A snapshot is built from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array, Block
from streaminfer._records import later, record
from streaminfer.inference._absorbed import Effects
from streaminfer.inference._instruments import ReducedForm
from streaminfer.inference._inversion import Inversion
from streaminfer.inference._statistics._goodness import Goodness


@dataclass(frozen=True)
class Finding:
    """A warning. The snapshot writes the names of `terms` (indices of reported terms) before the message."""

    code: str
    message: str
    terms: tuple[int, ...] = ()


@dataclass(frozen=True)
class ConstraintFit:
    """One entry for each scalar constraint. Multipliers belong to the mean loss of a row."""

    labels: tuple[str, ...]
    multipliers: Array
    std_errors: Array
    active: Array
    feasibility: float
    stationarity: float
    fixed: Array
    """For each reported term, whether the equalities leave it no freedom."""
    limits: tuple[Array, Array] | None = None
    """For each reported term, the bounds that its interval is cut to."""


@dataclass(frozen=True)
class Fit:
    """An estimate in the method's coordinates; the reported terms are `transform @ estimate`."""

    estimate: Array
    covariance: Array | None
    """None when no interval can be given; a finding then says why."""
    null: Array | None = None
    """Columns that span the directions that the data do not identify. A contrast that moves along them
    is reported as NaN; see `estimable`. The method adds the finding that names such terms."""
    scale: Array | None = None
    """The size of each column, which makes `null` comparable across columns. Given with `null`."""
    unbounded: tuple[int, ...] = ()
    """Reported terms that have an estimate but no finite interval."""
    pivot: str = "normal"
    """The distribution of (estimate - truth) / std_error: normal, t or random-scaling."""
    degrees_of_freedom: float | None = None
    running_mean: bool = False
    """Whether the estimate behaves as a running mean, as a confidence sequence requires."""
    anytime_covariance: Callable[[Array], Array | None] | None = None
    """From `covariance`, gives that of anytime intervals, which allows for large residuals that have not come
    yet: see `covariance/_guard.py`. It gives None if no noise has been seen, and nothing can be bounded."""
    anytime_units: float | None = None
    """The number of rows behind anytime intervals, if some rows do not count."""
    clusters: dict[str, int] | None = None
    """The number of clusters in each cluster column."""
    own_share: Array | None = None
    """Where `covariance` had to be made positive, each reported term's variance before, as a share of that
    after. The term's own interval keeps the variance that it had before."""
    inversion: Inversion | None = None
    """A test that gives lopsided or unbounded intervals in place of the symmetric ones."""
    effects: Effects | None = None
    """Those of the absorbed levels."""
    reduced_form: ReducedForm | None = None
    """What the instruments predict."""
    effective_n: float | None = None
    constraints: ConstraintFit | None = None
    findings: tuple[Finding, ...] = ()
    batch_gap: Array | None = None
    """For each reported term, how many standard errors it may be from the batch fit: a bound that seldom
    fails. The snapshot warns by it, and `passes="auto"` reads again by it. None if there is no such gap."""
    goodness: Callable[[Array], Goodness] | None = None
    """How well an estimate near this one fits the rows, if the method knows. No snapshot keeps it."""
    sample: tuple[Block, Array] | None = None
    """Rows that include nearly all of each rare level, and how many rows of the stream each stands for.
    They serve to explain warnings, and the snapshot does not keep them."""


def without_last(fit: Fit) -> Fit:
    """`fit` without its last coefficient, which is the last reported term and no part of any other."""
    count, null = len(fit.estimate) - 1, None
    if fit.null is not None and fit.scale is not None:
        unit = fit.null * fit.scale[:, None]
        axes, sizes, _ = np.linalg.svd(unit[:-1], full_matrices=False)
        null = axes[:, sizes > 1e-9 * np.linalg.norm(unit)] / fit.scale[:-1, None]
    return replace(
        fit,
        estimate=fit.estimate[:-1],
        covariance=None if fit.covariance is None else fit.covariance[:-1, :-1],
        null=null,
        scale=None if fit.scale is None else fit.scale[:-1],
        unbounded=tuple(k for k in fit.unbounded if k < count),
    )


@record("alarm")
class Alarm:
    """A change in the coefficients, as `DriftAlarms` reports it.

    Attributes
    ----------
    row
        The number of rows learned when the change was noticed.
    start
        The estimated first row of the change, counting from 1.
    terms
        The terms that moved. Empty if none could be singled out.
    changes
        For each of `terms`, its coefficient since `start` minus its coefficient before.
    std_errors
        The standard error of each change.
    time, start_time
        The event times of `row` and `start`, as ISO 8601 text in UTC. None without a `time` column.
    """

    row: int
    start: int
    terms: tuple[str, ...]
    changes: tuple[float, ...]
    std_errors: tuple[float, ...]
    time: str | None = later(2)
    start_time: str | None = later(2)
