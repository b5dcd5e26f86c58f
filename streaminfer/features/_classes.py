"""A target of any number of labels. They are coded as they arrive, and reported in sorted order."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.features._labels import plain
from streaminfer.features._variables import Variables, in_order, level_of


def with_classes(variables: Variables, labels: Iterable[Any]) -> tuple[Variables, Array]:
    """`variables` after meeting `labels`, and the code of each. 1 and "1" are one label."""
    classes, codes = list(variables.classes), []
    known = {key: code for code, label in enumerate(classes) for key in (label, level_of(label))}
    for label in map(plain, labels):
        code = known.get(label, known.get(level_of(label), len(classes)))
        if code == len(classes):
            classes.append(label)
            known[label] = known[level_of(label)] = code
        codes.append(code)
    grown = len(classes) > len(variables.classes)
    return replace(variables, classes=tuple(classes)) if grown else variables, np.array(codes, dtype=np.intp)


def class_order(classes: tuple[Any, ...], reference: Any) -> list[int]:
    """The labels' codes as they are reported: the reference, and then the others in sorted order."""
    names = list(map(level_of, classes))
    ordered = in_order(names, by_value=True)
    if reference is not None:
        ordered.sort(key=level_of(reference).__ne__)
    return list(map(names.index, ordered))
