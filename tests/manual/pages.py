"""The pages of the manual, and the code blocks on them."""

import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)


@dataclass
class Block:
    language: str
    code: str
    line: int
    output: str | None
    """A `text` block right below a `sh` or `python` block shows what it prints."""


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/").removesuffix(".md")


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks_of(page):
    text = text_of(page)
    return [
        Block(found[2], textwrap.dedent(found[3]), text.count("\n", 0, found.start()) + 1, found[4])
        for found in _FENCE.finditer(text)
    ]


def commands_of(block):
    """Each command of a `sh` or `console` block, with the output that is shown for it, if any."""
    code = re.sub(r"\\\n\s*", "", block.code)
    if block.language == "console":
        return [
            (line, shown or None) for line, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", code, re.M)
        ]
    lines = [line for line in code.splitlines() if line.strip() and not line.startswith("#")]
    return [(line, None) for line in lines[:-1]] + [(lines[-1], block.output)]
