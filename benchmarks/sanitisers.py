"""Run the tests of the C module under the address and undefined-behaviour sanitisers.

    python -m benchmarks.sanitisers [--portable] [TEST ...]

It builds the module with GCC in a temporary copy of the package. With `--portable` that is the C for MSVC.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from benchmarks._measure import ROOT

FLAGS = ["-shared", "-fPIC", "-g", "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
TESTS = [f"tests/engine/test_{name}.py" for name in ("kernels", "loops", "twins", "plans", "following")]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tests", nargs="*", default=TESTS, metavar="TEST")
    parser.add_argument("--portable", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in ("streaminfer", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name), ignore=shutil.ignore_patterns("*.so"))
        shutil.copy(ROOT / "pyproject.toml", folder)
        loops = Path(folder, "streaminfer", "_loops")
        module = loops / f"_compiled{sysconfig.get_config_var('EXT_SUFFIX')}"
        flags = [*FLAGS, f"-I{sysconfig.get_path('include')}", *["-DSTREAMINFER_PORTABLE"] * options.portable]
        subprocess.run(["gcc", *flags, *sorted(loops.rglob("*.c")), "-o", module], check=True)
        # The C++ library is loaded first too, or the sanitiser fails at pyarrow's first exception.
        runtime = [
            subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()
            for name in ("libasan.so", "libstdc++.so")
        ]
        settings = {
            "LD_PRELOAD": " ".join(runtime),
            "ASAN_OPTIONS": "detect_leaks=0",
            "PYTHONMALLOC": "malloc",
            "PYTHONPATH": os.pathsep.join([folder, str(ROOT / "connectors")]),
        }
        # Without -s, pytest would swallow a sanitiser's report.
        command = [sys.executable, "-m", "pytest", "-q", "-s", *options.tests]
        return subprocess.call(command, cwd=folder, env=os.environ | settings)


if __name__ == "__main__":
    sys.exit(main())
