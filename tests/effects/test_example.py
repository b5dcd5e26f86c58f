"""The example tells its story."""

import re
import runpy
from pathlib import Path


def test_the_plain_interval_declares_false_winners_and_the_clustered_one_does_not(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "returning_users.py"))
    text = capsys.readouterr().out
    plain, clustered = map(int, re.findall(r"(\d+) times", text))
    # At a rate of 5%, more than 6 of 40 has a chance of 0.3%.
    assert clustered <= 6 < 20 <= plain
    assert re.search(r"plain .*: a winner\nclustered by user .*: no winner", text)
