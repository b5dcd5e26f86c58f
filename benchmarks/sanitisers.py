"""Run the tests of the C modules under the address and undefined-behaviour sanitisers.

    python -m benchmarks.sanitisers [--portable] [TEST ...]

It builds them with GCC in a temporary copy of the checkout. With `--portable` that is the C for MSVC.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from pathlib import Path

from benchmarks._measure import ROOT

FLAGS = ["-shared", "-fPIC", "-g", "-O1", "-fno-sanitize-recover=all"]
FLAGS += ["-fsanitize=address,undefined,float-cast-overflow", f"-I{sysconfig.get_path('include')}"]
TESTS = [
    f"tests/engine/test_{name}.py" for name in ("kernels", "loops", "twins", "plans", "following", "threads")
]
TESTS += ["tests/connectors/test_scanner.py"]


def run_sanitised(*arguments: str, portable: bool = False) -> int:
    """Run Python with `arguments` in such a copy, and give its exit code."""
    modules = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["ext-modules"]
    # The C++ library is loaded first too, or the sanitiser fails at pyarrow's first exception.
    runtime = [
        subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    with tempfile.TemporaryDirectory() as folder:
        for name in ("streaminfer", "connectors", "tests", "benchmarks"):
            shutil.copytree(ROOT / name, Path(folder, name), ignore=shutil.ignore_patterns("*.so", "output"))
        shutil.copy(ROOT / "pyproject.toml", folder)
        for sources in (module["sources"] for module in modules):
            built = Path(sources[0]).with_name(f"_compiled{sysconfig.get_config_var('EXT_SUFFIX')}")
            flags = [*FLAGS, *["-DSTREAMINFER_PORTABLE"] * portable]
            subprocess.run(["gcc", *flags, *sources, "-o", built], check=True, cwd=folder)
        settings = {
            "LD_PRELOAD": " ".join(runtime),
            "ASAN_OPTIONS": "detect_leaks=0",
            "PYTHONMALLOC": "malloc",
            "PYTHONPATH": os.pathsep.join([folder, str(Path(folder, "connectors"))]),
        }
        return subprocess.call([sys.executable, *arguments], cwd=folder, env=os.environ | settings)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tests", nargs="*", default=TESTS, metavar="TEST")
    parser.add_argument("--portable", action="store_true")
    options = parser.parse_args()
    # Without -s, pytest would swallow a sanitiser's report.
    return run_sanitised("-m", "pytest", "-q", "-s", *options.tests, portable=options.portable)


if __name__ == "__main__":
    sys.exit(main())
