"""A method's own test sets the ends of terms, contrasts and predictions, and every report copes."""

import json
import math

import numpy as np
import pytest

from streaminfer.covariance._robust import Robust
from streaminfer.families._links import IDENTITY
from streaminfer.inference._fit import Fit
from streaminfer.inference._inversion import Ends
from streaminfer.inference._naming import make_snapshot
from tests.designs import design_of


class OpenAlongB:
    """Half the usual margin on one side, and none where `b` grows. `a` alone is left symmetric."""

    why_unbounded = "nothing bounds them."

    def ends(self, row, estimate, std_error, critical):
        if not row[1]:
            return None
        margin, deviate = critical * std_error / 2, 2 * estimate / std_error
        if row[1] > 0:
            return Ends(estimate - margin, math.inf, deviate)
        return Ends(-math.inf, estimate + margin, deviate)


@pytest.fixture
def snap():
    return make_snapshot(
        Fit(np.array([3.0, 1.0]), np.eye(2), inversion=OpenAlongB()),
        terms=("a", "b"),
        transform=np.eye(2),
        n=10,
        skipped=0,
        level=0.95,
        anytime=False,
        method="test",
        model="linear",
        link=IDENTITY,
        covariance=Robust,
        design=design_of(lambda row: np.array([0.0, row["b"]])),
    )


def test_terms_contrasts_and_predictions_take_the_ends(snap):
    assert snap.lower == pytest.approx([3 - 1.96, 0.02], abs=1e-3)
    assert snap.upper == pytest.approx([4.96, math.inf], abs=1e-3)
    assert snap["b"].p_value == pytest.approx(0.0455, abs=1e-4)
    assert snap.contrast("b").p_value == snap["b"].p_value
    assert (snap.contrast("a - b").lower, snap.contrast("-2*b").lower) == (-math.inf, -math.inf)
    assert snap.contrast("a - b").upper == pytest.approx(2 + 0.98 * 2**0.5, abs=1e-3)
    assert snap.predict({"b": 2.0}).upper == math.inf
    assert [(w.code, w.terms) for w in snap.warnings] == [("unbounded", ("b",))]


def test_reports_show_an_open_end(snap):
    assert "inf" in str(snap)
    assert "Infinity" not in json.dumps(snap.to_dict())
    pytest.importorskip("matplotlib")
    assert any(text.get_text().endswith("to ∞") for text in snap.plot().axes[0].texts)
