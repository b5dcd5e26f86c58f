"""Pictures of snapshots, the HTML report and the live page."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streaminfer.inference._fit import Alarm
    from streaminfer.monitor._calibration_plot import calibration
    from streaminfer.monitor._html import write_report
    from streaminfer.monitor._live import LivePage, serve
    from streaminfer.monitor._plots import forest

# Loaded on first use, so that keeping a `History` imports no web server.
_HOMES = {
    "Alarm": "inference._fit",
    "LivePage": "monitor._live",
    "calibration": "monitor._calibration_plot",
    "forest": "monitor._plots",
    "serve": "monitor._live",
    "write_report": "monitor._html",
}

__all__ = ["Alarm", "LivePage", "calibration", "forest", "serve", "write_report"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"streaminfer.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
