"""Whatever release c51fa6b offered is still there. More may be added; nothing may go or change."""

import json
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest

from tests.released import cases, surface

RECORD = json.loads(Path(__file__).with_name("surface.json").read_text(encoding="utf-8"))


def keeps(old, new):
    """Whether `new` offers what `old` did. A signature may gain optional parameters that shift no other."""
    if not isinstance(old, list) or not isinstance(new, list):
        return new is not None and old in ("present", new)
    positional = [one for one in old if one.startswith("POSITIONAL")]
    return (
        [one for one in new if one in old] == old
        and new[: len(positional)] == positional
        and all("=" in one or one.startswith("VAR") for one in new if one not in old)
    )


@pytest.mark.parametrize("area", RECORD)
def test_nothing_released_is_removed_or_changed(area):
    found = surface.AREAS[area]()
    broken = {
        name: (old, found.get(name)) for name, old in RECORD[area].items() if not keeps(old, found.get(name))
    }
    assert broken == {}


A, B, C = "POSITIONAL_OR_KEYWORD a", "POSITIONAL_OR_KEYWORD b=1", "KEYWORD_ONLY c=2"


@pytest.mark.parametrize(
    ("new", "allowed"),
    [
        ([A, B, C], True),
        ([A, B, "POSITIONAL_OR_KEYWORD d=0", "KEYWORD_ONLY e=0", C], True),
        ([A, "POSITIONAL_OR_KEYWORD d=0", B, C], False),
        ([A, B, C, "KEYWORD_ONLY d"], False),
        ([A, B, "KEYWORD_ONLY c=3"], False),
        ([A, "KEYWORD_ONLY b=1", C], False),
        ([A, B], False),
        (None, False),
    ],
)
def test_only_additions_to_a_signature_are_allowed(new, allowed):
    assert keeps([A, B, C], new) == allowed


def test_the_command_takes_every_released_choice(tmp_path):
    rows = cases.rows()[:200]
    rows.to_csv(tmp_path / "rows.csv", index=False)
    rows.to_csv(tmp_path / "rows.tsv", index=False, sep="\t")
    rows.to_json(tmp_path / "rows.jsonl", orient="records", lines=True)
    pyarrow.parquet.write_table(pa.table(rows), tmp_path / "rows.parquet")
    pyarrow.feather.write_feather(pa.table(rows), tmp_path / "rows.arrow")
    commands = []
    for flag, choices in surface.CHOICES.items():
        for choice in choices:
            path = tmp_path / f"rows.{choice if flag == '--input-format' else 'csv'}"
            formula = cases.FORMULAS.get(choice, "y ~ a + b")
            extra = ["--method", "proxpr"] if choice == "random-scaling" else []
            if flag == "--method" and not choice.startswith("prox"):
                extra = ["--constraint", "a + b = 0.2"]
            commands.append(["fit", str(path), "--formula", formula, flag, choice, *extra])
    # One process for all, since most of a short run's time goes on imports.
    script = (
        "import json, sys; from streaminfer.cli import main\n"
        "print([command for command in json.loads(sys.argv[1]) if main(command)])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, json.dumps(commands)], capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines()[-1] == "[]", done.stderr
