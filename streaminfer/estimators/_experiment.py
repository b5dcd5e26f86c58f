"""The arguments `lift`, `contrasts`, `marginal_effects` and `split`: what every snapshot reports."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from streaminfer.errors import ConfigurationError
from streaminfer.expressions._expression import check_names
from streaminfer.features._arms import Split, check_arms
from streaminfer.features._schema import Schema


@dataclass(frozen=True)
class Experiment:
    lifts: tuple[str, ...] = ()
    contrasts: tuple[str, ...] = ()
    split: Split | None = None
    marginal: bool = False

    @classmethod
    def read(cls, lift: Any, contrasts: Any, split: Any, schema: Schema, marginal: Any = False) -> Experiment:
        """From a regression's arguments. What can be checked before any row is."""
        columns = _texts(lift, "lift must be the name of the arms' column, or a list of such names.")
        texts = _texts(contrasts, "contrasts must be text such as 'a / b', or a list of such texts.")
        for column in columns:
            check_arms(schema, column)
        for text in texts:
            check_names(text, None)
        if marginal not in (True, False):
            raise ConfigurationError(f"marginal_effects must be True or False, not {marginal!r}.")
        return cls(columns, texts, Split.read(split, schema), bool(marginal))


def _texts(given: Any, complaint: str) -> tuple[str, ...]:
    texts = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(text, str) for text in texts):
        raise ConfigurationError(complaint)
    return texts
