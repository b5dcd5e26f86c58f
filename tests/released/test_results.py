"""Release c51fa6b's results still come out, to a billionth of a standard error."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

from tests.released import cases, surface

RECORD = json.loads(Path(__file__).with_name("results.json").read_text(encoding="utf-8"))
TOLERANCE = 1e-9
# Between processors, and between the compiled loops and their Python twins, the release's own results
# differ by under 1e-10, but for this case: its singular Hessian magnifies rounding to 3e-8.
LOOSER = {"linear-collinear": 1e-6}

# Results that a later release corrects on purpose. Each file of corrections/ has a table for each case, with
# the `parts` that are no longer compared and the `reason`. The corrected result needs a test of its own.
CORRECTED = [
    (case, entry["parts"], entry["reason"])
    for path in sorted(Path(__file__).with_name("corrections").glob("*.toml"))
    for case, entry in tomllib.loads(path.read_text(encoding="utf-8")).items()
]

# Parts that are compared in units of a standard error, and the part that holds it. Other numbers are
# compared in units of their own size.
UNITS = {
    "estimate": "std_error",
    "upper": "std_error",
    "multiplier": "multiplier_std_error",
    "prediction": "prediction_std_error",
}
EXACT = {"terms", "rows", "warnings", "active", "alarms"}


def gap(part, found, recorded):
    """The largest difference in a part, in its units. Values that are not finite must be the same."""
    new, old = np.array(found[part], dtype=float), np.array(recorded[part], dtype=float)
    if new.shape != old.shape:
        return np.inf
    unit = np.abs(recorded[UNITS.get(part, part)])
    # A term that is fixed, or has no interval, is held to the scale of the others' standard errors.
    unit = np.where(np.isfinite(unit) & (unit > 1e-9), unit, 0.01)
    with np.errstate(invalid="ignore"):
        gaps = np.where((new == old) | (np.isnan(new) & np.isnan(old)), 0, np.abs(new - old) / unit)
    return np.where(np.isnan(gaps), np.inf, gaps).max()


@pytest.mark.parametrize("name", RECORD)
def test_a_result_is_as_released(name):
    found, recorded = cases.CASES[name](), RECORD[name]
    retired = [part for case, parts, _ in CORRECTED if case == name for part in parts]
    compared = (set(found) | set(recorded)) - set(retired)
    assert {part: found.get(part) for part in compared & EXACT} == {
        part: recorded.get(part) for part in compared & EXACT
    }
    assert set(found) & compared == set(recorded) & compared
    gaps = {part: gap(part, found, recorded) for part in compared - EXACT}
    assert {part: size for part, size in gaps.items() if size > LOOSER.get(name, TOLERANCE)} == {}


def test_every_case_is_recorded_and_every_correction_names_its_parts_and_reason():
    assert list(cases.CASES) == list(RECORD)
    for name, retired, reason in CORRECTED:
        assert retired and set(retired) <= set(RECORD[name]) | EXACT and reason


def test_the_first_command_prints_the_released_table():
    table = surface.run("fit", cases.FLIGHTS, "--formula", "arr_delay ~ dep_delay + distance + origin")
    assert table.splitlines()[:9] == [
        "linear: arr_delay ~ dep_delay + distance + origin",
        "n = 19,443, 557 skipped, prox-newton, robust covariance",
        "",
        "term            estimate  std error  lower 95%  upper 95%  p-value",
        "Intercept      -3.882120   0.264889  -4.401293  -3.362948  <0.0001",
        "dep_delay       1.026158   0.004395   1.017544   1.034772  <0.0001",
        "distance       -0.002274   0.000195  -0.002656  -0.001892  <0.0001",
        "origin[T.JFK]   0.119093   0.310732  -0.489931   0.728117   0.7015",
        "origin[T.LGA]   1.365511   0.307625   0.762577   1.968444  <0.0001",
    ]
