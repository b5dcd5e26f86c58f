"""What a `Grouped` model has learned: a model for each group."""

from __future__ import annotations

import copy
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

from streaminfer._model import Model, Needs, adopt, core_of, pinned, seeded, taken_by
from streaminfer._watching._waiting import LABEL
from streaminfer.errors import (
    CheckpointError,
    DataError,
    LimitError,
)
from streaminfer.estimators._group_names import By, GroupNames
from streaminfer.estimators._grouping import Groups
from streaminfer.estimators._monitor_core import MonitorCore
from streaminfer.estimators._routing import Router, Routes
from streaminfer.inference._fit import Alarm


class GroupedCore:
    """A `Core`. `template` has the settings that each group gets, and learns nothing itself."""

    def __init__(self, template: Model, by: By, max_groups: int) -> None:
        self.template, self.by, self.max_groups = template, by, max_groups
        self.names = GroupNames(by)
        self.members: dict[str, Model] = {}
        self.ungrouped = 0
        core = core_of(template)
        self.joining = core.plan if isinstance(core, MonitorCore) and core.plan.id is not None else None
        """The settings of a monitor whose labels may come late, and so without their group."""
        self.router = Router(self.joining)

    @property
    def routes(self) -> Routes:
        return self.router.routes

    @routes.setter
    def routes(self, routes: Routes) -> None:
        self.router = Router(self.joining, routes)

    def __copy__(self) -> GroupedCore:
        core = GroupedCore(self.template, self.by, self.max_groups)
        core.members = {name: copy.copy(member) for name, member in self.members.items()}
        core.ungrouped, core.routes = self.ungrouped, self.routes
        return core

    @property
    def n(self) -> int:
        return sum(member.n for member in self.members.values())

    @property
    def skipped(self) -> int:
        return self.ungrouped + sum(member.skipped for member in self.members.values())

    @property
    def taken(self) -> int:
        return self.routes.waiting.count(LABEL) + sum(map(taken_by, self.members.values()))

    @property
    def width(self) -> int:
        return max((core_of(member).width for member in self.members.values()), default=0)

    @property
    def needs(self) -> Needs:
        needs = core_of(self.template).needs or Needs()
        by = self.names.columns
        columns = None if needs.columns is None else tuple(dict.fromkeys((*needs.columns, *by)))
        text = (*needs.text, *(name for name in by if name not in (needs.columns or needs.numeric)))
        parts = needs.parts and ((*needs.parts[0], *by), *needs.parts[1:])
        return dataclasses.replace(needs, columns=columns, text=text, parts=parts)

    @property
    def alarms(self) -> Mapping[str | None, tuple[Alarm, ...]]:
        raised = ((name, core_of(member).alarms) for name, member in self.members.items())
        return {name: alarms[None] for name, alarms in raised if alarms}

    @property
    def ordered(self) -> bool:
        return core_of(self.template).ordered

    @property
    def needs_pilot(self) -> bool:
        return core_of(self.template).needs_pilot

    def fresh(self) -> Model:
        """A model for a new group. `Grouped` announces its alarms, once every group has its rows."""
        kind = type(self.template)
        settings = {name: getattr(self.template, name) for name in inspect.signature(kind).parameters}
        if getattr(settings.get("alarms"), "on_alarm", None) is not None:
            settings["alarms"] = copy.copy(settings["alarms"])
            settings["alarms"].on_alarm = None
        return kind(**settings)

    def member(self, name: str | None) -> Model:
        return self.members[name] if name is not None and name in self.members else self.fresh()

    def sorted(self) -> Groups:
        names = self.names.sorted(self.members)
        return Groups(self.by, self.ungrouped, {name: self.members[name] for name in names})

    def check_count(self, groups: int, rows: int) -> None:
        if groups > self.max_groups:
            cause = (
                "It looks like an ID column: group by another" if groups > rows / 20 else "Use fewer groups"
            )
            by = self.names.columns
            what = f"Column {by[0]!r} has" if len(by) == 1 else f"Columns {', '.join(map(repr, by))} have"
            raise LimitError(
                f"{what} {groups:,} different values in {rows:,} rows, and there may be "
                f"{self.max_groups:,} groups. {cause}, or raise max_groups (--max-groups)."
            )

    def snapshot(self, level: float, anytime: bool | int) -> Groups:
        snapshots = {name: member.snapshot(level, anytime) for name, member in self.sorted().items()}
        return Groups(self.by, self.ungrouped, snapshots, self.routes.strays)

    def reject(self, count: int, reason: str) -> None:
        self.ungrouped += count

    def export(self) -> dict[str, Any]:
        groups = {name: core_of(member).export() for name, member in self.members.items()}
        routes = {"routes": self.routes} if self.joining else {}
        return {"ungrouped": self.ungrouped, "groups": groups, **routes}

    def restore(self, state: object) -> None:
        if not isinstance(state, dict):
            raise CheckpointError("The checkpoint does not hold the state of a grouped model.")
        members = {str(name): self.fresh() for name in state["groups"]}
        for name, member in members.items():
            core_of(member).restore(state["groups"][name])
        self.members, self.ungrouped = members, state["ungrouped"]
        self.routes = state.get("routes", Routes())

    def why_not_mergeable(self) -> str | None:
        return core_of(self.template).why_not_mergeable()

    def absorb(self, other: GroupedCore) -> None:
        names = list(self.members | other.members)
        self.check_count(len(names), self.n + other.n)
        if self.joining:
            self.routes = self.routes.merge(other.routes, self.joining)
        self.members = {name: self.member(name).merge(other.member(name)) for name in names}
        self.ungrouped += other.ungrouped

    def seed(self) -> None:
        self.members, self.ungrouped = {name: seeded(m) for name, m in self.members.items() if m.n}, 0

    def pin(self) -> None:
        pinned(self.fresh())  # Raises for a model that makes one pass only, even if there is no group yet.
        self.members, self.ungrouped = {name: pinned(m) for name, m in self.members.items() if m.n}, 0

    def keep_drift(self, result: Groups) -> None:
        for name, snapshot in result.items():
            core_of(self.members[name]).keep_drift(snapshot)

    def adopt(self, refined: GroupedCore) -> None:
        if strangers := [name for name, m in refined.members.items() if m.n and not self.member(name).n]:
            raise DataError(f"A further pass must read the same rows, but met the new group {strangers[0]!r}")
        before = {name: core_of(member).export() for name, member in self.members.items() if member.n}
        try:
            for name in before:
                adopt(self.members[name], refined.member(name))
        except BaseException:
            for name, state in before.items():
                core_of(self.members[name]).restore(state)
            raise
