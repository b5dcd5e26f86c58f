"""The public names, for type checkers and editors. At run time `__init__` loads each on first use."""

from streaminfer import connectors, distributed, errors, methods, metrics, monitor
from streaminfer._fitting import fit
from streaminfer.checkpoint import load
from streaminfer.errors import StreamInferError
from streaminfer.estimators._grouped import Grouped
from streaminfer.estimators._m_estimator import MEstimator
from streaminfer.estimators._monitor import ModelMonitor
from streaminfer.estimators._regressions import (
    GammaRegression,
    HuberRegression,
    LinearRegression,
    LogisticRegression,
    MultinomialRegression,
    NegativeBinomialRegression,
    PoissonRegression,
    QuantileRegression,
    TweedieRegression,
)
from streaminfer.families._custom import Loss
from streaminfer.inference._monitor_snapshot import MonitorSnapshot
from streaminfer.inference._snapshot import Snapshot
from streaminfer.methods._drift._alarms import DriftAlarms
from streaminfer.monitor._history import History
from streaminfer.stream import arun, run

__all__ = [
    "DriftAlarms",
    "GammaRegression",
    "Grouped",
    "History",
    "HuberRegression",
    "LinearRegression",
    "LogisticRegression",
    "Loss",
    "MEstimator",
    "ModelMonitor",
    "MonitorSnapshot",
    "MultinomialRegression",
    "NegativeBinomialRegression",
    "PoissonRegression",
    "QuantileRegression",
    "Snapshot",
    "StreamInferError",
    "TweedieRegression",
    "arun",
    "connectors",
    "distributed",
    "errors",
    "fit",
    "load",
    "methods",
    "metrics",
    "monitor",
    "run",
]
