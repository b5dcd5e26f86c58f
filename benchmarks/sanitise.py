"""Run tests with the C module built under the address and undefined-behaviour sanitisers.

    python -m benchmarks.sanitise [--portable] [TEST ...]

It needs GCC, and builds in a temporary folder. The default tests are those of single rows.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
MODULE = "streaminfer._loops._compiled"
FLAGS = ["-g", "-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
TESTS = [f"tests/engine/test_{name}.py" for name in ("plans", "following", "threads")]
_RUN = f"""
import importlib.util, sys, pytest
spec = importlib.util.spec_from_file_location("{MODULE}", sys.argv[1])
sys.modules["{MODULE}"] = importlib.util.module_from_spec(spec)
sys.exit(pytest.main(["-q", "--capture=sys", *sys.argv[2:]]))
"""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tests", nargs="*", default=TESTS, metavar="TEST")
    parser.add_argument("--portable", action="store_true", help="without vector instructions, as MSVC builds")
    options = parser.parse_args()
    modules = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["ext-modules"]
    sources = next(module["sources"] for module in modules if module["name"] == MODULE)
    flags = [*FLAGS, f"-I{sysconfig.get_path('include')}", *["-DSTREAMINFER_PORTABLE"] * options.portable]
    # The C++ library is loaded first too, or the sanitiser fails at pyarrow's first exception.
    runtime = [
        subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    settings = {"LD_PRELOAD": " ".join(runtime), "ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc"}
    with tempfile.TemporaryDirectory() as folder:
        built = f"{folder}/_compiled.so"
        subprocess.run(["gcc", "-shared", "-fPIC", *flags, *sources, "-o", built], check=True, cwd=ROOT)
        command = [sys.executable, "-c", _RUN, built, *options.tests]
        return subprocess.run(command, env=os.environ | settings, cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main())
