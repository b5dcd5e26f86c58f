import json
import subprocess
import sys
from typing import NamedTuple

import pandas as pd
import pytest

from streaminfer.cli import main
from tests.checkpoints.make import columns


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def lines(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return [json.loads(line, parse_constant=refuse) for line in self.out.splitlines()]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        return Outcome(main([str(argument) for argument in arguments]), *capsys.readouterr())

    return run


@pytest.fixture
def start(tmp_path):
    """Starts the command as a process, which ends with the test at the latest."""
    processes = []

    def run(*arguments, **streams):
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE) | streams
        command = [sys.executable, "-m", "streaminfer", *map(str, arguments)]
        processes.append(subprocess.Popen(command, text=True, cwd=tmp_path, **pipes))
        return processes[-1]

    yield run
    for process in processes:
        with process:
            process.kill()


@pytest.fixture(scope="session")
def data():
    return pd.DataFrame(columns(0, 9_000))


@pytest.fixture(scope="session")
def table(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("command") / "rows.csv"
    data.to_csv(path, index=False)
    return path
