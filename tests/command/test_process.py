"""The command as a process: signals, pipes, terminals and the live page."""

import contextlib
import json
import os
import pty
import signal
import subprocess
import sys
import time
import urllib.request

import pytest

import streaminfer as si

ROWS = "y,x\n" + "".join(f"{i % 7},{i % 5}\n" for i in range(50))


def feed(process, text):
    process.stdin.write(text)
    process.stdin.flush()


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from streaminfer.cli import main; main(['fit', '--help'])\n"
        "sys.exit(' '.join({'numpy', 'pyarrow', 'river', 'rich'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "") and "--formula" in done.stdout


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_prints_and_saves_the_rows_so_far(start, tmp_path, stop):
    process = start("fit", "-", "-f", "y ~ x", "--format", "json", "--serve", 0, "--checkpoint", "c")
    feed(process, ROWS)
    url = process.stderr.readline().split()[-1]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError), opener.open(f"{url}/snapshot") as reply:
            if json.load(reply).get("n") == 50:
                break
        time.sleep(0.05)
    process.send_signal(stop)
    assert process.wait(30) == 128 + stop
    assert json.loads(process.stdout.read())["n"] == si.load(tmp_path / "c").n == 50
    assert process.stderr.read() == "Stopped after 50 rows.\n"


def test_trickling_rows_show_and_a_closed_pipe_ends_quietly(start):
    process = start("fit", "-", "-f", "y ~ x", "--format", "json", "--every", "50ms", "--anytime")
    feed(process, ROWS)
    while json.loads(process.stdout.readline())["n"] < 50:
        pass
    process.stdout.close()
    assert (process.wait(30), process.stderr.read()) == (0, "")


def test_a_terminal_gets_one_table_redrawn_in_place(start, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    process = start("fit", "-", "-f", "y ~ x", "--every", 25, "--anytime", stdout=terminal, stderr=terminal)
    os.close(terminal)
    feed(process, ROWS)
    seen = b""
    while b"n = 50" not in seen:
        seen += os.read(screen, 65536)
    feed(process, "1,1\n")
    process.stdin.close()
    with contextlib.suppress(OSError):
        while more := os.read(screen, 65536):
            seen += more
    os.close(screen)
    erase_line, show_cursor = b"\x1b[2K", b"\x1b[?25h"
    assert process.wait(30) == 0 and show_cursor in seen
    left = seen.rpartition(erase_line)[2]
    assert left.count(b"Intercept") == 1 and b"n = 51" in left
