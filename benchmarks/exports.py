"""Each export format's speed and memory at two sizes, and how soon oversized files are refused.

python -m benchmarks.exports [--rows 400000]

Every figure is for the whole command, in a process of its own.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import random
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

_SHEET = "xl/worksheets/sheet1.xml"


def _rows(count: int) -> Iterator[tuple[float, float, str]]:
    draw = random.Random(0)
    for row in range(count):
        yield round(draw.gauss(0, 1), 6), round(draw.gauss(0, 1), 6), f"k{row % 5}"


def _text(path: Path, start: str, lines: Iterable[str], end: str = "") -> None:
    with path.open("w") as file:
        file.write(start)
        file.writelines(lines)
        file.write(end)


def _csv(path: Path, count: int) -> None:
    _text(path, "y,x,g\n", (f"{y},{x},{g}\n" for y, x, g in _rows(count)))


def _zip(path: Path, count: int) -> None:
    _csv(table := path.with_suffix(".csv"), count)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.write(table, "rows.csv")


def _workbook(path: Path, rows: Iterable[str]) -> None:
    """A workbook with a header, and then the XML `rows`."""
    import openpyxl

    book = openpyxl.Workbook()
    book.worksheets[0].append(["y", "x", "g"])
    book.save(small := path.with_suffix(".xlsx"))
    with (
        zipfile.ZipFile(small) as old,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for name in set(old.namelist()) - {_SHEET}:
            new.writestr(name, old.read(name))
        start, end = old.read(_SHEET).split(b"</sheetData>")
        with new.open(_SHEET, "w", force_zip64=True) as sheet:
            sheet.write(start)
            sheet.writelines(map(str.encode, rows))
            sheet.write(b"</sheetData>" + end)


_ROW = '<row><c><v>{}</v></c><c><v>{}</v></c><c t="str"><v>{}</v></c></row>'
FORMATS: dict[str, Callable[[Path, int], None]] = {
    "CSV": _csv,
    "zip": _zip,
    "JSON array": lambda path, n: _text(
        path,
        '[{"y":0,"x":0,"g":"k0"}',
        ("," + json.dumps(dict(zip("yxg", r, strict=True))) for r in _rows(n)),
        "]",
    ),
    "aligned": lambda path, n: _text(
        path, f"{'y':>12}{'x':>12}  g\n", ("{:>12}{:>12}  {}\n".format(*row) for row in _rows(n))
    ),
    "logfmt": lambda path, n: _text(path, "", ("y={} x={} g={}\n".format(*row) for row in _rows(n))),
    "workbook": lambda path, n: _workbook(path, (_ROW.format(*row) for row in _rows(n // 5))),
}
OVERSIZED: dict[str, Callable[[Path, int], None]] = {
    "a sheet that unpacks to 2 GB": lambda path, _: _workbook(path, ["<row/>" * 1_000_000] * 340),
    # MHD is column 9,000: within the limit on columns, so it is the empty cells that are refused.
    "a sheet with a billion empty cells": lambda path, _: _workbook(
        path, (f'<row r="{i}"><c r="MHD{i}"><v>1</v></c></row>' for i in range(2, 112_000))
    ),
    "a row of two million cells": lambda path, _: _workbook(path, ["<row>", "<c/>" * 2_000_000, "</row>"]),
    "an array nested 100 million deep": lambda path, _: _text(path, "", ["[" * 1_000_000] * 100),
}


def _cost(write: Callable[[Path, int], None], count: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        # In a process of its own, since a child's peak memory starts at its parent's.
        writer = multiprocessing.get_context("fork").Process(target=write, args=(Path(folder, "data"), count))
        writer.start()
        writer.join()
        command = [sys.executable, "-m", "streaminfer", "fit", f"{folder}/data", "-f", "y ~ x + g"]
        child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        said = child.stderr.read() if child.stderr else ""
        _, status, usage = os.wait4(child.pid, 0)
    cost = f"{usage.ru_utime + usage.ru_stime:.1f} s, {usage.ru_maxrss / 1024:.0f} MiB"
    return f"{cost} | {said.strip()}" if status else cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=400_000, help="The smaller size. A workbook has a fifth.")
    rows = parser.parse_args().rows
    for name, write in OVERSIZED.items():
        print(f"| {name} | {_cost(write, 0)} |", flush=True)
    for name, write in FORMATS.items():
        print(f"| {name} | {_cost(write, rows)} | {_cost(write, 10 * rows)} |", flush=True)


if __name__ == "__main__":
    main()
