"""Wilkinson's formula notation, as statsmodels and R read it. Nothing in a formula is ever executed."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Sequence

from streaminfer.features._formula_factors import at_call, is_test, read_factor
from streaminfer.features._formula_tokens import Token, Tokens, spelled
from streaminfer.features._terms import Factor, Formula, Term

MAX_TERMS = 20_000
MAX_FACTORS = 10
"""In one term."""
_MAX_WORK = 10 * MAX_TERMS

# Terms are made of factors' numbers, and are the same in any order: the key is the set, the value the order.
Terms = dict[frozenset[int], tuple[int, ...]]


@dataclasses.dataclass
class _Sum:
    terms: Terms = dataclasses.field(default_factory=dict)
    intercept: bool | None = None
    """True where it is asked for, False where it is removed."""
    offsets: dict[Factor, None] = dataclasses.field(default_factory=dict)


def parse_formula(text: str, dot: Sequence[str] | None = None) -> Formula:
    """Parse `text`, or raise `FormulaError`. `dot` holds the columns that `.` stands for.

    >>> formula = parse_formula("log(y) ~ a*C(b) + I(x**2) - 1")
    >>> [":".join(factor.name for factor in term) for term in formula.terms]
    ['a', 'C(b)', 'I(x ** 2)', 'a:C(b)']

    After a `|` come absorbed columns, and then `endogenous terms ~ instruments`, as pyfixest writes them.

    >>> parse_formula("sales ~ x | store + region^week | price ~ cost").absorbed
    (('store',), ('region', 'week'))
    """
    return _Parser(Tokens(text), dot).formula()


class _Parser:
    def __init__(self, tokens: Tokens, dot: Sequence[str] | None) -> None:
        self.tokens = tokens
        self.dot = dot
        self.waits_for_dot = False
        self.factors: list[Factor] = []
        self.numbers: dict[str, int] = {}
        self.written: dict[str, int] = {}
        """Each column that the text names, with the last place where it does."""
        self.work = 0

    def formula(self) -> Formula:
        tokens = self.tokens
        target = self._target()
        right = self._sum()
        absorbed = self._absorbed()
        endogenous, instruments = self._instrumented(right)
        if tokens.peek().kind != "end":
            raise tokens.unexpected("+, -, :, * or the end")
        # Absorbed effects span the constant, so categories are coded as they are beside an intercept.
        intercept = right.intercept is not False or bool(absorbed)
        if not (right.terms or endogenous or (intercept and not absorbed) or self.waits_for_dot):
            raise tokens.error("The formula leaves nothing to estimate.")
        terms = self._listed(right.terms) + endogenous + instruments
        if target is not None and (target,) in terms:
            raise tokens.error("The target is also a term.", self.written[target.columns[0]])
        if sum(math.prod(f.spline.width for f in term if f.spline) for term in terms) > MAX_TERMS:
            raise tokens.error(f"The formula expands to more than {MAX_TERMS:,} terms.", 0)
        used = [*([target] if target else []), *(factor for term in terms for factor in term), *right.offsets]
        columns = _columns(used)
        return Formula(
            text=spelled(tokens.all[:-1], backticks=True),
            target=target,
            terms=() if self.waits_for_dot else terms,
            intercept=intercept,
            offsets=tuple(right.offsets),
            has_dot=self.waits_for_dot,
            columns=columns,
            mentioned=tuple(dict.fromkeys([*columns, *self.written])),
            absorbed=absorbed,
            endogenous=endogenous,
            instruments=instruments,
        )

    def _listed(self, terms: Terms) -> tuple[Term, ...]:
        return tuple(tuple(self.factors[k] for k in term) for term in sorted(terms.values(), key=len))

    def _absorbed(self) -> tuple[tuple[str, ...], ...]:
        tokens = self.tokens
        if tokens.peek().text != "|" or tokens.reaches("~", before="|", ahead=1):
            return ()
        tokens.take()
        if tokens.accept("0"):
            return ()
        effects: dict[frozenset[str], tuple[str, ...]] = {}
        while not effects or tokens.accept("+"):
            columns = [self._absorbed_column()]
            while tokens.accept("^", ":"):
                columns.append(self._absorbed_column())
            effects.setdefault(frozenset(columns), tuple(dict.fromkeys(columns)))
        if tokens.peek().kind != "end" and tokens.peek().text != "|":
            raise tokens.unexpected("+, ^, | or the end")
        return tuple(effects.values())

    def _absorbed_column(self) -> str:
        position = self.tokens.peek().position
        factor = self._factor()
        if factor.compute is not None:
            raise self.tokens.error("Only a column can be absorbed, not a value computed from one.", position)
        return factor.columns[0]

    def _instrumented(self, exogenous: _Sum) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
        """The endogenous terms and their instruments."""
        tokens = self.tokens
        if not (bar := tokens.accept("|")):
            return (), ()
        if not tokens.reaches("~", before="|"):
            raise tokens.error("Join absorbed columns with +. Instruments come last: y ~ x | a + b | p ~ z.")
        endogenous = self._own_terms()
        if not tokens.accept("~"):
            raise tokens.unexpected("~")
        instruments = self._own_terms()
        if tokens.peek().text == "|":
            raise tokens.error("Instruments come last: y ~ x | a + b | p ~ z.")
        if endogenous.keys() & instruments.keys():
            raise tokens.error("An endogenous term cannot be its own instrument.", bar.position)
        for key in endogenous.keys() | instruments.keys():
            if key in exogenous.terms and self.dot is None:
                name = ":".join(self.factors[k].name for k in exogenous.terms[key])
                raise tokens.error(
                    f"{name} is before the | too, where terms are their own instruments. Write it once.",
                    bar.position,
                )
            exogenous.terms.pop(key, None)
        return self._listed(endogenous), self._listed(instruments)

    def _own_terms(self) -> Terms:
        first, start = self.tokens.peek(), self.tokens.index
        part = self._sum()
        dotted = any(token.text == "." for token in self.tokens.all[start : self.tokens.index])
        if dotted or part.offsets or part.intercept is not None or not part.terms:
            raise self.tokens.error(
                "Name each endogenous term and instrument. An offset, 1, 0 and . belong before the first |.",
                first.position,
            )
        return part.terms

    def _target(self) -> Factor | None:
        tokens = self.tokens
        if tokens.accept("~") or not tokens.reaches("~", before="|"):
            return None
        if self._at_offset():
            raise tokens.error("An offset belongs on the right of ~.")
        target = self._factor()
        if target.spline:
            raise tokens.error("A spline belongs on the right of ~.", 0)
        if not tokens.accept("~"):
            if tokens.peek().kind != "symbol":
                raise tokens.unexpected("~")
            raise tokens.error("The left of ~ is one variable. Put arithmetic inside I(...): I(a / b) ~ x.")
        return Factor(target.columns[0], target.columns) if target.categorical else target

    def _sum(self) -> _Sum:
        total = _Sum()
        sign = self.tokens.accept("+", "-")
        while True:
            removing = sign is not None and sign.text == "-"
            while sign and (sign := self.tokens.accept("+", "-")):
                removing ^= sign.text == "-"
            first = self.tokens.peek()
            part = self._product()
            self._spend(len(part.terms), first)
            if removing and part.offsets:
                raise self.tokens.error("An offset is added. Write + offset(-x).", first.position)
            if removing:
                for key in part.terms:
                    total.terms.pop(key, None)
            else:
                self._extend(total.terms, part.terms, first)
                total.offsets |= part.offsets
            if part.intercept is not None:
                total.intercept = part.intercept != removing
            if not (sign := self.tokens.accept("+", "-")):
                return total

    def _product(self) -> _Sum:
        left = self._interaction()
        while symbol := self.tokens.accept("*", "/"):
            terms, right = self._plain(left, symbol), self._plain(self._interaction(), symbol)
            if symbol.text == "*":
                crossed = self._cross(terms, right, symbol)
                self._extend(terms, right, symbol)
            else:
                outer = tuple(dict.fromkeys(number for term in terms.values() for number in term))
                self._spend(len(terms), symbol)
                crossed = self._cross({frozenset(outer): outer}, right, symbol)
            self._extend(terms, crossed, symbol)
        return left

    def _interaction(self) -> _Sum:
        left = self._power()
        while symbol := self.tokens.accept(":"):
            left = _Sum(self._cross(self._plain(left, symbol), self._plain(self._power(), symbol), symbol))
        return left

    def _power(self) -> _Sum:
        tokens = self.tokens
        first = tokens.peek()
        base = self._atom()
        if not (symbol := tokens.accept("**", "^")):
            return base
        terms = self._plain(base, symbol)
        if first.text not in ("(", "."):
            raise tokens.error(
                f"Here {symbol.text} crosses terms, and leaves a single one as it is. "
                "For a power, write I(x ** 2).",
                symbol.position,
            )
        exponent = tokens.peek()
        if exponent.kind != "number" or not exponent.text.isdigit() or float(exponent.text) < 1:
            raise tokens.unexpected("a whole number above zero")
        tokens.take()
        result, newest = dict(terms), terms
        for _ in range(int(min(float(exponent.text), len(terms))) - 1):
            newest = {k: term for k, term in self._cross(terms, newest, symbol).items() if k not in result}
            self._extend(result, newest, symbol)
        return _Sum(result)

    def _atom(self) -> _Sum:
        tokens = self.tokens
        token = tokens.peek()
        if token.text == "(":
            with tokens.parentheses():
                return self._sum()
        if token.kind == "number":
            tokens.take()
            if tokens.peek().kind == "name":
                raise tokens.unexpected("+, -, :, * or the end")
            if token.text not in ("0", "1"):
                raise tokens.error(
                    "The only numbers outside I(...) are 1 and 0, which keep and remove the intercept.",
                    token.position,
                )
            return _Sum(intercept=token.text == "1")
        if tokens.accept("."):
            if self.dot is None:
                self.waits_for_dot = True
                return self._singles([Factor("", ())], token)
            self._spend(len(self.dot), token)
            return self._singles([Factor(column, (column,)) for column in self.dot], token)
        if token.kind == "string":
            raise tokens.error('Write a column\'s name bare, in backticks, or as Q("name").')
        if token.kind not in ("name", "quoted"):
            raise tokens.unexpected("a term")
        if self._at_offset():
            return _Sum(offsets={self._factor(): None})
        factor = self._factor()
        if is_test(factor):
            factor = dataclasses.replace(factor, name=f"{factor.name}[T.True]")
        return self._singles([factor], token)

    def _at_offset(self) -> bool:
        return at_call(self.tokens) and self.tokens.peek().text == "offset"

    def _factor(self) -> Factor:
        position = self.tokens.peek().position
        factor = read_factor(self.tokens)
        self.written |= dict.fromkeys(factor.columns, position)
        return factor

    def _singles(self, factors: Iterable[Factor], token: Token) -> _Sum:
        terms: Terms = {}
        for factor in factors:
            # Q("a b") and `a b` are one variable, which keeps the first of its spellings.
            bare = factor.compute is None and not factor.categorical
            number = self.numbers.setdefault(
                "".join(factor.columns) if bare else factor.name, len(self.factors)
            )
            if number == len(self.factors):
                self.factors.append(factor)
            known = self.factors[number]
            if (known.columns, known.compute) != (factor.columns, factor.compute):
                raise self.tokens.error(f"Two variables would both be named {factor.name!r}.", token.position)
            terms[frozenset((number,))] = (number,)
        return _Sum(terms)

    def _plain(self, part: _Sum, symbol: Token) -> Terms:
        if part.offsets:
            raise self.tokens.error("An offset cannot be part of an interaction.", symbol.position)
        if part.intercept is not None:
            raise self.tokens.error(
                f"Here {symbol.text} crosses terms, and 1 and 0 are none. Put arithmetic inside I(...).",
                symbol.position,
            )
        return part.terms

    def _cross(self, left: Terms, right: Terms, symbol: Token) -> Terms:
        self._spend(len(left) * len(right), symbol)
        crossed: Terms = {}
        for left_key, a in left.items():
            for right_key, b in right.items():
                key = left_key | right_key
                if len(key) > MAX_FACTORS:
                    raise self.tokens.error(
                        f"A term may have {MAX_FACTORS} factors at most.", symbol.position
                    )
                if key not in crossed:
                    crossed[key] = a + tuple(number for number in b if number not in left_key)
        return crossed

    def _extend(self, terms: Terms, more: Terms, token: Token) -> None:
        for key, term in more.items():
            terms.setdefault(key, term)
        if len(terms) > MAX_TERMS:
            raise self.tokens.error(f"The formula expands to more than {MAX_TERMS:,} terms.", token.position)

    def _spend(self, work: int, token: Token) -> None:
        self.work += work
        if self.work > _MAX_WORK:
            raise self.tokens.error("The formula expands to too many terms.", token.position)


def _columns(factors: Iterable[Factor]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(column for factor in factors for column in factor.columns))
