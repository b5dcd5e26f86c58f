"""Write the record: `python -m tests.released.record FOLDER`, with the release first on the import path.

The files beside this one are those of release c51fa6b, and are never written again. A result that a later
release corrects is listed in `test_results.CORRECTED` instead.
"""

import json
import sys
from pathlib import Path

from tests.released import cases, surface


def write(path, entries):
    """One entry a line, with numbers to 13 digits."""
    entries = json.loads(json.dumps(entries), parse_float=lambda text: float(f"{float(text):.13g}"))
    lines = [
        f"{json.dumps(key)}:{json.dumps(value, separators=(',', ':'))}" for key, value in entries.items()
    ]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    write(folder / "surface.json", {name: area() for name, area in surface.AREAS.items()})
    write(folder / "results.json", {name: case() for name, case in cases.CASES.items()})
