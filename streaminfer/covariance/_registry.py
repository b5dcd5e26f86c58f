"""The one list of covariances. Each is loaded on first use, so that the command's help needs no NumPy."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from streaminfer._text import did_you_mean
from streaminfer.errors import ConfigurationError

if TYPE_CHECKING:
    from streaminfer.covariance._base import Covariance

COVARIANCES: dict[str, str] = {
    "robust": "streaminfer.covariance._robust:Robust",
    "classical": "streaminfer.covariance._classical:Classical",
    "hac": "streaminfer.covariance._batch_means:BatchMeans",
    "random-scaling": "streaminfer.covariance._random_scaling:RandomScaling",
}
"""The name that `covariance=` takes, and where its class is."""


def covariance_named(name: object) -> type[Covariance]:
    if not isinstance(name, str) or name not in COVARIANCES:
        raise ConfigurationError(
            f"covariance must be one of {', '.join(COVARIANCES)}, not {name!r}."
            + did_you_mean(name, COVARIANCES)
        )
    module, _, class_name = COVARIANCES[name].partition(":")
    return getattr(importlib.import_module(module), class_name)
