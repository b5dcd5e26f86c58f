"""The `streaminfer` command. Nothing heavy is imported until a command runs, so `--help` is quick."""

from __future__ import annotations

from collections.abc import Sequence

import click

from streaminfer import __version__
from streaminfer.cli._commands import fit, merge, predict, show, watch
from streaminfer.cli._process import exit_code, prepare

__all__ = ["main"]


@click.group(
    commands=[fit, watch, predict, show, merge], context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="streaminfer")
def _streaminfer() -> None:
    """Regression coefficients and confidence intervals on streams, in constant memory.

    \b
    streaminfer fit flights.csv --formula "arr_delay ~ dep_delay + origin"
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    arguments
        The words after `streaminfer`; by default, those of the process.

    Returns
    -------
    int
        The exit code.
    """
    with prepare():
        return exit_code(lambda: _streaminfer.main(arguments, "streaminfer", standalone_mode=False))
