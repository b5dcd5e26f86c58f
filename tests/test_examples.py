"""The examples run, and the output that the manual shows is real."""

import doctest
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


def output_of(*arguments, cwd):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_prints_its_results(example, tmp_path):
    assert re.search(r"\d", output_of(example, cwd=tmp_path))


@pytest.mark.parametrize("page", ["README.md", "docs/command-line.md", "docs/watching.md"])
def test_a_page_s_first_command_prints_what_the_page_shows(page):
    text = text_of(ROOT / page)
    command = re.search(r"^(?:scripts/|\$ )streaminfer (.*)$", text, re.MULTILINE)[1]
    assert output_of("-m", "streaminfer", *shlex.split(command), cwd=ROOT).strip() in text


@pytest.mark.parametrize(
    "page", [page for page in PAGES if ">>>" in text_of(page)], ids=lambda path: path.stem
)
def test_python_transcripts_are_real(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    blocks = re.findall(r"```pycon\n(.*?)```", text_of(page), re.DOTALL)
    transcript = "".join(blocks).replace("\n\n", "\n<BLANKLINE>\n")
    test = doctest.DocTestParser().get_doctest(transcript, {}, page.name, None, 0)
    result = doctest.DocTestRunner().run(test)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_between_pages_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []
