"""From options to a model and its run: what `streaminfer fit` and `streaminfer.fit` share."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection
from typing import Any

from streaminfer._model import Model, tallies_of
from streaminfer._running._passes import Passes
from streaminfer._running._where import WHERE
from streaminfer._text import did_you_mean, listing
from streaminfer.errors import ConfigurationError, DataError
from streaminfer.estimators._regressions import regression_for
from streaminfer.families._registry import FAMILIES, setting_owners
from streaminfer.features._formula import parse_formula
from streaminfer.methods._drift._alarms import DriftAlarms

Spelling = Callable[[str], str]
"""Gives an option's name as the user writes it, for messages."""

ADDED_OPTIONS = ("by", "max_groups", "false_alarm_rate", "min_change")
"""Those that `assembled` takes beyond a model's own."""


def regression_named(
    kind: str, formula: str, options: Collection[str], spelt: Spelling
) -> Callable[..., Model]:
    """The regression of the family `kind`, if the formula has a target and no option is another family's."""
    if not isinstance(kind, str) or kind not in FAMILIES:
        hint = did_you_mean(str(kind), FAMILIES) or f" The models are {', '.join(FAMILIES)}."
        raise ConfigurationError(f"There is no model {kind!r}.{hint}")
    for name, owners in setting_owners().items():
        if name in options and kind not in owners:
            raise ConfigurationError(
                f"{spelt(name)} goes with {spelt('model')} {' or '.join(owners)}, and the model is {kind}."
            )
    if parse_formula(formula).target is None:
        raise ConfigurationError("The formula needs a target on the left of '~', as in \"y ~ a + b\".")
    return regression_for(FAMILIES[kind])


def assembled(make: Callable[..., Model], settings: dict[str, Any], spelt: Spelling) -> Model:
    """The model of `settings`, with its alarms and its groups."""
    settings, names = dict(settings), set(ADDED_OPTIONS) - set(inspect.signature(make).parameters)
    added = {name: value for name in names if (value := settings.pop(name, None)) is not None}
    if alarms := {name: added.pop(name) for name in ("false_alarm_rate", "min_change") if name in added}:
        settings["alarms"] = DriftAlarms(**alarms)
    if added and "by" not in added:
        raise ConfigurationError(f"{spelt('max_groups')} goes with {spelt('by')}.")
    model = make(**settings)
    if not added:
        return model
    from streaminfer.estimators._grouped import Grouped  # It loads the monitor too.

    return Grouped(model, **added)


def passes_for(asked: Passes | None, reports_early: bool) -> Passes:
    """A run that reports or saves as it goes reads once, unless it is asked for more."""
    return (1 if reports_early else "auto") if asked is None else asked


def no_usable_row(source: str, model: Model, empty_columns: list[str]) -> DataError:
    skipped = model.skipped
    if told := [f"{t.message} Rows: {t.rows:,}." for t in tallies_of(model) if t.code == WHERE]:
        rest = [f"The other {skipped:,} have a missing or a malformed value."] if skipped else []
        return DataError(" ".join([f"No usable row in {source}.", *told, *rest]))
    if not skipped:
        return DataError(f"There are no rows in {source}.")
    cause = "each has a missing or a malformed value"
    if empty_columns:
        cause = f"there is no value in {listing([repr(name) for name in empty_columns])}"
    return DataError(f"No usable row in {source}: all {skipped:,} were skipped, since {cause}.")
