"""From what is kept of the scored rows to each metric's estimate and variance."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer._watching import _metrics
from streaminfer._watching._calibration import calibration_line
from streaminfer._watching._intervals import Measured
from streaminfer._watching._plan import Plan
from streaminfer._watching._ranks import logit
from streaminfer._watching._sample import pooled
from streaminfer._watching._scored import Scored
from streaminfer.covariance._guard import tail_allowance, unseen_squares
from streaminfer.inference._diagnostics import finding
from streaminfer.inference._fit import Finding

_FEW = 10
_OF_SQUARES = ("rmse", "r2")
# Squares have a longer tail than errors, so their anytime guard takes a large one to be twice the size.
_SQUARES_GUARD = 4.0


def term_names(names: list[str], columns: tuple[str, ...]) -> tuple[str, ...]:
    """The model's metrics, and with a challenger its own and then the differences."""
    marks = [""] if len(columns) == 1 else ["", f"[{columns[1]}]", f"[{columns[1]} - {columns[0]}]"]
    return tuple(name + mark for mark in marks for name in names)


class Results:
    """The metrics of `scored`, which has rows. Arrays have an entry for each term."""

    def __init__(self, scored: Scored, plan: Plan) -> None:
        self.scored, self.plan, totals = scored, plan, scored.sums.totals
        self.lines = list(map(calibration_line, scored.ranks, scored.lines))
        self.models = [
            _metrics.classifier_metrics(totals, k, scored.ranks[k], self.lines[k])
            if scored.ranks
            else _metrics.regressor_metrics(totals, k)
            for k in range(len(plan.predictions))
        ]
        self.terms = term_names(list(self.models[0]), plan.predictions)
        self.names = np.array([term.partition("[")[0] for term in self.terms])
        self.estimate = _paired([np.array([m.value for m in own.values()]) for own in self.models])
        self.known = np.isfinite(self.estimate)
        self.gradients = _paired([np.array([m.gradient for m in own.values()]) for own in self.models])
        self.gradients[~self.known] = 0.0
        self.ranked = np.isin(self.names, _metrics.RANKED)
        self.difference = np.arange(len(self.terms)) >= 2 * len(self.models[0])
        self.independent = scored.sums.independent(self.gradients)
        """Each term's variance, were the rows independent."""
        if scored.ranks:
            self.independent[self.ranked] = self._ranked_variances() * self.known[self.ranked]

    def measured(self, anytime: bool) -> Measured:
        sums, wanted = self.scored.sums, self.independent
        gradients = self._rescaled(wanted) if self.scored.ranks else self.gradients
        fit = sums.fit(np.nan_to_num(self.estimate), gradients, self.plan.setup)
        assert fit.covariance is not None
        implied = sums.independent(gradients)
        found = fit.covariance.diagonal() * (1.0 if fit.own_share is None else fit.own_share)
        variance = wanted * np.divide(found, implied, out=np.ones(len(found)), where=implied > 0)
        guard = np.zeros(len(variance))
        worth, few = self._worth(), self._few()
        if anytime or few.any():
            guard = (self._guard() + sums.unseen_clusters(gradients)) * (few | anytime)
            guard *= np.where(np.isin(self.names, _OF_SQUARES), _SQUARES_GUARD, 1.0)
        elif not self.scored.ranks:
            # Squared errors have so long a tail that most samples lack their share of it.
            # Those of normal errors are worth half their number, and need no allowance for a longer one.
            guard = self._guard(usual=2 / sums.count) * np.isin(self.names, _OF_SQUARES)
        if anytime and not self.scored.ranks:
            fit = replace(fit, unbounded=tuple({*fit.unbounded, *np.flatnonzero(guard == 0).tolist()}))
        guard[self.difference & (self.names == "auc")] += sum(
            own.binning_variance for own in self.scored.ranks
        )
        fit = replace(fit, findings=(*fit.findings, *self._findings(few)))
        return Measured(self.terms, self.names, self.estimate, variance, guard, worth, self.difference, fit)

    def dependence(self, measured: Measured) -> float:
        """How many times the dependence of rows multiplies the variance of the model's mean error."""
        k = self.terms.index("calibration_intercept" if self.scored.ranks else "bias")
        alone = self.independent[k]
        return max(float(measured.variance[k] / alone), 1.0) if alone > 0 else 1.0

    def _ranked_influence(self, model: int, y: Array, p: Array) -> Array:
        ranks = self.scored.ranks[model]
        return _metrics.ranked_influence(y, ranks.placements(y, p), logit(p), ranks, self.lines[model])

    def _ranked_variances(self) -> Array:
        """Were the rows independent: each model's from its histograms, and a difference's from the sample."""
        variances = []
        for model, ranks in enumerate(self.scored.ranks):
            y, bins = ranks.points
            variances.append(self._ranked_influence(model, y, bins.values) ** 2 @ bins.squares)
        if len(variances) > 1:
            stands_for, weights, y, (first, second) = pooled(self.scored.samples)
            change = self._ranked_influence(1, y, second) - self._ranked_influence(0, y, first)
            variances.append(change**2 @ (stands_for * weights**2))
        return np.concatenate(variances)

    def _rescaled(self, wanted: Array) -> Array:
        """The gradients, scaled to give the `wanted` variances. A challenger's stay the sum of the model's
        and the difference's, so that a contrast of the two models agrees with the reported difference."""
        implied = self.scored.sums.independent(self.gradients)
        scales = np.sqrt(np.divide(wanted, implied, out=np.ones(len(wanted)), where=implied > 0))
        gradients = self.gradients * scales[:, None]
        if len(self.models) > 1:
            first, second, change = np.split(gradients, 3)
            both = self.known[self.difference]
            second[both] = first[both] + change[both]
        return gradients

    def _guard(self, usual: float = 0.0) -> Array:
        """The variance that a few more rows of large influence would add: see `covariance/_guard.py`."""
        scored = self.scored
        stands_for, weights, y, predictions = pooled(scored.samples)
        counts = stands_for * weights**2
        typical = scored.sums.moment[0, 0] / scored.sums.count
        if not scored.ranks:
            influence = self.gradients @ _metrics.regressor_values(y, predictions, scored.origin).T
            return typical * np.array(
                [unseen_squares(row, counts) * tail_allowance(row, stands_for, usual) for row in influence]
            )
        # Each row also stands in with the label that it did not have, as often as the model expects that.
        chance = np.abs(y - predictions[0]).clip(min=1 / scored.sums.count)
        y, predictions = np.append(y, 1 - y), np.tile(predictions, 2)
        unranked = [(0 * y, 0 * y, 0 * y)] * len(predictions)
        values = _metrics.classifier_values(y, predictions, self.plan.threshold, unranked)
        influence = self.gradients @ values.T
        influence[self.ranked] = _paired([self._ranked_influence(k, y, p) for k, p in enumerate(predictions)])
        counts = np.append(counts, counts * chance)
        return typical * np.array([unseen_squares(row, counts) for row in influence])

    def _worth(self) -> Array:
        """For a share, the number of equal rows among which it is one; NaN for other terms."""
        sums, worth = self.scored.sums, []
        for model, metrics in enumerate(self.models):
            for name, (_, _, among) in metrics.items():
                if name == "auc":
                    ranks = self.scored.ranks[model]
                    worth.append(min(ranks.others.worth, ranks.events.worth))
                elif among is None:
                    worth.append(np.nan)
                else:
                    worth.append((among @ sums.totals) ** 2 / max(among @ sums.moment @ among, 1e-300))
        if len(self.models) > 1:
            worth += np.minimum(*np.split(np.array(worth), 2)).tolist()
        return np.array(worth)

    def _few(self) -> Array:
        """The terms that rest on too few rows for their standard errors to be trusted."""
        rows = self.scored.sums.worth
        if self.scored.ranks:
            rows = min(self.scored.ranks[0].others.worth, self.scored.ranks[0].events.worth)
        shares = np.isin(self.names, ("accuracy", "precision", "recall"))
        return self.known & ~shares & (rows < _FEW - 1e-6)

    def _findings(self, few: Array) -> Iterator[Finding]:
        ranks, lost = self.scored.ranks, ~self.known
        kind = "rows of one class" if ranks else "rows"
        yield from finding("sparse", f"fewer than {_FEW} {kind} so far, so the intervals are rough.", few)
        if not ranks:
            yield from finding("undefined", "the label has not varied.", lost)
            return
        uncalled = lost & (self.names == "precision")
        message = f"no prediction has reached the threshold of {self.plan.threshold:g} (--threshold)."
        yield from finding("undefined", message, uncalled)
        message = (
            "no line fits, since the predictions are constant or separate the classes perfectly."
            if ranks[0].has_both
            else "only one class has come so far."
        )
        yield from finding("undefined", message, lost & ~uncalled)
        for column, own in zip(self.plan.predictions, ranks, strict=True):
            if 0 in own.events.values[:1] or 1 in own.others.values[-1:]:
                yield Finding(
                    "certain",
                    f"{column} has been exactly 0 or 1, and wrong. Each such row has a log loss of 36, and "
                    "weighs heavily on the calibration line.",
                )


def _paired(parts: list[Array]) -> Array:
    """The rows of one model; or those of both, and then their differences."""
    return np.concatenate(parts if len(parts) == 1 else [*parts, parts[1] - parts[0]])
