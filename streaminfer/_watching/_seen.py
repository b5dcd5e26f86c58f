"""What a monitor's rows have shown so far: the task, the labels, and the kinds and levels of the features."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record
from streaminfer._watching._plan import CLASSIFICATION, REGRESSION, Plan
from streaminfer.errors import DataError, LimitError, MergeError
from streaminfer.features._id_values import key_of
from streaminfer.features._labels import Labels, outcomes, with_labels

SETTLED_AFTER = 200
"""Once so many labels and predictions have suited a classifier, one that does not is an error."""
NUMBER, CATEGORY = "number", "category"
_AFFIRMING = ("yes", "y", "true", "t", "positive", "pos")
"""Labels that sort after their opposites, and so are the event even before that has come."""


@record("monitor-seen", since=2)
class Seen:
    task: str | None = None
    """None while the rows suit either task. They are then reported as a classifier's."""
    label_count: int = 0
    prediction_count: int = 0
    """Both are counted only until the task is settled."""
    labels: Labels = (None, None)
    kinds: tuple[str, ...] = ()
    """For each feature, `NUMBER` or `CATEGORY`, or "" until it has had a value."""
    levels: tuple[tuple[int, str], ...] = ()
    """Each level with the place of its feature, in order of appearance. Rows hold a level's place here."""

    @staticmethod
    def start(plan: Plan) -> Seen:
        kinds = tuple(CATEGORY if feature.categorical else "" for feature in plan.features)
        return Seen(plan.task, kinds=kinds)

    @property
    def classifies(self) -> bool:
        return self.task != REGRESSION

    @functools.cached_property
    def codes(self) -> dict[tuple[int, str], int]:
        return {level: code for code, level in enumerate(self.levels)}

    def event(self, plan: Plan) -> Any:
        """The label whose probability is predicted; None if only the other has been seen."""
        other, event = outcomes(self.labels, plan.event)
        return other if event is None and str(other).casefold() in _AFFIRMING else event

    def events(self, codes: Array, plan: Plan) -> Array:
        """1 for each label that is the event, and 0 for the other."""
        event = self.event(plan)
        return (codes == (np.nan if event is None else label_code(event))).astype(np.float64)

    def with_levels(self, plan: Plan, levels: list[tuple[int, str]]) -> Seen:
        new = [level for level in dict.fromkeys(levels) if level not in self.codes]
        if not new:
            return self
        grown = (*self.levels, *new)
        if len(grown) > plan.schema.max_levels:
            places = [place for place, _ in grown]
            widest = max(set(places), key=places.count)
            raise LimitError(
                f"The features would have {len(grown):,} levels, {places.count(widest):,} of them in "
                f"{plan.features[widest].columns[0]!r}. The limit is {plan.schema.max_levels:,}: leave out a "
                "column of ids, group rare levels, or raise max_levels (--max-levels)."
            )
        return replace(self, levels=grown)

    def joined(self, other: Seen, plan: Plan) -> Seen:
        """What both have seen. The levels of `self` keep their places."""
        tasks, labels = {self.task, other.task} - {None}, self.labels
        if len(tasks) > 1:
            raise MergeError(
                "One monitor has read probabilities and the other numbers. Give both the same task= (--task)."
            )
        try:
            labels = with_labels(labels, [label for label in other.labels if label is not None], plan.event)
        except DataError as error:
            if CLASSIFICATION in tasks:
                raise MergeError(f"{error}.") from None
            tasks = {REGRESSION}
        for feature, mine, theirs in zip(plan.features, self.kinds, other.kinds, strict=True):
            if mine and theirs and mine != theirs:
                raise MergeError(f"{feature.name!r} is a number in one monitor and a category in the other.")
        counts = self.label_count + other.label_count, self.prediction_count + other.prediction_count
        task = tasks.pop() if tasks else CLASSIFICATION if min(counts) >= SETTLED_AFTER else None
        kinds = tuple(mine or theirs for mine, theirs in zip(self.kinds, other.kinds, strict=True))
        return Seen(task, *counts, labels, kinds, self.levels).with_levels(plan, list(other.levels))


def label_code(label: Any) -> float:
    """A label as rows hold it: a number as itself, and text as a hash, which is the same in every shard."""
    return float(key_of(label) >> 11) if isinstance(label, str) else float(label)
