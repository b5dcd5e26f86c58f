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
    "hc1": "streaminfer.covariance._small_sample:HC1",
    "hc2": "streaminfer.covariance._small_sample:HC2",
    "hc3": "streaminfer.covariance._small_sample:HC3",
    "classical": "streaminfer.covariance._classical:Classical",
    "hac": "streaminfer.covariance._batch_means:BatchMeans",
    "random-scaling": "streaminfer.covariance._random_scaling:RandomScaling",
}
"""The name that `covariance=` takes, and where its class is."""
_SYNONYMS = {"hc0": "robust"}


def covariance_named(name: object) -> type[Covariance]:
    """The kind that `name` stands for, in any letter case."""
    key = _SYNONYMS.get(name.lower(), name.lower()) if isinstance(name, str) else None
    if key is None or key not in COVARIANCES:
        raise ConfigurationError(
            f"covariance must be one of {', '.join(COVARIANCES)}, not {name!r}."
            + did_you_mean(key or name, COVARIANCES)
        )
    module, _, class_name = COVARIANCES[key].partition(":")
    return getattr(importlib.import_module(module), class_name)
