"""Groups for late labels that come without the grouping column: each belongs where its prediction went.

`Routes` joins ids to groups as a monitor joins predictions to labels. A *stray* is a label with an id and no
group. One that follows its prediction is given that group. One that comes first waits here, and is then
written into its prediction's row.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record
from streaminfer._watching._plan import Plan
from streaminfer._watching._seen import label_code
from streaminfer._watching._waiting import LABEL, PREDICTION, Limits, Waiting
from streaminfer.errors import MergeError
from streaminfer.features._exact import coded
from streaminfer.features._frames import Frame
from streaminfer.features._id_values import key_of
from streaminfer.features._ids import keys_of
from streaminfer.features._labels import plain
from streaminfer.features._rows import Rows

_GROUPED = np.inf
"""Stands for a label that has its own group, and so needs no help."""
_MOST_WORDS, _MOST_STAGED = 100, 2048
_PLAIN = frozenset({float, int, bool, str, np.float64, np.int64})


@record("routes", since=2)
class Routes:
    waiting: Waiting = Waiting()
    groups: tuple[str, ...] = ()
    """A prediction waits as the place of its group here."""
    words: tuple[Any, ...] = ()
    """The labels that are not numbers. A stray waits as its `label_code`."""

    @property
    def strays(self) -> int:
        """How many wait for their prediction."""
        return sum(int(((run.status == LABEL) & (run.rows.y != _GROUPED)).sum()) for run in self.waiting.runs)

    def route(
        self, plan: Plan, frame: Frame, codes: Array, names: Sequence[str]
    ) -> tuple[Routes, Array, list[str], Array | None, int]:
        """Take a table whose rows have the groups `names[codes]`, or -1 for none.

        Returns the routes after it; the codes and names with its strays placed; its labels with earlier
        strays written in, or None if there are none; and how many those are.
        """
        if plan.id not in frame.places:
            return self, codes, list(names), None, 0
        keys, gaps, _ = keys_of(frame.fetch(frame.places[plan.id]))
        y, words = _label_codes(plan, frame, self.words)
        groups = list(dict.fromkeys([*self.groups, *names]))
        places = {name: place for place, name in enumerate(groups)}
        codes = np.array([*(places[name] for name in names), -1])[codes]
        predicted = (codes >= 0) & _has(frame, plan.predictions[0])
        rows = np.flatnonzero(~gaps & (predicted | ~np.isnan(y)))
        if not len(rows):
            return self, codes, groups, None, 0

        sides = np.where(predicted, codes, np.nan), np.where((codes >= 0) & ~np.isnan(y), _GROUPED, y)
        others = {"id": keys, "arrived": np.zeros(len(y))}
        taken = Rows(sides[:1], (), sides[1], others=others)[rows]
        waiting, pairs, ends, _ = self.waiting.join(taken, Limits(plan.max_waiting, None))
        strays = np.flatnonzero(pairs.y != _GROUPED)
        ends, homes, labels = rows[ends[strays]], pairs.numbers[0][strays], pairs.y[strays]
        early = codes[ends] >= 0
        codes[ends] = homes
        written = None
        if early.any():
            y = y.copy()
            y[ends[early]] = labels[early]
            spelt = {label_code(word): word for word in words}
            written = (
                np.array([spelt.get(v, v) if v == v else None for v in y.tolist()], object) if words else y
            )
        return Routes(waiting, tuple(groups), words), codes, groups, written, int(early.sum())

    def merge(self, other: Routes, plan: Plan) -> Routes:
        if self.strays or other.strays:
            raise MergeError(
                "Some labels came without the grouping column and still wait for their prediction, which may "
                "be in the other shard. Read the rows in one stream, or give the labels' rows their group."
            )
        groups = tuple(dict.fromkeys([*self.groups, *other.groups]))
        places = np.array([*map(groups.index, other.groups), np.nan])
        runs = []
        for run in other.waiting.runs:
            moved = places[np.nan_to_num(run.rows.numbers[0], nan=-1).astype(np.intp)]
            runs.append(replace(run, rows=replace(run.rows, numbers=(moved,))))
        waiting, _ = self.waiting.merge(Waiting(tuple(runs)), 0.0, Limits(plan.max_waiting, None))
        return Routes(waiting, groups, self.words)


class Router:
    """`Routes`, and the single rows that have not joined them yet. A join costs about a millisecond."""

    def __init__(self, plan: Plan | None, routes: Routes | None = None) -> None:
        self.plan, self._routes = plan, routes or Routes()
        self._staged: list[tuple[int, str, bool, bool]] = []
        self._newest: dict[int, str | None] = {}
        """The group of each staged id, while its prediction waits."""

    @property
    def routes(self) -> Routes:
        if self._staged:
            assert self.plan is not None
            keys, names, predicted, labelled = zip(*self._staged, strict=True)
            groups = {name: k for k, name in enumerate(dict.fromkeys([*self._routes.groups, *names]))}
            places = np.where(predicted, [groups[name] for name in names], np.nan)
            others = {"id": np.array(keys, dtype=np.int64), "arrived": np.zeros(len(keys))}
            rows = Rows((places,), (), np.where(labelled, _GROUPED, np.nan), others=others)
            waiting = self._routes.waiting.join(rows, Limits(self.plan.max_waiting, None))[0]
            self._routes = replace(self._routes, waiting=waiting, groups=tuple(groups))
            self._staged, self._newest = [], {}
        return self._routes

    def shortcut(self, row: Mapping[str, Any], name: str | None) -> tuple[int, str, bool, bool] | None:
        """A row's key, its group, and whether it has a prediction and a label; None if it needs `route`."""
        assert self.plan is not None
        key, *halves = (
            row.get(str(own)) for own in (self.plan.id, self.plan.predictions[0], self.plan.label)
        )
        if type(key) not in (str, int) or not all(h is None or type(h) in _PLAIN for h in halves):
            return None
        predicted, labelled = (half is not None and half == half for half in halves)
        if (key := key_of(key)) in self._newest:
            home = self._newest[key]
        else:
            status, place, label = self._routes.waiting.peek(key)
            if status == LABEL and label != _GROUPED:
                return None
            home = self._routes.groups[int(place)] if status == PREDICTION else None
        name = home if name is None and not predicted else name
        return None if name is None or not (predicted or labelled) else (key, name, predicted, labelled)

    def stage(self, entry: tuple[int, str, bool, bool]) -> None:
        """Note what `shortcut` gave, once its row has been learned."""
        key, name, _, labelled = entry
        self._staged.append(entry)
        self._newest[key] = None if labelled else self._newest.get(key, name)
        if len(self._staged) >= _MOST_STAGED:
            self._routes = self.routes


def _has(frame: Frame, name: str) -> Array:
    if name not in frame.places:
        return np.zeros(frame.length, dtype=bool)
    series = frame.column(name)
    return series.values >= 0 if series.kind in ("text", "mixed") else ~np.isnan(series.values)


def _label_codes(plan: Plan, frame: Frame, words: tuple[Any, ...]) -> tuple[Array, tuple[Any, ...]]:
    """Each row's label as a number, and `words` with any new. A word past the limit is no label."""
    if plan.label not in frame.places:
        return np.full(frame.length, np.nan), words
    series = frame.column(plan.label)
    if series.kind not in ("text", "mixed", "bool"):
        return series.values, words
    series = coded(series)
    labels = list(map(plain, series.labels))
    words = tuple(dict.fromkeys([*words, *labels]))[:_MOST_WORDS]
    codes = [label_code(label) if label in words else np.nan for label in labels]
    return np.array([*codes, np.nan])[series.values], words
