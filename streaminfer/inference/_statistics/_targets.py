"""The sums over targets, weights and offsets that a likelihood needs, whatever the estimate."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array, Block
from streaminfer._records import record
from streaminfer.families._base import Family
from streaminfer.families._binary import Binary
from streaminfer.inference._statistics._binned import Binned

_LARGEST_COUNTED = 1000
_LARGEST_OFFSET = 200.0


@record("targets", since=2)
class Targets:
    """Of `count` rows. A sum counts each row by its weight, unless it is plain."""

    count: int = 0
    rows: float = 0.0
    """Those of positive weight, each by the share of it that has not been forgotten."""
    weight: float = 0.0
    total: float = 0.0
    """Of the targets."""
    least: float = 0.0
    """Of `Family.least`. This and the next two are NaN if the family does not define them."""
    saturated: float = 0.0
    plain_saturated: float = 0.0
    log_weight: float = 0.0
    """The plain sum of the weights' logarithms, for least squares."""
    log_weights: Binned = Binned()
    """Those logarithms, for a family with a dispersion."""
    offsets: Binned = Binned()
    target_offsets: Binned = Binned()
    """The offsets again, each weighted by its row's target too."""
    wild_offsets: float = 0.0
    """The weight of the rows whose offsets were too large to keep."""
    summarised: Binned = Binned()
    """Of `Family.summarised`."""
    summarised_count: float = 0.0

    @staticmethod
    def of(block: Block, family: Family, shares: Array | None = None) -> Targets:
        """Of the rows of `block`. `shares` holds what forgetting leaves of each row's weight."""
        count = len(block)
        if block.weight is not None and not block.weight.all():
            used = np.flatnonzero(block.weight)
            block, shares = block[used], None if shares is None else shares[used]
        if family.scaled or not len(block):
            return Targets(count)
        own, copies = (block.own_weights, block.copies) if block.has_copies else (block.weight, None)
        counts = shares if copies is None else copies
        sums: dict[str, Any] = {"rows": float(len(block) if counts is None else counts.sum())}
        if own is not None and family.quadratic:
            sums["log_weight"] = _sum(np.log(own), copies)
        elif own is not None and family.dispersed:
            (sums["log_weights"],) = Binned.of(np.log(own), copies)
        if family.quadratic:
            return Targets(count, **sums)
        weights = block.weight if shares is None else block.weights * shares
        sums |= _over_targets(block.y, weights, family)
        if copies is not None:
            sums["plain_saturated"] = _sum(family.saturated(block.y), copies)
        if (numbers := family.summarised(block.y, block.own_weights)) is not None:
            counted = numbers[1] if counts is None else numbers[1] * counts
            (sums["summarised"],), sums["summarised_count"] = Binned.of(numbers[0], counted), _sum(counted)
        if block.offset is not None and np.abs(block.offset).max() > _LARGEST_OFFSET:
            sums["wild_offsets"] = sums["weight"]
        elif block.offset is not None:
            by_target = block.y if weights is None else weights * block.y
            sums["offsets"], sums["target_offsets"] = Binned.of(block.offset, weights, by_target)
        return Targets(count, **sums)

    def merged(self, other: Targets) -> Targets:
        return Targets(*map(operator.add, _values(self), _values(other)))

    def faded(self, factor: float) -> Targets:
        """With every row's weight times `factor`."""
        return self if factor == 1 else Targets(self.count, *(value * factor for value in _values(self)[1:]))

    def mirrored(self) -> Targets:
        """With the other of two labels counted as 1."""
        return replace(
            self,
            total=self.weight - self.total,
            offsets=self.offsets.negated(),
            target_offsets=(self.offsets + self.target_offsets * -1.0).negated(),
        )

    def over_summarised(self, function: Callable[[Array], Array]) -> float:
        return self.summarised.total(function, self.summarised_count) if self.summarised_count else 0.0

    def null_loss(self, family: Family) -> float:
        """The least loss of a model with an intercept and the offsets alone; NaN if it is not known."""
        if self.wild_offsets > 1e-12 * self.weight or math.isnan(self.least):
            return math.nan
        if (joint := family.joint) is not None:
            plain = not self.offsets.moments.size
            return (
                joint.null_loss(self.weight, self.total, self.over_summarised) + self.least
                if plain
                else math.nan
            )
        if not self.offsets.moments.size:
            return self.weight * _sum(family.least(np.array([self.total / self.weight])))
        from scipy.optimize import minimize_scalar

        def loss(intercept: float) -> float:
            """The loss is linear in the target, so its values at two targets give it at all."""

            def at(offsets: Array, y: float) -> Array:
                return family.value(intercept + offsets, np.full(len(offsets), y))

            slope = self.target_offsets.total(lambda offsets: at(offsets, 1) - at(offsets, 0), self.total)
            return slope + self.offsets.total(lambda offsets: at(offsets, 0), self.weight)

        start = -self.offsets.total(np.positive, self.weight) / self.weight
        with np.errstate(all="ignore"):
            found = minimize_scalar(loss, (start, start + 1))
        return float(found.fun) if found.success else math.nan


def _values(targets: Targets) -> list[Any]:
    return list(vars(targets).values())


def _sum(values: Array | None, weights: Array | None = None) -> float:
    return math.nan if values is None else float(values.sum() if weights is None else weights @ values)


def _over_targets(y: Array, weights: Array | None, family: Family) -> dict[str, float]:
    """Where the targets are small whole numbers, the family is asked about each of them once."""
    weight, total, counts = float(len(y)) if weights is None else _sum(weights), _sum(y, weights), None
    if isinstance(family, Binary) and y @ y == (total if weights is None else y.sum()):
        # Zeros and ones can be fitted with no loss at all.
        return {"weight": weight, "total": total}
    if y[0].is_integer() and y.max() <= _LARGEST_COUNTED and ((whole := y.astype(np.intp)) == y).all():
        counts = np.bincount(whole)
        seen = np.flatnonzero(counts)
        weights = counts if weights is None else np.bincount(whole, weights)
        y, weights, counts = seen.astype(float), weights[seen], counts[seen]
    saturated = family.saturated(y)
    return {
        "weight": weight,
        "total": total,
        "least": _sum(family.least(y), weights),
        "saturated": _sum(saturated, weights),
        "plain_saturated": _sum(saturated, counts),
    }
