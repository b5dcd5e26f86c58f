"""The example's story, against scikit-learn on its joined table."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score


def test_the_challenger_wins_and_the_summer_rings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    story = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "deployed_model.py"))
    flights, days, gain = story["flights"], story["days"], story["gain"]
    told = (days >= story["deployed_on"]) & (days < story["monday"]) & ~np.isnan(flights["late"])
    current, challenger = (
        roc_auc_score(flights["late"][told], flights[k][told]) for k in ("current", "challenger")
    )
    assert gain.estimate == pytest.approx(challenger - current, abs=0.05 * gain.std_error) and gain.lower > 0
    assert [alarm.start_time[5:7] for alarm in story["snapshot"].alarms] in (["06"], ["07"])
    assert (tmp_path / "deployed_model.html").exists()
