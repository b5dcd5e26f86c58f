"""One model for each value of a column."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streaminfer._model import Model, core_of, is_model, lock_of
from streaminfer._text import did_you_mean, listing
from streaminfer.errors import ConfigurationError, DataError, FormulaError
from streaminfer.estimators._estimator import TableEstimator
from streaminfer.estimators._group_names import By
from streaminfer.estimators._grouped_core import GroupedCore
from streaminfer.estimators._grouping import GroupAlarm, Groups, Split, groups_of, raised_since
from streaminfer.estimators._locking import locked, takes_lock
from streaminfer.estimators._monitor_core import with_column
from streaminfer.features import _values as words
from streaminfer.features._frames import read_frame, series_like
from streaminfer.inference._fit import Alarm
from streaminfer_connectors._values._python import flat_row


class Grouped(TableEstimator[GroupedCore]):
    """One regression for each value of a column, in one pass over the stream.

    A group's name is its value as text, and `grouped[value]` is its model. A row with no value in the
    column is missing. With several columns, a group is a combination of their values: its name joins them
    with commas, and `grouped["FR", "web"]` finds it too. A call that raises leaves every group as it was.

    Parameters
    ----------
    model
        The regression or monitor whose settings each group gets. It learns nothing itself. Its `on_alarm`
        is given alarms that also have a `group`.
    by
        The column, or a list of them. It is not a term, unless the formula names it.
    max_groups
        A row that would open one more group raises `LimitError`.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.Grouped(si.LinearRegression("y ~ x"), by="shop")
    >>> for x in range(10):
    ...     model.learn_one({"shop": "north", "x": x, "y": 2 * x + x % 2})
    ...     model.learn_one({"shop": "south", "x": x, "y": 5 * x + x % 2})
    >>> {shop: round(snap["x"].estimate, 2) for shop, snap in model.snapshot().items()}
    {'north': 2.03, 'south': 5.03}
    """

    def __init__(self, model: Model, by: By, max_groups: int = 1000) -> None:
        needs = core_of(model).needs if is_model(model) else None
        if needs is None or isinstance(model, Grouped):
            raise ConfigurationError(f"Grouped takes one of the regressions, not {type(model).__name__}.")
        names = by if isinstance(by, list | tuple) else [by]
        if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise ConfigurationError(f"by must be a column's name, or a list of different ones, not {by!r}.")
        if not isinstance(max_groups, int | np.integer) or max_groups < 1:
            raise ConfigurationError(f"max_groups must be a whole number, at least 1, not {max_groups!r}.")
        self.model = model
        self.by = by
        self.max_groups = max_groups
        self._columns = needs.columns
        self._raises = getattr(model, "missing", None) == "raise"
        self._core = GroupedCore(model, by, max_groups)
        self._names = self._core.names

    @property
    def groups(self) -> Groups:
        """Each group's model by name, in sorted order."""
        with self._lock:
            return self._core.sorted()

    @locked
    def __getitem__(self, value: Any) -> Any:
        name = self._names.of(value)
        if name not in self._core.members:
            raise KeyError(f"There is no group {value!r}.{did_you_mean(name, self._core.members)}")
        return self._core.members[name]

    def __contains__(self, value: Any) -> bool:
        return self._names.of(value) in self._core.members

    @takes_lock
    def learn_one(self, x: Mapping[str, Any], y: Any = None, w: float = 1.0, offset: float = 0.0) -> None:
        """Teach one row to the model of its group.

        Parameters
        ----------
        x, y, w, offset
            As for a regression's `learn_one`. The row holds the column `by`.
        """
        if not hasattr(x, "get"):
            raise DataError(f"learn_one takes a dict, not {type(x).__name__}")
        entry = None
        with self._lock:
            if plan := self._core.joining:
                x, y = flat_row({**x, **({} if y is None else {plan.label: y})}), None
                if not (entry := self._core.router.shortcut(x, self._names.of_row(x))):
                    table = {name: [x.get(name)] for name in (*plan.columns, *self._names.columns)}
                    return self.learn_many(table, None, None if w == 1.0 else w, offset or None)
            name = entry[1] if entry else self._names.of_row(x)
            if name is None:
                if self._raises:
                    raise DataError(words.missing(self._names.title))
                self._core.ungrouped += 1
                return
            member: Any = self._core.members.get(name)
            if member is not None and not (entry or getattr(self.model, "alarms", None)):
                return member.learn_one(self._row(x), y, w, offset)
            if member is None:
                self._core.check_count(len(self._core.members) + 1, self.n + 1)
                member = self._core.fresh()
            before = _alarms(member)
            member.learn_one(self._row(x), y, w, offset)
            self._core.members[name] = member
            if entry:
                self._core.router.stage(entry)
            if _alarms(member) is not before:
                self._announce({name: before})

    def learn_many(self, X: Any, y: Any = None, w: Any = None, offset: Any = None) -> None:
        """Teach each row of a table to the model of its group, or none if one is bad.

        Parameters
        ----------
        X, y, w, offset
            As for a regression's `learn_many`. The table holds the column `by`.
        """
        split, columns = self._split(X, y, w, offset)
        routes, placed = self._core.routes, 0
        if (plan := self._core.joining) and split.length:
            frame = split.frame if y is None else with_column(plan, split.frame, plan.label, y)
            routes, codes, names, labels, placed = routes.route(plan, frame, split.codes, split.groups)
            split, y = Split(split.frame, codes, names), y if labels is None else labels
        elif len(split.missing) and self._raises:
            raise DataError(words.missing(self._names.title), split.missing.tolist())
        new = [name for name in split.names if name not in self._core.members]
        self._core.check_count(len(self._core.members) + len(new), self.n + split.length)
        members = self._core.members | {name: self._core.fresh() for name in new}

        states, alarms, faults = {}, {}, []
        # A thread may hold `grouped[name]` itself: its rows must not be undone with these.
        held = contextlib.ExitStack()
        try:
            for name, rows, table, arguments in split.parts(columns, y=y, w=w, offset=offset):
                held.enter_context(lock_of(members[name]))
                states[name], alarms[name] = core_of(members[name]).export(), _alarms(members[name])
                try:
                    members[name].learn_many(table, **arguments)
                except DataError as error:
                    if not len(error.rows):
                        raise
                    # Go on, so that a caller who drops the bad rows need not try again for each group.
                    faults.append((rows[np.asarray(error.rows)], error.reason))
            if faults:
                reason = min(faults, key=lambda fault: fault[0][0])[1]
                raise DataError(reason, np.sort(np.concatenate([rows for rows, _ in faults])).tolist())
        except BaseException:
            for name, state in states.items():
                core_of(members[name]).restore(state)
            raise
        finally:
            held.close()
        self._core.members, self._core.ungrouped = members, self._core.ungrouped + len(split.missing)
        self._core.routes, self._core.ungrouped = routes, self._core.ungrouped - placed
        self._announce(alarms)

    def predict_one(self, x: Mapping[str, Any]) -> Any:
        """Predict one row by the model of its group.

        Parameters
        ----------
        x
            The row, as a dict.

        Returns
        -------
        prediction
            For a new group, that of a model that has learned nothing.
        """
        return self._member(self._names.of_row(x)).predict_one(self._row(x))

    def predict_proba_one(self, x: Mapping[str, Any]) -> Any:
        """Predict each label's probability by the logistic model of the row's group.

        Parameters
        ----------
        x
            The row, as a dict.

        Returns
        -------
        dict
            The probability by label.
        """
        return self._member(self._names.of_row(x)).predict_proba_one(self._row(x))

    def predict_many(self, X: Any) -> Any:
        """Predict every row of a table by the model of its group.

        Parameters
        ----------
        X
            The table.

        Returns
        -------
        column
            Of the kind that goes with `X`. A row with no group has a missing prediction.
        """
        split, columns = self._split(X)
        parts = [
            (rows, np.asarray(self._member(name).predict_many(table)))
            for name, rows, table, _ in split.parts(columns or self._names.columns)
        ]
        numeric = all(values.dtype.kind == "f" for _, values in parts)
        result = np.full(split.length, np.nan if numeric else None)
        for rows, values in parts:
            result[rows] = values
        return series_like(X, result)

    def snapshot(self, level: float = 0.95, anytime: bool | int = False) -> Groups:
        """Compute each group's result. Each interval holds for its own group, not for all at once.

        Parameters
        ----------
        level, anytime
            As for a regression's `snapshot`.

        Returns
        -------
        dict
            A `Snapshot` by group name, in sorted order. Its `ungrouped` counts the rows with no group.
        """
        return self._snapshot(level, anytime)

    def _member(self, name: str | None) -> Any:
        """The group's model, with whatever ways to predict its class has."""
        if name is not None and name not in self._core.members:
            name = self._names.respelt(name, self._core.members)
        return self._core.member(name)

    def _row(self, x: Mapping[str, Any]) -> Mapping[str, Any]:
        if self._columns is not None:
            return x
        row = flat_row(dict(x))
        for column in self._names.columns:
            row.pop(column, None)
        return row

    def _split(self, table: Any, *roles: Any) -> tuple[Split, Sequence[str]]:
        """The table by group, and the columns that a group's model is given."""
        frame, by = read_frame(table), self._names.columns
        if (plan := self._core.joining) and plan.predictions[0] not in frame.places:
            for name in set(by) - set(frame.names):
                frame = with_column(plan, frame, name, np.nan)
        if frame.length and (absent := [name for name in by if name not in frame.names]):
            hint = did_you_mean(absent[0], frame.names) or f" The columns are {listing(frame.names, 20)}."
            raise FormulaError(f"There is no column {absent[0]!r} to group by.{hint}")
        named = {*(self._columns or ()), *(role for role in roles if isinstance(role, str))}
        split = Split(frame, *groups_of(frame, self._names))
        if self._columns is not None and named.issubset(frame.names):
            return split, [name for name in frame.names if name in named]
        return split, [name for name in frame.names if name not in by or name in named]

    def _announce(self, before: Mapping[str, Sequence[Alarm]]) -> None:
        if on_alarm := getattr(getattr(self.model, "alarms", None), "on_alarm", None):
            for name, earlier in before.items():
                for alarm in raised_since(earlier, _alarms(self._core.members[name])):
                    on_alarm(GroupAlarm(**vars(alarm), group=name))


def _alarms(member: Model) -> Sequence[Alarm]:
    return core_of(member).alarms.get(None, ())
