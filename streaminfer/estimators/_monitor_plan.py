"""A monitor's arguments, checked once at construction."""

from __future__ import annotations

import re
from collections.abc import Mapping
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any

from streaminfer._clock import TIME
from streaminfer._text import did_you_mean
from streaminfer._watching._plan import CLASSIFICATION, REGRESSION, TASKS, Plan
from streaminfer._watching._series import metric_names
from streaminfer.errors import ConfigurationError
from streaminfer.estimators._clustering import cluster_columns, cluster_roles, clustered, rows_covariance
from streaminfer.estimators._experiment import Experiment
from streaminfer.estimators._settings import check_choice, resolve
from streaminfer.families._linear import Linear
from streaminfer.features._roles import Weight
from streaminfer.features._schema import Schema
from streaminfer.features._terms import Factor
from streaminfer.features._times import Time, duration
from streaminfer.methods._base import Setup
from streaminfer.methods._drift._alarms import DriftAlarms


def plan_of(monitor: SimpleNamespace) -> Plan:
    """`monitor` holds the arguments of `ModelMonitor`."""
    _check_columns(monitor)
    check_choice("missing", monitor.missing, ("skip", "raise"))
    if monitor.task is not None:
        check_choice("task", monitor.task, TASKS)
    if monitor.event is not None and monitor.task == REGRESSION:
        raise ConfigurationError('event names a class, so it cannot go with task="regression".')
    if not isinstance(monitor.threshold, Real) or not 0 <= float(monitor.threshold) <= 1:
        raise ConfigurationError(f"threshold must lie between 0 and 1, not {monitor.threshold!r}.")
    for name in ("max_waiting", "max_levels", "max_clusters"):
        if not isinstance(value := getattr(monitor, name), Integral) or value < 1:
            raise ConfigurationError(f"{name} must be a whole number, 1 or more, not {value!r}.")
    setup, features = _setup(monitor), _features(monitor.features)
    _check_min_change(monitor.min_change)
    times = () if monitor.time is None else (Time(TIME, monitor.time),)
    plan = Plan(
        monitor.label,
        (monitor.prediction, *([monitor.challenger] if monitor.challenger else [])),
        setup,
        Schema(
            roles=(Weight("weight", monitor.weights), *times, *cluster_roles(setup.clusters)),
            skip_missing=monitor.missing == "skip",
            max_levels=monitor.max_levels,
            max_clusters=monitor.max_clusters,
        ),
        features,
        monitor.id,
        monitor.task or (None if monitor.event is None else CLASSIFICATION),
        monitor.event,
        float(monitor.threshold),
        int(monitor.max_waiting),
        *_max_wait(monitor),
        monitor.min_change,
        _alarms(monitor),
        Experiment.read(None, monitor.contrasts, None, Schema()).contrasts,
    )
    _check_named_changes(plan)
    return plan


def _check_columns(monitor: SimpleNamespace) -> None:
    jobs: dict[str, str] = {}
    for job in ("label", "prediction", "challenger", "id", "weights", "time"):
        column = getattr(monitor, job)
        if column is None and job not in ("label", "prediction"):
            continue
        if not isinstance(column, str):
            raise ConfigurationError(f"{job} must be a column's name, not {type(column).__name__}.")
        if jobs.setdefault(column, job) != job and {job, jobs[column]} != {"id", "time"}:
            raise ConfigurationError(f"{jobs[column]} and {job} both name the column {column!r}.")


def _setup(monitor: SimpleNamespace) -> Setup:
    columns = cluster_columns(monitor.cluster)
    covariance = rows_covariance(monitor.covariance, columns)
    _, setup, _ = resolve("prox-newton", Linear(), None, covariance, monitor.half_life, monitor.time)
    if setup.covariance.name not in ("robust", "hac"):
        raise ConfigurationError(
            f'A monitor takes covariance="robust" or "hac", not {setup.covariance.name}, which needs a fit.'
        )
    return clustered(setup, columns, monitor.alarms)


def _features(given: Any) -> tuple[Factor, ...]:
    names = () if given is None else (given,) if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ConfigurationError("features must be a list of columns' names.")
    factors: dict[str, Factor] = {}
    for name in names:
        column = category[1] if (category := re.fullmatch(r"C\((.+)\)", name)) else name
        if column in factors:
            raise ConfigurationError(f"features names the column {column!r} twice.")
        factors[column] = Factor(name, (column,), categorical=bool(category))
    return tuple(factors.values())


def _check_min_change(given: Any) -> None:
    for size in given.values() if isinstance(given, Mapping) else [given]:
        if not isinstance(size, Real) or not float(size) >= 0:
            raise ConfigurationError(
                f"min_change must be a number, 0 or more, or a dict of them, not {size!r}."
            )


def _check_named_changes(plan: Plan) -> None:
    columns = [feature.columns[0] for feature in plan.features]
    known = [*columns, *metric_names(plan, True), *metric_names(plan, False)]
    known += [f"{kind}[{column}]" for column in columns for kind in ("mean", "missing")]
    shares = tuple(f"share[{column}=" for column in columns)
    for given in (plan.min_change, plan.alarms and plan.alarms.min_change):
        for name in given if isinstance(given, Mapping) else ():
            if name not in known and not str(name).startswith(shares):
                hint = did_you_mean(str(name), known) or f" They are {', '.join(known)}."
                raise ConfigurationError(
                    f"min_change names {name!r}, which is no feature, nor a metric that alarms watch.{hint}"
                )


def _max_wait(monitor: SimpleNamespace) -> tuple[float | None, bool]:
    given = monitor.max_wait
    if given is None:
        return None, False
    if monitor.id is None:
        raise ConfigurationError("max_wait is for labels that come late, which need id= (--id).")
    if (seconds := duration(given)) is not None and seconds > 0:
        if monitor.time is None:
            raise ConfigurationError(f"max_wait={given!r} needs the column of event times: time= (--time).")
        return seconds, True
    if isinstance(given, bool) or not isinstance(given, Real) or not float(given) >= 1:
        raise ConfigurationError(
            f'max_wait must be a number of rows, 1 or more, or a length of time such as "7d", not {given!r}.'
        )
    return float(given), False


def _alarms(monitor: SimpleNamespace) -> DriftAlarms | None:
    if monitor.alarms is None or isinstance(monitor.alarms, DriftAlarms):
        return monitor.alarms
    if not isinstance(monitor.alarms, bool):
        raise ConfigurationError(f"alarms must be True or a streaminfer.DriftAlarms, not {monitor.alarms!r}.")
    return DriftAlarms() if monitor.alarms else None
