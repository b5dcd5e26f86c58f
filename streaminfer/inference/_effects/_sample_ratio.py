"""Whether an experiment's arms have the intended shares, by a test that holds under repeated looks.

The likelihood ratio of the counts, averaged over a Dirichlet prior on the true shares, is a martingale if
the intended shares are the true ones. So it ever passes 1/p with a chance of at most p (Lindon and Malek
2022, Anytime-valid inference for multinomial count data).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from streaminfer._block import Array
from streaminfer._text import listing
from streaminfer.inference._fit import Finding
from streaminfer.inference._render import probability

FALSE_ALARMS = 0.001
# The prior is worth this many units. It expects a faulty split to be off by a few points, not by half.
_PRIOR_UNITS = 100.0


@dataclass(frozen=True, slots=True)
class SampleRatio:
    """The arms' sizes against the intended `split`, as `Snapshot.sample_ratio`.

    Attributes
    ----------
    column
        The column that holds the arms.
    units
        What is counted: "rows", or "clusters". A cluster in several arms is shared among them.
    counts, shares
        The units in each arm, and the share that it was meant to get.
    others
        The units in arms that the split does not name.
    p_value
        For the test that the named arms have their shares. It holds however often it is looked at.
    """

    column: str
    units: str
    counts: dict[str, float]
    shares: dict[str, float]
    others: float
    p_value: float

    def __str__(self) -> str:
        sizes = ", ".join(f"{arm} {count:,.0f}" for arm, count in self.counts.items())
        return f"Split of {self.units} by {self.column}: {sizes}; p-value {probability(self.p_value)}"


def sample_ratio(
    column: str, shares: Mapping[str, float], counts: Array, units: str, worth: float = 1.0
) -> SampleRatio:
    """`counts` has an entry for each of `shares`, and a last one for all other arms. A unit tells as much as
    `worth` independent assignments."""
    *named, others = counts.tolist()
    evidence = math.lgamma(_PRIOR_UNITS) - math.lgamma(_PRIOR_UNITS + worth * sum(named))
    for count, share in zip(named, shares.values(), strict=True):
        prior = _PRIOR_UNITS * share
        evidence += math.lgamma(prior + worth * count) - math.lgamma(prior) - worth * count * math.log(share)
    p_value = math.exp(-max(evidence, 0.0))
    return SampleRatio(column, units, dict(zip(shares, named, strict=True)), dict(shares), others, p_value)


def sample_ratio_findings(check: SampleRatio | None) -> list[Finding]:
    if check is None:
        return []
    problems = []
    if check.p_value < FALSE_ALARMS:
        total = sum(check.counts.values())
        sizes = [
            f"{arm} has {count:,.0f} ({count / total:.2%}, not {100 * check.shares[arm]:.4g}%)"
            for arm, count in check.counts.items()
        ]
        problems.append(
            f"The {check.units} in the arms of {check.column!r} do not fit the intended split: "
            f"{listing(sizes)}. Look for a fault in assignment or logging before trusting any effect."
        )
    if check.others:
        problems.append(
            f"The split of {check.column!r} names the arms {listing(list(check.shares))}, but some "
            f"{check.units} are in none of them: {math.ceil(check.others):,}."
        )
    return [Finding("sample-ratio", " ".join(problems))] if problems else []
