"""Whether each table in a folder of public exports reads with no flag, and gives pandas' means.

python -m benchmarks.public_files FOLDER

The `data` folder of npm's vega-datasets package is such a folder. A file counts as a table if pandas reads it
as one whose cells are plain values, with a numeric column.
"""

import argparse
import json
import math
from collections import Counter
from pathlib import Path

import pandas as pd

import streaminfer as si


def _records(path):
    content = json.loads(path.read_text(encoding="utf-8"))
    is_table = isinstance(content, list) and all(isinstance(item, dict) for item in content)
    return pd.json_normalize(content) if is_table else pd.DataFrame()


READERS = {
    ".csv": pd.read_csv,
    ".tsv": lambda path: pd.read_csv(path, sep="\t"),
    ".json": _records,
    ".parquet": pd.read_parquet,
    ".arrow": pd.read_feather,
}


def outcome(path, name, column):
    try:
        (snap,) = si.run(path, si.LinearRegression(f"`{name}` ~ 1"))
    except ValueError as error:
        return f"refused: {error}"
    mean = column.astype(float).mean()
    same = snap.n == column.count() and math.isclose(snap.estimate[0], mean, rel_tol=1e-6, abs_tol=1e-9)
    return "same" if same else f"{snap.estimate[0]} of {snap.n} rows, not {mean} of {column.count()}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    counts = Counter()
    for path in sorted(parser.parse_args().folder.iterdir()):
        table = READERS.get(path.suffix, lambda _: pd.DataFrame())(path)
        numbers = table.select_dtypes("number").dropna(axis=1, how="all")
        counts["tables" if numbers.size else "other files"] += 1
        for name, column in numbers.items():
            counts["numeric columns"] += 1
            if (found := outcome(path, name, column)) == "same":
                counts["with pandas' mean and count"] += 1
            else:
                print(f"{path.name}, {name}: {found}")
    print(", ".join(f"{count} {label}" for label, count in counts.items()))


if __name__ == "__main__":
    main()
