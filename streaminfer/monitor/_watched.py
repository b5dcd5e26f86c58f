"""What the page shows of a `ModelMonitor` beside its terms: pairs, labels, features and calibration."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from streaminfer.inference._drawing import excludes_zero
from streaminfer.inference._monitor_snapshot import MonitorSnapshot, Move
from streaminfer.inference._parts import Estimate, plain
from streaminfer.inference._render import printable
from streaminfer.monitor._lines import term_line
from streaminfer.monitor._track import Track

# The sign of a change for the better. The other metrics are best at a value of their own.
_BETTER = {"accuracy": 1, "precision": 1, "recall": 1, "auc": 1, "r2": 1}
_BETTER |= {"log_loss": -1, "brier": -1, "mae": -1, "rmse": -1}
_IDEAL = {"bias": 0, "calibration_intercept": 0, "calibration_slope": 1}


def monitor_view(snapshot: MonitorSnapshot, track: Track, most_features: int) -> dict[str, Any]:
    models = list(snapshot.calibration)
    # The terms are the model's metrics, and with a challenger its own and then the differences.
    count = len(snapshot.terms) // (3 if len(models) > 1 else 1)
    metrics = []
    for k, name in enumerate(snapshot.terms[:count]):
        terms = snapshot.terms[k::count]
        best = {1: "higher is better", -1: "lower is better"}.get(_BETTER.get(name, 0), "")
        metrics.append(
            {
                "terms": list(map(printable, terms)),
                "best": f"ideally {_IDEAL[name]}" if name in _IDEAL else best,
                "ideal": _IDEAL.get(name),
                "verdict": printable(_verdict(name, snapshot[terms[2]], models)) if terms[1:] else "",
            }
        )
    return {
        "task": snapshot.task,
        "models": list(map(printable, models)),
        "metrics": metrics,
        "labels": dataclasses.asdict(snapshot.labels),
        "features": [term_line(snapshot.features[term]) for term in snapshot.features.terms[:most_features]],
        "feature_count": len(snapshot.features.terms),
        "moved": [_move(move, track) for move in snapshot.moved[:most_features]],
        "moved_count": len(snapshot.moved),
        "calibration": [
            [plain([float(f"{value:.9g}") for value in dataclasses.astuple(point)]) for point in points]
            for points in snapshot.calibration.values()
        ],
    }


def _verdict(metric: str, difference: Estimate, models: list[str]) -> str:
    if not excludes_zero(difference):
        return ""
    if metric not in _BETTER:
        return f"{models[1]} is {'higher' if difference.estimate > 0 else 'lower'}"
    return f"{models[1]} is {'better' if difference.estimate * _BETTER[metric] > 0 else 'worse'}"


def _move(move: Move, track: Track) -> dict[str, Any]:
    decimals = max(0, 2 - math.floor(math.log10(abs(move.change))))
    form = f",.{decimals}f" if decimals < 9 else ".3g"
    return {
        "term": printable(move.term),
        "before": format(move.before, form),
        "after": format(move.after, form),
        "change": format(move.change, f"+{form}"),
        "size": round(move.size, 3),
        "start": move.start,
        "start_time": plain(track.time_at(move.start)),
    }
