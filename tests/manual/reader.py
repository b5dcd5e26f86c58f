"""Does what a page says, in a folder of its own, and checks what is printed."""

import contextlib
import doctest
import io
import json
import os
import re
import signal
import subprocess
import sys
import time
import tomllib

from tests.manual.pages import ROOT, commands_of

_LOOSELY = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
_PROGRAMS = f"""
python() {{ "{sys.executable}" "$@"; }}
streaminfer() {{ python -m streaminfer "$@"; }}
set -o pipefail
"""
# These install the project or run these very tests. `.ci/run` does both.
_SET_UP = re.compile(r"pip install |python3? -m venv |source \.venv|scripts/(test|docs)\b")
_ENDLESS = re.compile(r"--follow|--serve|kafka://(?!.*--stop-at-end)")
_ELSEWHERE = re.compile(r"\b(?:kafka|https?|tcp)://(?!127\.0\.0\.1:)")


class Reader:
    """`stand_ins` maps the page's words, such as a server's address, to those to run in their place."""

    def __init__(self, stand_ins):
        self.stand_ins, self.names = stand_ins, {"__name__": "__main__"}

    def follow(self, block):
        match block.language:
            case "pycon":
                self.transcript(block)
            case "python":
                with contextlib.redirect_stdout(io.StringIO()) as printed:
                    exec(compile(self.here(block.code), f"line {block.line}", "exec"), self.names)
                assert_shown(block.output, printed.getvalue())
            case "sh" | "console":
                for command, shown in commands_of(block):
                    assert_shown(shown, self.run(command, fails=bool(shown and shown.startswith("Error"))))
            case "json":
                assert json.loads(block.code)
            case other:
                assert other in ("text", "properties"), f"line {block.line}: name the block's language"

    def here(self, code):
        for words, stand_in in self.stand_ins.items():
            code = code.replace(words, stand_in)
        assert not _ELSEWHERE.search(code), f"props.py has no stand-in for the server in: {code}"
        assert "s3://" not in code or "127.0.0.1" in os.environ.get("AWS_ENDPOINT_URL", ""), code
        return code

    def transcript(self, block):
        code = re.sub(r"(?<=\n)\n(?!>>>)", "<BLANKLINE>\n", self.here(block.code))
        test = doctest.DocTestParser().get_doctest(code, self.names, "the block", "the page", block.line)
        report = []
        result = doctest.DocTestRunner(optionflags=_LOOSELY).run(test, out=report.append, clear_globs=False)
        assert result.attempted and not result.failed, "".join(report)
        self.names = test.globs

    def run(self, command, fails=False):
        """What a command prints. One that would run for ever gets Ctrl-C once it has printed a result."""
        if _SET_UP.match(command):
            assert_extras_exist(command)
            return ""
        command = self.here(command).replace("scripts/streaminfer", "streaminfer")
        if endless := _ENDLESS.search(command):
            command = re.sub(r"--serve \d+", "--serve 0", re.sub(r" --every \w+", "", command))
            command += " --every 200ms"
        with open("out.txt", "w+", encoding="utf-8") as out, open("err.txt", "w+", encoding="utf-8") as err:
            with subprocess.Popen(
                ["bash", "-c", _PROGRAMS + command],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            ) as process:
                deadline = time.monotonic() + 120
                while process.poll() is None and time.monotonic() < deadline:
                    if endless and os.path.getsize(out.name):
                        break
                    time.sleep(0.02)
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGINT)
            out.seek(0), err.seek(0)
            printed, told = out.read(), err.read()
        expected = (2,) if fails else (0, 130, -signal.SIGINT) if endless else (0,)
        assert process.returncode in expected and "Traceback" not in told, f"{command}\n{told}"
        assert printed or not endless, f"{command}\n{told}"
        return told if fails else printed


def assert_shown(shown, printed):
    """`...` stands for anything, and runs of white space are alike."""
    if shown is not None:
        same = doctest.OutputChecker().check_output(
            " ".join(shown.split()), " ".join(printed.split()), _LOOSELY
        )
        assert same, f"The page shows\n{shown}\nbut it prints\n{printed}"


def assert_extras_exist(command):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    for named in re.findall(r"\[([\w,]+)\]", command):
        assert set(named.split(",")) <= set(extras), command
