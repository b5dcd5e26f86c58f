"""The `constraints` argument of an estimator: read at construction, and tied to terms as they appear."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._text import did_you_mean
from streaminfer.constraints._bound import Bound, Group, TreeCurve
from streaminfer.constraints._scipy import ScipyConstraint
from streaminfer.errors import ConstraintError
from streaminfer.expressions import _tree
from streaminfer.expressions._expression import Relation, affine, parse_relations
from streaminfer.expressions._names import TermIndex, factors
from streaminfer.inference._fit import Finding


class _TextConstraint:
    def __init__(self, relation: Relation) -> None:
        self.label, self.tree = relation.label, relation.tree
        self.equality = [relation.operator == "="]
        if not relation.operator:
            raise ConstraintError(f"The constraint {self.label!r} needs one of =, <= and >=.")
        # Until the terms are known, `log(x)` may be a function of x's coefficient.
        outline = _tree.resolved(self.tree, lambda name: None if _is_call(name) else _tree.Variable(0))
        if isinstance(outline, float):
            raise ConstraintError(f"The constraint {self.label!r} names no term.")
        if not _tree.is_finite(outline):
            raise ConstraintError(
                f"The constraint {self.label!r} holds a number that is infinite or undefined."
            )
        self.curved = _tree.degree(outline) > 1

    def group(self, terms: Sequence[str], references: Sequence[str], start: Array | None) -> Group:
        index = TermIndex(terms)
        baselines = {factor for name in references for factor in factors(name)}
        zeros = []

        def lookup(name: str) -> _tree.Node | None:
            if (position := index.get(name)) is not None:
                return _tree.Variable(position)
            if baselines.intersection(factors(name)):
                zeros.append(name)
                return 0.0
            return None

        tree = _tree.resolved(self.tree, lookup)
        labels, subject = [self.label], f"The constraint {self.label!r}"
        for name in _tree.names(tree):
            reason = (
                "has not appeared, or is its column's reference"
                if "[" in name and not references
                else "has not appeared"
            )
            note = f"{subject} is not applied: {name!r} {reason}.{did_you_mean(name, terms)}"
            return Group(labels, self.equality, note=note)
        if isinstance(tree, float) or not _tree.is_finite(tree):
            note = (
                f"{subject} is not applied: {zeros[0]!r} is the reference level, whose coefficient is 0. "
                "Pin another with reference=."
            )
            return Group(labels, self.equality, note=note)
        if _tree.degree(tree) > 1:
            return Group(labels, self.equality, curve=TreeCurve(tree), quadratic=_tree.degree(tree) == 2)
        vector, constant = affine(tree, len(terms), self.label)
        return Group(labels, self.equality, (vector[None], np.array([constant])))

    def check_names(self, terms: Sequence[str], categories: Sequence[str]) -> None:
        index = TermIndex(terms)

        def lookup(name: str) -> _tree.Node | None:
            known = index.get(name) is not None or index.may_appear(name, categories)
            return _tree.Variable(0) if known else None

        for name in _tree.names(_tree.resolved(self.tree, lookup)):
            error = index.unknown(name, f" in the constraint {self.label!r}")
            if name.startswith(("abs(", "max(", "min(")):
                raise ConstraintError(
                    f"{error} Constraints must be smooth: write abs(a) <= 1 as -1 <= a <= 1."
                )
            raise error


def _is_call(name: str) -> bool:
    return name.partition("(")[0].strip() in _tree.FUNCTIONS and name.endswith(")")


class Constraints:
    """Parsed constraints. `curved` means that some may be: `bind` tells, once the terms are known.

    `references` are the reference levels, spelt as terms (`origin[T.EWR]`); their coefficients are 0.
    """

    def __init__(self, parts: Sequence[_TextConstraint | ScipyConstraint]) -> None:
        self._parts = [part for part in parts if part.equality]
        self._equality = [flag for part in self._parts for flag in part.equality]
        self.equalities = any(self._equality)
        self.inequalities = not all(self._equality)
        self.curved = any(part.curved for part in self._parts)

    def __len__(self) -> int:
        return len(self._equality)

    def bind(
        self,
        terms: Sequence[str],
        transform: Array,
        references: Sequence[str] = (),
        start: Array | None = None,
    ) -> Bound:
        """The constraints on `theta`, where the reported terms are `transform @ theta`.

        A SciPy object that is over fewer terms than the model has is refused. Functions are tried once, at
        the reported terms `start` if given, so that a broken one raises here.
        """
        return Bound([part.group(terms, references, start) for part in self._parts], transform)

    def findings(
        self, terms: Sequence[str], references: Sequence[str] = (), start: Array | None = None
    ) -> list[Finding]:
        """A warning for each constraint that cannot be applied to these terms."""
        notes = [part.group(terms, references, start).note for part in self._parts]
        return [Finding("constraint-waiting", note) for note in notes if note]

    def check_names(self, terms: Sequence[str], categories: Sequence[str]) -> None:
        """Raise for a name that is no term, and that no new level of `categories` could make one."""
        for part in self._parts:
            part.check_names(terms, categories)


def _is_scipy(item: object) -> bool:
    optimize = sys.modules.get("scipy.optimize")
    return optimize is not None and isinstance(
        item, optimize.Bounds | optimize.LinearConstraint | optimize.NonlinearConstraint
    )


def parse_constraints(spec: Any) -> Constraints:
    """Read a string, one of SciPy's constraint objects, or a sequence of them."""
    if spec is None:
        spec = ()
    elif isinstance(spec, str | bytes | Mapping) or not isinstance(spec, Iterable):
        spec = (spec,)
    parts: list[_TextConstraint | ScipyConstraint] = []
    for position, item in enumerate(spec):
        if isinstance(item, str):
            parts += map(_TextConstraint, parse_relations(item))
        elif _is_scipy(item):
            parts.append(ScipyConstraint(item, position))
        else:
            raise ConstraintError(
                "A constraint is text such as 'a + b = 1', or a Bounds, LinearConstraint or "
                f"NonlinearConstraint of scipy.optimize, not {type(item).__name__}."
            )
    return Constraints(parts)
