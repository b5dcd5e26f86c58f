"""The flags of `streaminfer watch` that say what to watch."""

from __future__ import annotations

import click

from streaminfer.cli._options import Flag, model_flags, rows_or_time

_AS_IN_FIT = {
    "weights",
    "missing",
    "cluster",
    "time",
    "half_life",
    "by",
    "false_alarm_rate",
    "max_clusters",
    "max_groups",
}


def monitor_flags() -> list[Flag]:
    def flag(names: str, metavar: str | None, text: str, **settings: object) -> Flag:
        return Flag("Monitor", names, metavar, text, **settings)

    count, tasks = click.IntRange(min=1), click.Choice(["classification", "regression"])
    shared = [own for own in model_flags() if own.name in _AS_IN_FIT]
    return [
        flag("--label", "COLUMN", "What happened. Required.", required=True),
        flag("--prediction", "COLUMN", "The event's probability, or a number. Required.", required=True),
        flag("--challenger", "COLUMN", "A second model's predictions, to compare."),
        flag("--feature features", "COLUMN", "Follow its mean or levels. Repeatable.", multiple=True),
        flag("--task", "KIND", "classification or regression. Default: by the first rows.", type=tasks),
        flag("--event", "LABEL", "The label that is predicted. Default: the last in sorted order."),
        flag("--threshold", "P", "For accuracy, precision and recall. Default: 0.5.", type=float),
        flag(
            "--min-change",
            "SDS|NAME=SIZE",
            "The least move of a feature that matters, in standard deviations (default: 0.1); or of a named "
            "feature or metric, in its own units. Repeatable with names.",
            multiple=True,
        ),
        flag("--id", "COLUMN", "Join predictions and labels that come in separate rows."),
        flag("--max-waiting", "N", "The most that wait for their other half. Default: 100000.", type=count),
        flag("--max-wait", "ROWS|TIME", "How long they wait; with --time, such as 7d.", type=rows_or_time),
        Flag("Model", "--covariance", "KIND", "robust (default), or hac for dependent rows."),
        Flag("Model", "--alarms", None, "Raise an alarm when the metrics or the features change."),
        *shared,
        Flag("Model", "--max-levels", "N", "Of all features together. Default: 1000.", type=count),
    ]
