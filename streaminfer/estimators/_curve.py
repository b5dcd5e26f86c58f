"""Rows along one variable, with the others held at given or typical values."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._text import did_you_mean, listing
from streaminfer.errors import ConfigurationError
from streaminfer.features._polynomials import steps_of
from streaminfer.features._rows import Rows
from streaminfer.features._terms import Factor
from streaminfer.features._values import as_number
from streaminfer.features._variables import Variables, level_of


def curve_rows(
    factors: Mapping[str, Factor],
    variables: Variables,
    sample: tuple[Rows, Array],
    ranges: Mapping[str, tuple[float, float]],
    column: str | None,
    at: Mapping[str, Any],
    points: int,
) -> tuple[str, Array, Rows, dict[str, str]]:
    """The axis's name and values, the rows at them, and what the other variables are held at.

    The axis is a spline's argument. A variable that `at` leaves open has its median or its commonest level.
    """
    if not isinstance(points, Integral) or points < 2:
        raise ConfigurationError(f"points must be a whole number, at least 2, not {points!r}.")
    axis = _axis(factors, column)
    assert axis.spline is not None
    known = [name for factor in factors.values() for name in factor.columns if name not in axis.columns]
    for name in at.keys() - known:
        hint = did_you_mean(name, known) or f" The other columns are {listing(known) or 'none'}."
        raise ConfigurationError(f"at cannot hold {name!r} fixed.{hint}")
    values, (rows, weights) = np.linspace(*ranges[axis.name], points), sample
    given = dict(at) | ({axis.columns[0]: values} if len(steps_of(axis)) == 1 else {})
    held = {name: str(value) for name, value in at.items()}

    numbers = np.zeros((len(variables.numeric), points))
    codes = np.zeros((len(variables.categories), points), dtype=np.int32)
    for name, factor in factors.items():
        place, category = variables.positions[name], name in variables.codes
        if not category and steps_of(factor) == steps_of(axis):
            numbers[place] = values
        elif set(factor.columns) <= (at if category else given).keys():
            (codes if category else numbers)[place] = _given(factor, variables, given)
        elif set(factor.columns) & {*axis.columns, *at}:
            raise ConfigurationError(
                f"{name} cannot be worked out along {axis.spline.argument}. Give its other columns in at, "
                "or use predict with rows of your own."
            )
        elif category:
            codes[place] = code = np.bincount(rows.codes[place], weights).argmax()
            held[factor.columns[0]] = variables.levels[place][code]
        else:
            numbers[place] = median = np.quantile(
                rows.numbers[place], 0.5, weights=weights, method="inverted_cdf"
            )
            held[factor.spline.argument if factor.spline else name] = f"{median:.6g}"
    return axis.spline.argument.strip("`"), values, Rows(numbers, codes, np.zeros(points)), held


def _axis(factors: Mapping[str, Factor], column: str | None) -> Factor:
    splines = {factor.spline.argument: factor for factor in factors.values() if factor.spline}
    found = [f for text, f in splines.items() if column in (None, text, f.name, *f.columns)]
    if len(found) == 1:
        return found[0]
    if not splines:
        raise ConfigurationError(
            "A curve is drawn along a spline, such as bs(x, df=5), and the model has none."
        )
    raise ConfigurationError(f"Name the column of one spline: {listing(list(splines))}.")


def _given(factor: Factor, variables: Variables, given: Mapping[str, Any]) -> Any:
    """The factor's code or value at the `given` columns."""
    if factor.name in variables.codes:
        value = given[factor.columns[0]]
        if (code := variables.code_to_predict(factor.name, level_of(value))) < 0:
            raise ConfigurationError(f"{value!r} is not a level of {factor.name} that the model has seen.")
        return code
    inputs = {
        name: given[name] if isinstance(given[name], np.ndarray) else np.float64(as_number(name, given[name]))
        for name in factor.columns
    }
    return factor.compute(inputs) if factor.compute else inputs[factor.columns[0]]
