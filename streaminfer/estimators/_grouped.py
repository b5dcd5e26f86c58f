"""One model for each value of a column."""

from __future__ import annotations

import copy
import dataclasses
import inspect
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from river import base

from streaminfer._text import did_you_mean, listing
from streaminfer.errors import ConfigurationError, DataError, FormulaError, LimitError, MergeError
from streaminfer.estimators._grouping import GroupAlarm, Groups, Split, group_name, raised_since
from streaminfer.estimators._regression import Regression
from streaminfer.features import _values as words
from streaminfer.features._frames import read_frame, series_like
from streaminfer.features._variables import in_order

if TYPE_CHECKING:
    from streaminfer.features._schema import Needs


class Grouped(base.Estimator):
    """One regression for each value of a column, in one pass over the stream.

    A group's name is its value as text, and `grouped[value]` is its model. A row with no value in the
    column is missing. A call that raises leaves every group as it was.

    Parameters
    ----------
    model
        The regression whose settings each group gets. It learns nothing itself. Its `on_alarm` is given
        alarms that also have a `group`.
    by
        The column. It is not a term, unless the formula names it.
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

    def __init__(self, model: Regression, by: str, max_groups: int = 1000) -> None:
        if not isinstance(model, Regression):
            raise ConfigurationError(f"Grouped takes one of the regressions, not {type(model).__name__}.")
        if not isinstance(by, str):
            raise ConfigurationError(f"by must be the name of one column, not {by!r}.")
        if not isinstance(max_groups, int | np.integer) or max_groups < 1:
            raise ConfigurationError(f"max_groups must be a whole number, at least 1, not {max_groups!r}.")
        self.model: Regression = model
        self.by: str = by
        self.max_groups: int = max_groups
        self._columns: tuple[str, ...] | None = model._needs().columns
        self._members: dict[str, Regression] = {}
        self._ungrouped: int = 0

    @property
    def n(self) -> int:
        """The rows learned, over all groups."""
        return sum(member.n for member in self._members.values())

    @property
    def skipped(self) -> int:
        """The rows left out, with those that belong to no group."""
        return self._ungrouped + sum(member.skipped for member in self._members.values())

    @property
    def groups(self) -> Groups:
        """Each group's model by name, in sorted order."""
        return Groups(
            self.by,
            self._ungrouped,
            {name: self._members[name] for name in in_order(tuple(self._members), True)},
        )

    def __getitem__(self, value: Any) -> Regression:
        name = group_name(value)
        if name not in self._members:
            raise KeyError(f"There is no group {value!r}.{did_you_mean(name, self._members)}")
        return self._members[name]

    def __contains__(self, value: Any) -> bool:
        return group_name(value) in self._members

    def learn_one(self, x: Mapping[str, Any], y: Any = None, w: float = 1.0, offset: float = 0.0) -> None:
        """Teach one row to the model of its group."""
        if not hasattr(x, "get"):
            raise DataError(f"learn_one takes a dict, not {type(x).__name__}")
        name = group_name(x.get(self.by))
        if name is None:
            if self.model.missing == "raise":
                raise DataError(words.missing(self.by))
            self._ungrouped += 1
            return
        member = self._members.get(name)
        if member is None:
            self._check_count(len(self._members) + 1, self.n + 1)
            member = self._fresh()
        before = member._alarms
        member.learn_one(self._row(x), y, w, offset)
        self._members[name] = member
        if member._alarms is not before:
            self._announce({name: before})

    def learn_many(self, X: Any, y: Any = None, w: Any = None, offset: Any = None) -> None:
        """Teach each row of a table to the model of its group."""
        split, columns = self._split(X, y, w, offset)
        if len(split.missing) and self.model.missing == "raise":
            raise DataError(words.missing(self.by), split.missing.tolist())
        new = [name for name in split.names if name not in self._members]
        self._check_count(len(self._members) + len(new), self.n + split.length)
        members = self._members | {name: self._fresh() for name in new}

        states, alarms, faults = {}, {}, []
        try:
            for name, rows, table, arguments in split.parts(columns, y=y, w=w, offset=offset):
                states[name], alarms[name] = members[name]._export(), members[name]._alarms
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
                members[name]._restore(state)
            raise
        self._members, self._ungrouped = members, self._ungrouped + len(split.missing)
        self._announce(alarms)

    def predict_one(self, x: Mapping[str, Any]) -> Any:
        """The prediction of the row's group; for a new group, that of a model that has learned nothing."""
        return self._member(group_name(x.get(self.by))).predict_one(self._row(x))

    def predict_proba_one(self, x: Mapping[str, Any]) -> Any:
        """For a logistic model, the chance of each label in the row's group."""
        return self._member(group_name(x.get(self.by))).predict_proba_one(self._row(x))

    def predict_many(self, X: Any) -> Any:
        """Each row's prediction by its group. A row with no group has a missing one."""
        split, columns = self._split(X)
        parts = [
            (rows, np.asarray(self._member(name).predict_many(table)))
            for name, rows, table, _ in split.parts(columns)
        ]
        numeric = all(values.dtype.kind == "f" for _, values in parts)
        result = np.full(split.length, np.nan if numeric else None)
        for rows, values in parts:
            result[rows] = values
        return series_like(X, result)

    def snapshot(self, level: float = 0.95, anytime: bool | int = False) -> Groups:
        """A dict of each group's snapshot. Each interval holds for its own group, not for all at once."""
        return Groups(
            self.by,
            self._ungrouped,
            {name: member.snapshot(level, anytime) for name, member in self.groups.items()},
        )

    def merge(self, other: Grouped) -> Grouped:
        """A new model that has learned the rows of both. They may have seen different groups."""
        if not isinstance(other, Grouped):
            raise MergeError(f"A grouped model cannot be merged with a {type(other).__name__}.")
        if other.by != self.by:
            raise MergeError(f"The models are grouped by different columns: {self.by!r} and {other.by!r}.")
        self._fresh().merge(other._fresh())
        names = list(self._members | other._members)
        self._check_count(len(names), self.n + other.n)
        both = self._with({name: self._member(name).merge(other._member(name)) for name in names})
        both._ungrouped = self._ungrouped + other._ungrouped
        return both

    def refine(self, batches: Iterable[Any], y: Any = None) -> None:
        """One more pass over the same rows, as each group's own `refine` would make."""
        refiner = self._refiner()
        for batch in batches:
            refiner.learn_many(batch, y)
        self._adopt(refiner)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all groups to one checkpoint."""
        from streaminfer import checkpoint

        checkpoint.save(self, path)

    def _fresh(self) -> Regression:
        """A model for a new group. Its alarms are announced from here, once every group has its rows."""
        settings = {
            name: getattr(self.model, name) for name in inspect.signature(type(self.model)).parameters
        }
        if getattr(settings["alarms"], "on_alarm", None) is not None:
            settings["alarms"] = copy.copy(settings["alarms"])
            settings["alarms"].on_alarm = None
        return type(self.model)(**settings)

    def _member(self, name: str | None) -> Any:
        return self._members[name] if name in self._members else self._fresh()

    def _with(self, members: dict[str, Regression]) -> Grouped:
        grouped = Grouped(self.model, self.by, self.max_groups)
        grouped._members = members
        return grouped

    def _row(self, x: Mapping[str, Any]) -> Mapping[str, Any]:
        return x if self._columns is not None else {key: value for key, value in x.items() if key != self.by}

    def _split(self, table: Any, *roles: Any) -> tuple[Split, Sequence[str]]:
        """The table by group, and the columns that a group's model is given."""
        frame = read_frame(table)
        if frame.length and self.by not in frame.names:
            hint = did_you_mean(self.by, frame.names) or f" The columns are {listing(frame.names, 20)}."
            raise FormulaError(f"There is no column {self.by!r} to group by.{hint}")
        named = {*(self._columns or ()), *(role for role in roles if isinstance(role, str))}
        if self._columns is not None and named.issubset(frame.names):
            return Split(frame, self.by), [name for name in frame.names if name in named]
        return Split(frame, self.by), [name for name in frame.names if name != self.by or name in named]

    def _check_count(self, groups: int, rows: int) -> None:
        if groups > self.max_groups:
            cause = (
                "It looks like an ID column: group by another" if groups > rows / 20 else "Use fewer groups"
            )
            raise LimitError(
                f"Column {self.by!r} has {groups:,} different values in {rows:,} rows, and there may be "
                f"{self.max_groups:,} groups. {cause}, or raise max_groups (--max-groups)."
            )

    def _announce(self, before: Mapping[str, Sequence[Any]]) -> None:
        if on_alarm := getattr(self.model.alarms, "on_alarm", None):
            for name, earlier in before.items():
                for alarm in raised_since(earlier, self._members[name]._alarms):
                    on_alarm(GroupAlarm(**vars(alarm), group=name))

    def _needs(self) -> Needs:
        needs = self.model._needs()
        columns = None if needs.columns is None else tuple(dict.fromkeys((*needs.columns, self.by)))
        text = needs.text if self.by in (needs.columns or needs.numeric) else (*needs.text, self.by)
        return dataclasses.replace(needs, columns=columns, text=text)

    def _reject(self, count: int, reason: str) -> None:
        self._ungrouped += count

    def _refiner(self) -> Grouped:
        if not self._members:
            self._fresh()._refiner()
        return self._with({name: member._refiner() for name, member in self._members.items() if member.n})

    def _seeded(self) -> Grouped:
        return self._with({name: member._seeded() for name, member in self._members.items() if member.n})

    def _adopt(self, refined: Grouped) -> None:
        if strangers := [name for name in refined._members if refined[name].n and not self._member(name).n]:
            raise DataError(f"A further pass must read the same rows, but met the new group {strangers[0]!r}")
        before = self._export()
        try:
            for name, member in self._members.items():
                if member.n:
                    member._adopt(refined._member(name))
        except BaseException:
            self._restore(before)
            raise

    def _export(self) -> dict[str, Any]:
        return {
            "ungrouped": self._ungrouped,
            "groups": {name: m._export() for name, m in self._members.items()},
        }

    def _restore(self, tree: Mapping[str, Any]) -> None:
        members = {str(name): self._fresh() for name in tree["groups"]}
        for name, member in members.items():
            member._restore(tree["groups"][name])
        self._members, self._ungrouped = members, tree["ungrouped"]
