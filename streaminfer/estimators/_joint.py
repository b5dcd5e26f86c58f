"""The reported terms of a model with several predictors a row."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer.families._joint import JointLoss
from streaminfer.features._layout import Layout
from streaminfer.features._schema import Schema
from streaminfer.features._variables import Variables, level_of
from streaminfer.methods._base import Problem
from streaminfer.methods._predictors import Predictors, differences


def with_predictors(
    loss: JointLoss,
    schema: Schema,
    layout: Layout,
    variables: Variables,
    terms: tuple[str, ...],
    problem: Problem,
) -> tuple[tuple[str, ...], Problem]:
    """The `terms` and the `problem` of one linear predictor, made into those of all that `loss` has."""
    shape, labels = Predictors(layout.width, layout.classes, loss.dispersion is not None), None
    if layout.classes:
        order = schema.class_order(variables, layout.classes)
        terms = tuple(f"{level_of(variables.classes[code])}:{term}" for code in order[1:] for term in terms)
        labels = differences(np.array(order), layout.classes)
    if (name := loss.dispersion) is not None:
        terms = (*terms, f"{name} (dispersion)" if name in terms else name)
    transform = shape.mapping(problem.transform, labels)
    return terms, replace(problem, width=shape.width, transform=transform, predictors=shape)
