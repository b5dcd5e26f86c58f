"""Text over term names: `origin[T.JFK] - 2*log(distance) >= 0`. Parsed by hand; nothing is executed."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import ConstraintError
from streaminfer.expressions import _tree
from streaminfer.expressions._names import TermIndex
from streaminfer.expressions._tree import Call, Name, Node, Power, Product, Sum, Variable

_MAX_LENGTH = 100_000
_MAX_DEPTH = 32

_SPACE = re.compile(r"\s*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_WORDS = re.compile(r"`[^`]+`|[^\W\d][\w.]*(?: +\w[\w.]*)*")
_COMPARISON = re.compile(r"<=|>=|==|[=<>≤≥]")
# A level may hold brackets itself, as in `age[T.(0, 18]]`: it ends at one that something sensible follows.
_LEVEL_END = re.compile(r"\](?=\s*(?:$|[-+*/^=<>!≤≥:),;\u2212]))")
_INSIDE_CALL = re.compile(r"""[()]|`[^`]*`|"[^"]*"|'[^']*'""")
_MINUS = ("-", "\u2212")


@dataclass(frozen=True)
class Relation:
    """`tree = 0` or `tree <= 0`, by `operator`; a bare expression has the operator ""."""

    label: str
    tree: Node
    operator: str


class _TooDeep(ConstraintError):
    pass


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.at = 0

    def fail(self, reason: str, kind: type[ConstraintError] = ConstraintError) -> ConstraintError:
        shown = self.text if len(self.text) <= 200 else f"{self.text[:200]}..."
        place = "at the end" if self.at >= len(self.text) else f"at character {self.at + 1}"
        return kind(f"Cannot read {shown!r}: {reason} {place}.")

    def match(self, pattern: re.Pattern[str]) -> str:
        self.skip()
        found = pattern.match(self.text, self.at)
        self.at = found.end() if found else self.at
        return found.group() if found else ""

    def skip(self) -> None:
        space = _SPACE.match(self.text, self.at)
        self.at = space.end() if space else self.at

    def take(self, *symbols: str) -> str:
        self.skip()
        found = next((symbol for symbol in symbols if self.text.startswith(symbol, self.at)), "")
        self.at += len(found)
        return found

    def relations(self) -> list[Relation]:
        relations = self.chain()
        while self.take(",", ";"):
            relations += self.chain()
        if self.at < len(self.text):
            raise self.fail("expected one of + - * / ** = <= >= (put an unusual name in backticks)")
        return relations

    def chain(self) -> list[Relation]:
        sides, operators = [], []
        while True:
            start, tree = self.at, self.sum(0)
            sides.append((start, self.at, tree))
            if not (operator := self.match(_COMPARISON)):
                break
            operators.append(operator[0])
        if not operators:
            return [Relation(self.text[start : self.at].strip(), tree, "")]
        relations = []
        for operator, ((start, _, left), (_, end, right)) in zip(operators, pairwise(sides), strict=True):
            if operator in ">≥":
                left, right = right, left
            difference = Sum((left, _tree.negated(right)))
            relations.append(
                Relation(self.text[start:end].strip(), difference, "=" if operator == "=" else "<=")
            )
        return relations

    def sum(self, depth: int) -> Node:
        parts = [self.product(depth)]
        while sign := self.take("+", *_MINUS):
            part = self.product(depth)
            parts.append(part if sign == "+" else _tree.negated(part))
        return parts[0] if len(parts) == 1 else Sum(tuple(parts))

    def product(self, depth: int) -> Node:
        parts = [self.power(depth)]
        while operator := self.take("*", "/"):
            part = self.power(depth)
            parts.append(part if operator == "*" else Power(part, -1.0))
        return parts[0] if len(parts) == 1 else Product(tuple(parts))

    def power(self, depth: int) -> Node:
        if depth > _MAX_DEPTH:
            raise self.fail(f"it nests more than {_MAX_DEPTH} deep", _TooDeep)
        if sign := self.take("+", *_MINUS):
            operand = self.power(depth + 1)
            return operand if sign == "+" else _tree.negated(operand)
        base = self.atom(depth)
        return Power(base, self.power(depth + 1)) if self.take("**", "^") else base

    def atom(self, depth: int) -> Node:
        if number := self.match(_NUMBER):
            return float(number)
        if self.take("("):
            inner = self.sum(depth + 1)
            if not self.take(")"):
                raise self.fail("expected ')'")
            return inner
        start, call = self.at, self.factor(depth)
        while self.take(":"):
            self.factor(depth)
            call = None
        return Name(self.text[start : self.at].strip(), call)

    def factor(self, depth: int) -> Call | None:
        """Pass over one factor of a term's name, and return its other reading as a function call."""
        if not (word := self.match(_WORDS)):
            raise self.fail("expected a number or the name of a term")
        call = None
        if self.take("("):
            start, end = self.at, self.closing()
            if word in _tree.FUNCTIONS:
                call = self.call(word, start, end, depth)
            self.at = end
        if self.take("["):
            if not (close := _LEVEL_END.search(self.text, self.at)):
                raise self.fail("expected ']' and then an operator, after the level that starts")
            self.at, call = close.end(), None
        return call

    def closing(self) -> int:
        unclosed = 1
        for token in _INSIDE_CALL.finditer(self.text, self.at):
            unclosed += {"(": 1, ")": -1}.get(token.group(), 0)
            if not unclosed:
                return token.end()
        raise self.fail("no ')' closes what starts")

    def call(self, function: str, start: int, end: int, depth: int) -> Call | None:
        self.at = start
        try:
            argument = self.sum(depth + 1)
        except _TooDeep:
            raise
        except ConstraintError:
            return None
        return Call(function, argument) if self.take(")") and self.at == end else None


def parse_relations(text: str) -> list[Relation]:
    """The comparisons in `text`: two for `0 <= a <= 1`, and for `a = 0, b = 0`."""
    if not isinstance(text, str):
        raise ConstraintError(f"Expected text such as 'a - b = 0', not {type(text).__name__}.")
    if len(text) > _MAX_LENGTH:
        raise ConstraintError(
            f"An expression may have {_MAX_LENGTH:,} characters; this one has {len(text):,}."
        )
    return _Parser(text).relations()


def affine(tree: Node, width: int, label: str) -> tuple[Array, float]:
    """The coefficients and the constant of a resolved tree of degree at most one."""
    constant, gradient, _ = _tree.evaluate(tree, [0.0] * width, 1)
    vector = np.zeros(width)
    vector[list(gradient)] = list(gradient.values())
    if not np.isfinite(vector).all() or not np.isfinite(constant):
        raise ConstraintError(f"{label!r} holds a number that is infinite or undefined.")
    return vector, constant


def smooth_form(text: str, terms: Sequence[str]) -> Node:
    """`text` (left side minus right) as a tree over the positions of `terms`."""
    index = TermIndex(terms)

    def lookup(name: str) -> Node | None:
        position = index.get(name)
        return None if position is None else Variable(position)

    if isinstance(text, str) and text in terms:
        return Variable(terms.index(text))
    tree = _tree.resolved(_one_expression(text), lookup)
    for name in _tree.names(tree):
        raise index.unknown(name)
    if not _tree.is_finite(tree):
        raise ConstraintError(f"{text!r} holds a number that is infinite or undefined.")
    return tree


def _one_expression(text: str) -> Node:
    relation, *others = parse_relations(text)
    if others or relation.operator == "<=":
        raise ConstraintError(f"{text!r} must be one expression or one equation, such as 'a - b = 0'.")
    return relation.tree


def check_names(text: str, terms: Sequence[str] | None, categories: Sequence[str] = ()) -> None:
    """Raise if `smooth_form` could never read `text`, whatever levels of `categories` are yet to come.

    `terms` is None while they are unknown.
    """
    tree = _one_expression(text)
    if terms is None:
        return
    index = TermIndex(terms)

    def lookup(name: str) -> Node | None:
        return Variable(0) if index.get(name) is not None or index.may_appear(name, categories) else None

    for name in _tree.names(_tree.resolved(tree, lookup)):
        raise index.unknown(name, f" in the contrast {text!r}")


def linear_form(text: str, terms: Sequence[str]) -> tuple[Array, float]:
    """`vector` and `constant` such that `text` (left side minus right) is `vector @ beta + constant`."""
    tree = smooth_form(text, terms)
    if _tree.degree(tree) > 1:
        raise ConstraintError(f"{text!r} is not linear in the coefficients.")
    vector, constant = affine(tree, len(terms), text)
    if not vector.any():
        raise ConstraintError(f"{text!r} does not depend on any coefficient.")
    return vector, constant
