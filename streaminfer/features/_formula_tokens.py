"""A formula's text as tokens, and errors that point at one of them."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from streaminfer.errors import FormulaError

MAX_LENGTH = 100_000
MAX_NESTING = 32
_CONTEXT = 40

_TOKEN = re.compile(
    r"""(?P<space>\s+)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    | (?P<name>\.?[^\W\d](?:[\w.]|[^\x00-\x7f\s])*)
    | (?P<quoted>`[^`]*`)
    | (?P<string>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
    | (?P<symbol>\*\*|//|[<>=!]=|[-+*/%^:~()\[\],.<>=&|])""",
    re.VERBOSE,
)
_BACKTICKS = "Put a column's name in backticks if it is not a plain word: `unit price`."


class Token(NamedTuple):
    kind: str
    """One of number, name, quoted (in backticks), string, symbol and end."""
    text: str
    position: int

    @property
    def content(self) -> str:
        """The text without its quotes."""
        if self.kind == "string":
            return re.sub(r"""\\(['"\\])""", r"\1", self.text[1:-1])
        return self.text[1:-1] if self.kind == "quoted" else self.text


class Tokens:
    """A cursor over a formula, or over a condition on rows. `what` says which, for messages."""

    def __init__(self, text: str, what: str = "formula") -> None:
        if not isinstance(text, str):
            example = "y ~ a + b" if what == "formula" else "ms > 0"
            raise FormulaError(f"A {what} is text, such as {example!r}, not a {type(text).__name__}.")
        if len(text) > MAX_LENGTH:
            raise FormulaError(f"The {what} has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
        self.text, self.what = text, what
        self.all = [*self._scan(), Token("end", "", len(text.rstrip()))]
        self.index = 0
        self._depth = 0

    def _scan(self) -> Iterator[Token]:
        position = 0
        while position < len(self.text):
            match = _TOKEN.match(self.text, position)
            if match is None:
                if self.text[position] in "`'\"":
                    raise self.error("This quote is never closed.", position)
                raise self.error(f"Unexpected character {self.text[position]!r}. {_BACKTICKS}", position)
            if match.lastgroup == "name":
                for index, character in enumerate(match[0], position):
                    if character != "." and not (character.isalnum() or f"_{character}".isidentifier()):
                        raise self.error(f"Unexpected character {character!r}. {_BACKTICKS}", index)
            if match.lastgroup != "space":
                yield Token(str(match.lastgroup), match[0], position)
            position = match.end()

    def peek(self, ahead: int = 0) -> Token:
        return self.all[min(self.index + ahead, len(self.all) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self.index += token.kind != "end"
        return token

    def accept(self, *texts: str) -> Token | None:
        """Take the next token if it is one of `texts`."""
        return self.take() if self.peek().text in texts else None

    def reaches(self, text: str, before: str, ahead: int = 0) -> bool:
        """Whether `text` comes sooner than any `before` that is outside parentheses."""
        depth = 0
        for token in self.all[self.index + ahead :]:
            depth += (token.text == "(") - (token.text == ")")
            if token.text == text or (token.text == before and not depth):
                return token.text == text
        return False

    @contextlib.contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self.error(f"The {self.what} is nested more than {MAX_NESTING} deep.")
        yield
        self._depth -= 1

    @contextlib.contextmanager
    def parentheses(self) -> Iterator[None]:
        opening = self.take()
        with self.nested():
            yield
        if self.peek().kind == "end":
            raise self.error("This parenthesis is never closed.", opening.position)
        if not self.accept(")"):
            raise self.unexpected("')'")

    def unexpected(self, wanted: str) -> FormulaError:
        token = self.peek()
        if token.kind == "end":
            return self.error(f"Expected {wanted}, but the {self.what} ends.")
        words = ("name", "number")
        split_name = self.index and token.kind in words and self.all[self.index - 1].kind in words
        hint = f" {_BACKTICKS}" if split_name else ""
        return self.error(f"Expected {wanted}, not {token.text[:_CONTEXT]!r}.{hint}")

    def error(self, message: str, position: int | None = None) -> FormulaError:
        """An error that shows the formula, with a mark under `position` (by default, the next token)."""
        if position is None:
            position = self.peek().position
        start, stop = max(position - _CONTEXT, 0), position + _CONTEXT
        before = ("..." if start else "") + self.text[start:position]
        line = before + self.text[position:stop] + ("..." if stop < len(self.text) else "")
        line = "".join(character if character.isprintable() else " " for character in line)
        return FormulaError(
            f"Cannot read the {self.what} at character {position + 1}. {message}\n"
            f"    {line}\n    {' ' * len(before)}^"
        )


def spelled(tokens: Sequence[Token], backticks: bool) -> str:
    """Tokens spaced as statsmodels spaces them: `I(x ** 2)`, `C(a, Treatment(reference='b'))`."""
    pieces = []
    after_operand = False
    for token in tokens:
        text = token.text
        if token.kind != "symbol" or text in (")", "]", "."):
            pieces.append(token.content if token.kind == "quoted" and not backticks else text)
            after_operand = True
            continue
        if text == ",":
            text = ", "
        elif text == "~" or (after_operand and text not in ("(", ":", "=")):
            text = f" {text} "
        pieces.append(text)
        after_operand = False
    return "".join(pieces).strip() if backticks else "".join(pieces)
