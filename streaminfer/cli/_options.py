"""The flags, in the sections that `--help` shows them in."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import click

from streaminfer.covariance._registry import COVARIANCES
from streaminfer.families._registry import FAMILIES, setting_owners

_COUNT = click.IntRange(min=1)


def _passes(text: str) -> int | str:
    if text != "auto" and not (text.isdecimal() and int(text) >= 1):
        raise ValueError(f"{text!r} is neither auto nor a whole number, at least 1.")
    return text if text == "auto" else int(text)


class Flag(click.Option):
    """An option with its section. A flag that is not given is None, so defaults live in one place."""

    def __init__(self, section: str, names: str, metavar: str | None, text: str, **settings: Any) -> None:
        super().__init__(names.split(), metavar=metavar, help=text, is_flag=metavar is None, **settings)
        self.section = section

    def get_help_extra(self, ctx: click.Context) -> Any:
        return {}


class Command(click.Command):
    """A command whose first flags are made when it runs, so that they include all that is registered."""

    def __init__(self, *arguments: Any, leading: Callable[[], list[Flag]] = list, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._leading, self._fixed = leading, self.params
        self.params = [*leading(), *self._fixed]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        self.params = [*self._leading(), *self._fixed]
        self._refuse_repeats(ctx, args)
        return super().parse_args(ctx, args)

    def _refuse_repeats(self, ctx: click.Context, args: list[str]) -> None:
        """Click keeps only the last value of a flag that takes one. So parse as if each took many."""
        parser, single = self.make_parser(ctx), []
        for option in self.params:
            if isinstance(option, click.Option) and not option.multiple and not option.is_flag:
                single.append(option := copy.copy(option))
                option.multiple = True
                option.add_to_parser(parser, ctx)
        values = parser.parse_args(list(args))[0]
        for option in single:
            if len(distinct := set(values.get(str(option.name), ()))) > 1:
                raise click.UsageError(
                    f"{max(option.opts, key=len)} takes one value, but is given {len(distinct)}.", ctx
                )

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (line := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Other"), []).append(line)
        for title, lines in sections.items():
            with formatter.section(title):
                formatter.write_dl(lines, col_max=24)


def rows_or_time(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _section(title: str) -> Callable[..., Flag]:
    return lambda *arguments, **settings: Flag(title, *arguments, **settings)


def given(flags: dict[str, Any], section: list[Flag]) -> dict[str, Any]:
    """The flags of `section` that the user has set."""
    values = {str(flag.name): flags[str(flag.name)] for flag in section}
    return {name: value for name, value in values.items() if value is not False and value not in (None, ())}


_flag = _section("Model")
_SHARED = [
    _flag("--weights", "COLUMN", "The column of row weights, which say how precise each row is."),
    _flag("--frequency", "COLUMN", "Each row stands for this many identical ones."),
    _flag("--trials", "COLUMN", "For --model logistic. The target counts successes out of this many."),
    _flag(
        "--reference",
        "COLUMN=LEVEL",
        "What the other levels, or a multinomial's labels, are measured from. Repeatable.",
        multiple=True,
    ),
    _flag(
        "--missing", "skip|raise", "A row with a null. Default: skip.", type=click.Choice(["skip", "raise"])
    ),
    _flag(
        "--method",
        "NAME",
        "prox-newton (default), proxrm, proxpr, stosqp, merit-sqp, decomposed-sqp, dual-averaging "
        "or riemannian.",
    ),
    _flag("--constraint constraints", "EXPR", 'Such as "a + b = 1" or "c >= 0". Repeatable.', multiple=True),
    _flag("--covariance", "KIND", f"{', '.join(COVARIANCES)}. Default: robust."),
    _flag(
        "--cluster",
        "COLUMN",
        "Rows with one value here, such as a user, may be dependent. Twice for two-way.",
        multiple=True,
    ),
    _flag("--time", "COLUMN", "Event times: dates, or seconds since 1970."),
    _flag(
        "--half-life",
        "ROWS|TIME",
        "Forget: a row counts half after this many more, or with --time after a time such as 30m.",
        type=rows_or_time,
    ),
    _flag("--by", "COLUMN", "Fit one model for each value of this column. Repeatable.", multiple=True),
    _flag("--split", "COLUMN=A:50,B:50", "The arms' intended shares. Warns if their sizes do not fit them."),
    _flag("--alarms", None, "Raise an alarm when the coefficients change."),
    _flag("--false-alarm-rate", "P", "Over the whole stream. Implies --alarms.", type=float),
    _flag(
        "--min-change",
        "[TERM=]SIZE",
        "The least change that is worth an alarm. Repeatable with terms. Implies --alarms.",
        multiple=True,
    ),
    _flag("--max-terms", "N", "Default: 2500.", type=_COUNT),
    _flag("--max-levels", "N", "Of one category. Default: 2000.", type=_COUNT),
    _flag("--max-clusters", "N", "For --cluster. Default: 5000000.", type=_COUNT),
    _flag("--max-cells", "N", "Of absorbed columns. Default: as many as fit in 2 GB.", type=_COUNT),
    _flag("--max-groups", "N", "For --by. Default: 1000.", type=_COUNT),
]


def model_flags() -> list[Flag]:
    """Those that all models share, after those that the registered families bring."""
    flag, own = _section("Model"), {}
    for name, owners in setting_owners().items():
        (setting,) = (s for s in FAMILIES[owners[0]].settings() if s.name == name)
        default = "" if setting.default is None else f" Default: {setting.default}."
        text = f"For --model {' or '.join(owners)}. {setting.description}{default}"
        own[name] = flag(f"--{name.replace('_', '-')}", setting.metavar, text, type=setting.parse)
    return [
        flag("-f --formula", "TEXT", 'The model, as in "y ~ a + C(b) + log(c)". Required.', required=True),
        flag(
            "-m --model",
            "KIND",
            f"{', '.join(FAMILIES)}. Default: linear.",
            type=click.Choice(list(FAMILIES)),
        ),
        *own.values(),
        *_SHARED,
    ]


_flag = _section("Results")
RESULTS = [
    _flag("--format form", "table|json|csv", "Default: table.", type=click.Choice(["table", "json", "csv"])),
    _flag("--level", "P", "Of the intervals. Default: 0.95.", type=float),
    _flag("--anytime", None, "Intervals that hold however often you look."),
    _flag("--anytime-rows", "N", "The row count at which they are tightest. Implies --anytime.", type=_COUNT),
    _flag(
        "--lift",
        "COLUMN",
        "Also show each arm's change relative to the reference. Repeatable.",
        multiple=True,
    ),
    _flag(
        "--contrast contrasts",
        "EXPR",
        'Also show an expression of the terms, such as "a / b". Repeatable.',
        multiple=True,
    ),
    _flag("--marginal-effects", None, "Also show each column's average effect on the prediction."),
    _flag("--report", "FILE.html", "Write a self-contained page with the results and their pictures."),
]

_flag = _section("Run")
RUN = [
    _flag("--every", "ROWS|10s", "Also print the result every so many rows, or seconds (s, m or h)."),
    _flag(
        "--passes",
        "auto|N",
        "Read a file N times, or (auto) until the fit is the batch fit's, 10 times at most. "
        "Default: auto, but 1 with --every or --checkpoint.",
        type=_passes,
    ),
    _flag("--checkpoint", "FILE", "Save the model and its place in the source; resume if FILE exists."),
    _flag("--exit-on-alarm", None, "Stop at the first alarm, with exit code 3. Implies --alarms."),
    _flag(
        "--serve",
        "PORT",
        "Serve a live page, /snapshot, /metrics and /healthz.",
        type=click.IntRange(0, 65535),
    ),
    _flag("--host", "ADDRESS", "For --serve. Default: 127.0.0.1."),
    _flag("--workers", "N", "Fit files in shards, on a local Dask cluster of N processes.", type=_COUNT),
    _flag("--scheduler", "ADDRESS", "The same, on a Dask cluster that is already running."),
]

_flag = _section("Source")
SOURCE = [
    _flag(
        "--where",
        "CONDITION",
        """Only the rows that meet it, as in "country == 'FR' & ms > 0". Repeatable.""",
        multiple=True,
    ),
    _flag("--follow", None, "Keep reading a file or a Delta table as it grows."),
    _flag("--olddir", "FOLDER", "Where a followed file is rotated to, if not in or near its folder."),
    _flag("--s3-endpoint", "URL", "An S3 server. Default: AWS_ENDPOINT_URL, or else Amazon's."),
    _flag(
        "--on-error",
        "stop|skip",
        "A malformed row. Default: stop, but skip on a live source.",
        type=click.Choice(["stop", "skip"]),
    ),
    _flag(
        "--input-format",
        "KIND",
        "csv, tsv, json, jsonl, logfmt, xlsx, parquet, arrow or avro. Default: by content.",
    ),
    _flag("--delimiter", "CHAR", "A character, tab, or space for aligned columns. Default: by content."),
    _flag("--decimal", ".|,", "The decimal mark. Default: by content."),
    _flag("--encoding", "NAME", "Such as cp1252. Default: by content."),
    _flag("--header-line", "N", "The line that holds the column names. Default: by content.", type=_COUNT),
    _flag("--columns names", "A,B,C", "The names of the columns, for a table with no header."),
    _flag("--sheet", "NAME", "Of a workbook. Default: the first that has the formula's columns."),
    _flag("--date-format", "FORMAT", "Such as %d/%m/%Y. Default: by content."),
    _flag("--na-value na_values", "TEXT", "One more spelling of a missing value. Repeatable.", multiple=True),
    _flag("--keep-value keep_values", "TEXT", "Not missing, as NA for Namibia. Repeatable.", multiple=True),
    _flag("--kafka-option kafka_options", "KEY=VALUE", "A librdkafka setting. Repeatable.", multiple=True),
    _flag("--kafka-config", "FILE", "KEY=VALUE lines, which keep secrets off the command line."),
    _flag("--schema-registry", "URL", "For a Kafka topic of Avro, Protobuf or JSON Schema messages."),
    _flag("--stop-at-end", None, "Stop at the Kafka topic's current end."),
    _flag("--max-line-bytes", "N", "Default: 1048576.", type=_COUNT),
    _flag("--max-columns", "N", "Default: 10000.", type=_COUNT),
    _flag("--max-depth", "N", "Of JSON nesting. Default: 32.", type=_COUNT),
    _flag("--max-unpacked-bytes", "N", "Of a workbook or zip archive. Default: 1073741824.", type=_COUNT),
]

_flag = _section("Predictions")
PREDICTIONS = [
    _flag(
        "--interval",
        "mean|single",
        "For the mean of such rows (default), or for the target of one.",
        type=click.Choice(["mean", "single"]),
    ),
    _flag("--keep", "COLUMN", "Copy this column to the output. Repeatable.", multiple=True),
    _flag("--level", "P", "Of the intervals. Default: 0.95.", type=float),
    _flag("--format form", "csv|json", "Default: csv.", type=click.Choice(["csv", "json"])),
]

OUTPUT = Flag("Results", "-o --output", "FILE", "The checkpoint to write. Required.", required=True)
