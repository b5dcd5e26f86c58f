"""Every code block and command of the README and the manual runs, and prints what its page shows."""

import importlib.util
import re

import pytest

from tests.manual.pages import PAGES, ROOT, Block, blocks_of, name_of, text_of
from tests.manual.props import props_for
from tests.manual.reader import Reader

BENCHMARK = re.compile(r"python -m (benchmarks\.[a-z_]+)")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=name_of)
def test_a_page_can_be_followed(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with props_for(name_of(page)) as stand_ins:
        reader = Reader(stand_ins)
        for block in blocks_of(page):
            if not BENCHMARK.search(block.code):
                reader.follow(block)


def test_the_benchmarks_that_are_named_exist():
    """They take too long to run here."""
    named = {name for page in PAGES for name in BENCHMARK.findall(text_of(page))}
    assert named
    assert [name for name in named if not importlib.util.find_spec(name)] == []


@pytest.mark.parametrize(
    "block",
    [
        Block("pycon", ">>> 1 + 1\n3\n", 1, None),
        Block("python", "print(1 + 1)\n", 1, "3\n"),
        Block("console", "$ echo 2\n3\n", 1, None),
        Block("sh", "false\n", 1, None),
        Block("sh", 'pip install ".[nothing]"\n', 1, None),
        Block("sh", "echo kafka://unknown:9092/topic\n", 1, None),
        Block("", "print(2)\n", 1, None),
    ],
)
def test_a_wrong_block_is_noticed(block, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(AssertionError):
        Reader({}).follow(block)


def test_the_readme_s_links_lead_somewhere():
    """Building the manual checks those of the other pages."""
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", text_of(ROOT / "README.md"))
    assert [target for target in targets if not (ROOT / target).exists()] == []
