"""One variable of a formula: a column, `C(...)`, a spline, or arithmetic on columns."""

from __future__ import annotations

import math
from typing import Any

from streaminfer._text import did_you_mean
from streaminfer.features._arithmetic import COMPARISONS, FUNCTIONS, Program
from streaminfer.features._formula_splines import ARGUMENTS, read_spline
from streaminfer.features._formula_tokens import Token, Tokens, spelled
from streaminfer.features._terms import Factor

# From the loosest to the tightest. `&` and `|` bind as in R, so `a > 0 & b > 0` needs no parentheses.
_PRECEDENCE = (("|",), ("&",), tuple(COMPARISONS), ("+", "-"), ("*", "/", "//", "%"))
_CONSTANTS = {"np.pi": math.pi, "np.e": math.e}
_TRUTHS = {"True": True, "TRUE": True, "False": False, "FALSE": False}
_WHOLE_COLUMN = ("center", "scale", "standardize", "mean", "std", "cc", "te", "poly")


def is_test(factor: Factor) -> bool:
    """Whether the factor is a comparison, and so true or false."""
    return isinstance(factor.compute, Program) and factor.compute.is_test


def read_factor(tokens: Tokens) -> Factor:
    """Read the column or the call that starts at the next token."""
    start = tokens.index
    first = tokens.peek()

    def name() -> str:
        return spelled(tokens.all[start : tokens.index], backticks=False)

    if first.text == "Q" or not at_call(tokens):
        column = _column(tokens)
        return Factor(name(), (column,))
    if first.text == "C":
        column, reference = _category(tokens)
        return Factor(name(), (column,), categorical=True, reference=reference)
    arithmetic = _Arithmetic(tokens)
    spline = None
    if first.text in ARGUMENTS:
        tokens.take()
        with tokens.parentheses():
            arithmetic.expression()
            argument = spelled(tokens.all[start + 2 : tokens.index], backticks=True)
            spline = read_spline(tokens, first, argument, lambda: _constant(tokens))
    else:
        arithmetic.call(outermost=True)
    columns = tuple(dict.fromkeys(value for kind, value in arithmetic.steps if kind == "column"))
    if not columns:
        raise tokens.error("This term uses no column.", first.position)
    return Factor(name(), columns, Program(tuple(arithmetic.steps)), spline=spline)


def _constant(tokens: Tokens) -> float:
    first, arithmetic = tokens.peek(), _Arithmetic(tokens)
    arithmetic.expression()
    if any(kind == "column" for kind, _ in arithmetic.steps):
        raise tokens.error("Write a number here. A formula cannot read your variables.", first.position)
    if not abs(value := float(Program(tuple(arithmetic.steps))({}))) <= 1e50:
        raise tokens.error("This number is too large, or undefined.", first.position)
    return value


def read_arithmetic(tokens: Tokens) -> Program:
    """Read an expression in which text in quotes may stand as a value, as the step ("text", value)."""
    arithmetic = _Arithmetic(tokens, takes_text=True)
    arithmetic.expression()
    return Program(tuple(arithmetic.steps))


def at_call(tokens: Tokens) -> bool:
    return tokens.peek().kind == "name" and tokens.peek(1).text == "("


def _column(tokens: Tokens) -> str:
    if at_call(tokens) and tokens.peek().text == "Q":
        tokens.take()
        with tokens.parentheses():
            if tokens.peek().kind != "string":
                raise tokens.unexpected("a column's name in quotes")
            token = tokens.take()
    elif tokens.peek().kind in ("name", "quoted"):
        token = tokens.take()
    else:
        raise tokens.unexpected("a column's name")
    if not token.content:
        raise tokens.error("This name is empty.", token.position)
    return token.content


def _category(tokens: Tokens) -> tuple[str, str | float | bool | None]:
    tokens.take()
    with tokens.parentheses():
        column = _column(tokens)
        if tokens.peek().text not in (",", ")", ""):
            raise tokens.error("C(...) takes one column as it is, and perhaps its reference level.")
        return column, _coding(tokens) if tokens.accept(",") else None


def _coding(tokens: Tokens) -> str | float | bool | None:
    if _keyword(tokens, "reference", "ref"):
        return _level(tokens)
    _keyword(tokens, "contrast")
    if not tokens.accept("Treatment"):
        raise tokens.error("C(...) has treatment coding only: C(x), or C(x, Treatment(reference='a')).")
    if tokens.peek().text != "(":
        return None
    with tokens.parentheses():
        keyword = _keyword(tokens, "reference", "ref")
        return _level(tokens) if keyword or tokens.peek().text != ")" else None


def _keyword(tokens: Tokens, *names: str) -> bool:
    return bool(tokens.peek(1).text == "=" and tokens.accept(*names) and tokens.take())


def _level(tokens: Tokens) -> str | float | bool:
    if tokens.peek().kind == "string":
        return tokens.take().content
    if tokens.peek().text in _TRUTHS:
        return _TRUTHS[tokens.take().text]
    sign = -1 if tokens.accept("-") else 1
    if tokens.peek().kind != "number":
        raise tokens.unexpected("a level: text in quotes, a number, True or False")
    return sign * _number(tokens, tokens.take())


def _number(tokens: Tokens, token: Token) -> float:
    value = float(token.text)
    if not math.isfinite(value):
        raise tokens.error("This number is too large.", token.position)
    return int(token.text.lstrip("0") or 0) if token.text.isdigit() else value


class _Arithmetic:
    """Reads an expression, and writes its steps in postfix order."""

    def __init__(self, tokens: Tokens, takes_text: bool = False) -> None:
        self.tokens, self.takes_text = tokens, takes_text
        self.steps: list[tuple[str, Any]] = []

    def expression(self) -> None:
        self._binary()

    def call(self, outermost: bool = False) -> None:
        tokens = self.tokens
        token = tokens.take()
        name = token.text.removeprefix("np.").removeprefix("numpy.").removeprefix("math.")
        passes_through = token.text == "I" or (outermost and token.text == "offset")
        if not passes_through and name not in FUNCTIONS:
            raise tokens.error(_unknown_function(name), token.position)
        with tokens.parentheses():
            self._binary()
            count = 1
            while tokens.accept(","):
                self._binary()
                count += 1
        wanted = 1 if passes_through else FUNCTIONS[name][1]
        if count != wanted:
            plural = "" if wanted == 1 else "s"
            raise tokens.error(f"{token.text} takes {wanted} argument{plural}, not {count}.", token.position)
        if not passes_through:
            self.steps.append(("apply", name))

    def _binary(self, level: int = 0) -> None:
        if level == len(_PRECEDENCE):
            return self._signed()
        self._binary(level + 1)
        while token := self.tokens.accept(*_PRECEDENCE[level]):
            self._binary(level + 1)
            self.steps.append(("apply", token.text))
            if token.text in COMPARISONS and self.tokens.peek().text in COMPARISONS:
                raise self.tokens.error("Join two comparisons with &, as in I((0 < x) & (x < 1)).")

    def _signed(self) -> None:
        tokens = self.tokens
        if sign := tokens.accept("-", "+"):
            with tokens.nested():
                self._signed()
            if sign.text == "-":
                self.steps.append(("apply", "negative"))
            return
        self._operand()
        if tokens.accept("**", "^"):
            with tokens.nested():
                self._signed()
            self.steps.append(("apply", "**"))

    def _operand(self) -> None:
        tokens = self.tokens
        token = tokens.peek()
        if token.text == "(":
            with tokens.parentheses():
                self._binary()
        elif token.kind == "number":
            self.steps.append(("number", _number(tokens, tokens.take())))
        elif token.text in _CONSTANTS or token.text in _TRUTHS:
            self.steps.append(("number", float({**_CONSTANTS, **_TRUTHS}[tokens.take().text])))
        elif token.kind == "string" and self.takes_text:
            self.steps.append(("text", tokens.take().content))
        elif token.kind == "string":
            raise tokens.error(
                "Arithmetic takes numbers only. A text column is a category by itself: write its name, "
                'as Q("a b") if it is not a plain word.'
            )
        elif at_call(tokens) and token.text != "Q":
            self.call()
        elif token.kind in ("name", "quoted"):
            self.steps.append(("column", _column(tokens)))
        else:
            raise tokens.unexpected("a number, a column or a function")


def _unknown_function(name: str) -> str:
    if name in ("C", "offset", *ARGUMENTS):
        return f"{name}(...) cannot stand inside another function."
    if name == "ns":
        return "Write cr(x, df=4, constraints='center') for the natural spline ns(x, df=4)."
    if name in _WHOLE_COLUMN:
        return (
            f"{name} needs the whole column before the first row, which a stream cannot give. "
            "Write the numbers out, as in I((x - 50) / 10) or x + I(x ** 2)."
        )
    if name in ("factor", "as.factor"):
        return f"Write C(...) for {name}(...)."
    hint = did_you_mean(name, [*FUNCTIONS, "C", "I", "Q", "offset", *ARGUMENTS])
    return f"Unknown function {name[:40]!r}.{hint or ' The functions are ' + ', '.join(FUNCTIONS) + '.'}"
