"""Checks an installed copy, such as a wheel's: it has its C modules, and runs the README's first command.

Run it as a program, with the Python of the environment that holds the copy.
"""

import importlib
import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main():
    # The modules are optional, so a wheel whose build failed would lack them in silence.
    importlib.import_module("streaminfer_connectors._scan._compiled")
    compiled = importlib.import_module("streaminfer._loops._compiled")
    assert ROOT / "streaminfer" not in Path(compiled.__file__).parents, "This is the checkout, not a copy."
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    command, shown = re.search(
        r"^scripts/streaminfer (.*?)\n.*?```text\n(.*?)\.\.\.", readme, re.M | re.S
    ).groups()
    arguments = [sys.executable, "-I", "-m", "streaminfer", *shlex.split(command)]
    printed = subprocess.run(arguments, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout
    assert printed.startswith(shown), printed
    print(printed)


if __name__ == "__main__":
    main()
